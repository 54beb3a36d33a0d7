"""End a method once its own convergence shows that the next one would be done sooner."""

from __future__ import annotations

import math

import numpy as np

from ..records import Reason, Stop

#: A method is left alone for this share of the next one's time, which is then what a hopeless trial costs.
TRIAL = 1 / 12


class Outrun(Stop):
    """The method converges, but too slowly. So this says nothing against the equation."""


class Watchdog:
    """It counts work in steps and reads no clock, so all ranks agree."""

    def __init__(self, affordable: float, least: float = 0.0, reach: float = 0.0) -> None:
        """The next method takes as long as `affordable` steps. No rate is trusted before the `least` steps.

        Until they have crossed the matrix's graph, in `reach` steps, products may gain only a power of their number.
        """
        self.affordable, self._grace, self._reach = affordable, max(TRIAL * affordable, least), reach
        self._steps: list[float] = []
        self._gaps: list[float] = []

    def look(self, estimate: float, target: float, steps: float = 1.0) -> None:
        """After so many more steps."""
        if self._gaps[-1:] == [0.0]:  # it met its target, and has begun again from the true residual
            self._steps, self._gaps = [], []
        done = steps + (self._steps[-1] if self._steps else 0.0)
        gap = min([math.log(max(estimate / target, 1.0)), *(self._gaps[-1:] or [-math.log(np.finfo(float).tiny)])])
        self._steps.append(done)
        self._gaps.append(gap)
        if done < self._grace or not gap or self._steps[0] > done / 2:
            return
        gain = float(np.interp(done / 2, self._steps, self._gaps)) - gap
        halves = gap / gain if gain else math.inf
        at_this_rate, as_a_power = halves * done / 2, done * 2 ** min(halves, 64)
        if done < self._reach <= self.affordable:  # the rate may yet double, and it is cheap to see
            at_this_rate /= 2
        if max(at_this_rate, min(as_a_power, self._reach) - done) > self.affordable:
            raise Outrun(Reason.STAGNATED, "it converges too slowly")
