"""End a method that has fallen so far behind its forecast that the next one would be done sooner."""

from __future__ import annotations

import math

from ..records import Reason, Stop

#: It is left alone for this share of its predicted steps, since a forecast may be that far off, and for a few
#: in any case.
GRACE, LEAST_STEPS = 1.5, 10


class Watchdog:
    """It counts steps and reads no clock, so all ranks agree."""

    def __init__(self, steps: float, seconds: float, seconds_of_next: float) -> None:
        self._grace = max(GRACE * steps, LEAST_STEPS)
        self._affordable = steps * seconds_of_next / seconds
        self._best: list[float] = []

    def look(self, estimate: float, target: float) -> None:
        self._best.append(min([estimate, *self._best[-1:]]))
        steps, best = len(self._best), self._best[-1]
        if steps < self._grace or best <= target:
            return
        gain_per_step = math.log(self._best[steps // 2] / best) / (steps - steps // 2)
        if gain_per_step * self._affordable < math.log(best / target):
            raise Stop(Reason.STAGNATED, "it converges much more slowly than predicted")
