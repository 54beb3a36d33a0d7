"""The projected equation's solution at some times, with the true residual of the large one and its changes."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg.small_flow import Escape, Flow
from ..linalg.symmetry import Form, sandwich
from ..linalg.tall import EPS, adjoint, probe_vector, row_norms
from .space import Projected

#: An X that has decayed to less than this share of its largest is judged against that share.
FADED = EPS**0.5


@dataclass
class Horizon:
    """What is asked, beside the pencil: the rising `times`, and the small matrices of the equation."""

    times: np.ndarray
    S: np.ndarray
    #: The caller's K* is E X G times this.
    unweighting: np.ndarray
    form: Form

    @property
    def halvings(self) -> int:
        """From the last time down to the first."""
        later = self.times[self.times > 0]
        return math.ceil(math.log2(later[-1]) - math.log2(later[0])) if later.size else 0


class Look:
    """At the last time and its halves, which cost least. Only rank 0 has one."""

    def __init__(self, small: Projected, horizon: Horizon, triangles: tuple[np.ndarray, np.ndarray | None]) -> None:
        """The `triangles` are the space's."""
        self.small, self.horizon, self._triangles, size = small, horizon, triangles, len(small.H)
        triangle, self._lengths = triangles
        self.start = small.z @ adjoint(small.z)
        is_indefinite = bool(horizon.S.size) and np.linalg.eigvalsh(horizon.S)[0] < -EPS * abs(horizon.S).max()
        self.flow = Flow(small.H, small.b, sandwich([small.c], horizon.S), horizon.times[-1], is_indefinite)
        images, C, products = np.hsplit(triangle, [size, triangle.shape[1] - size])
        self._mass, self._leak, self._constant = images[:size], products - images @ small.H, sandwich([C], horizon.S)
        self._defect = self._constant - sandwich([images @ small.c], horizon.S)
        #: They end where X escapes.
        self.cores = _until_escape(self.flow.at_halvings(self.start, horizon.halvings))
        self.escapes = len(self.cores) <= min(horizon.halvings, self.flow.levels)

    @cached_property
    def residual(self) -> float:
        return math.inf if self.escapes else float(self.residuals(self.cores).max())

    def at_all_times(self) -> list[np.ndarray]:
        return _until_escape(self.flow.at(self.start, self.horizon.times))

    @cached_property
    def rounding(self) -> tuple[float, float]:
        """The `changes` from a few rounding errors in H. A smaller space has the same ones, so it cannot show them."""
        H = self.small.H
        noise = probe_vector(0, H.size, seed=29).reshape(H.shape) / len(H) ** 0.5 + np.eye(len(H))
        shaken = replace(self.small, H=H + 4 * EPS * abs(H).max() * noise)
        return self.changes(Look(shaken, self.horizon, self._triangles))

    def refitted(self) -> Look:
        """On the whole space every projection is exact, so one by least squares shows what this one has lost."""
        H = self.small.H + np.linalg.lstsq(self._mass, self._leak[: len(self._mass)], rcond=None)[0]
        return Look(replace(self.small, H=H), self.horizon, self._triangles)

    def residuals(self, cores: list[np.ndarray]) -> np.ndarray:
        """Relative to the constant term, or to the largest E X' E* so far.

        X' is the projected equation's, so all else cancels and (A V - E V H) Y (E V)* and its adjoint are left.
        """
        size, norms, rates = self.horizon.form.size, [], []
        for Y in [self.start, *cores]:
            residual, half = self._defect.copy(), self._leak @ (Y @ adjoint(self._mass))
            residual[:, : len(Y)] += half
            residual[: len(Y)] += adjoint(half)
            norms.append(size(residual))
            rates.append(size(sandwich([self._mass], self.flow.rate(Y))))
        return _relative(np.array(norms), np.maximum(np.maximum.accumulate(rates), size(self._constant)))[1:]

    def changes(self, earlier: Look) -> tuple[float, float]:
        """From a look at a leading part of the space: of X at its worst time, and of the worst row of K."""
        if self.escapes or earlier.escapes:
            return math.inf, math.inf
        size, grown = self._size_of_X, len(self.start) - len(earlier.start)
        cores = self.cores[-len(earlier.cores) :]
        steps = [Y - np.pad(old, (0, grown)) for Y, old in zip(cores, earlier.cores[-len(cores) :], strict=True)]
        sizes = np.array([size(Y) for Y in [self.start, *cores]])
        floors = np.maximum(sizes, FADED * np.maximum.accumulate(sizes))[1:]
        inputs = self.small.b @ self.horizon.unweighting
        gains = [np.max([row_norms((self._mass @ (Y @ inputs)).T) for Y in part], axis=0) for part in (steps, cores)]
        return float(_relative(np.array([*map(size, steps)]), floors).max()), float(_relative(*gains).max(initial=0))

    def _size_of_X(self, Y: np.ndarray) -> float:
        return self.horizon.form.size(Y if self._lengths is None else sandwich([self._lengths], Y))


def _relative(parts: np.ndarray, wholes: np.ndarray) -> np.ndarray:
    return parts / np.where(wholes > 0, wholes, 1.0)


def _until_escape(cores: Iterable[np.ndarray]) -> list[np.ndarray]:
    found = []
    with suppress(Escape), np.errstate(all="ignore"):
        for Y in cores:
            found.append(Y)
    return found
