"""The equation of a solve, and what is known about it."""

from __future__ import annotations

import math

import numpy as np

from ..equations.base import Equation
from ..errors import InputError
from ..linalg.compress import factored_norm
from ..linalg.symmetry import Form
from ..pencils.side import Side
from ..records import Stats
from ..runtime.meter import phase

#: Below this, ε times the right-hand side is no longer a normal number.
SMALLEST = 1e-290


class Problem:
    """`equation` is the `given` one with a right-hand side of norm 1, so every residual is relative. Collective."""

    def __init__(self, given: Equation, norm: str, stats: Stats, has_failed: bool = False) -> None:
        """If it `has_failed` before, the surest method is to go first."""
        self.has_failed = has_failed
        self.given, self.backend, self.layouts, self.group = given, given.backend, given.layouts, given.backend.group
        self.form = Form(given.hermitian, norm)
        self.sides = [Side(*side, stats) for side in zip("AB", given.pencils, strict=False)]
        with phase("setup"):
            self.scale = factored_norm(self.group, self.form, [[F] for F in given.factors], given.constant)
        if not math.isfinite(self.scale) or (self.scale < SMALLEST and self._has_tiny_factor()):
            raise InputError("the norm of the right-hand side overflows or underflows: rescale it")
        #: The norm of the constant term. A regulator's `scale` may grow beyond it.
        self.constant_norm = self.scale
        self.equation = given.divided(self.scale or 1.0)
        self.loop = self.equation.loop()
        if self.loop:
            self.sides[0].close(self.loop)
        self.weight = self.equation.weight(self.sides)
        self._found_singular = False
        self._continuous: Problem | None = None

    @property
    def continuous(self) -> Problem:
        """The same in continuous time, whose sides take the shifted solves. Collective at its first use."""
        if self.given.discrete and not self._continuous:
            self._continuous = Problem(self.given.continuous(), self.form.norm, self.sides[0].stats)
            if self.loop:
                self._continuous.sides[0].close(self.loop, is_cayley=True)
        return self._continuous or self

    @property
    def is_singular(self) -> bool:
        """Whether the equation is known to have more than one solution, or none."""
        if self.loop:
            return False
        at_rest = (
            all(side.is_singular for side in self.sides) and not self.equation.gaps(np.zeros(1), np.zeros(1)).item()
        )
        return self._found_singular or at_rest or bool(self._continuous and self._continuous.is_singular)

    @is_singular.setter
    def is_singular(self, found: bool) -> None:
        self._found_singular = found

    def rescale(self, factor: float) -> None:
        """Make a regulator's residuals relative to so many times as much."""
        self.scale = (self.scale or 1.0) * factor
        self.equation = self.given.divided(self.scale)
        loop, fresh = self.loop, self.equation.loop()
        assert loop and fresh
        loop.G, loop.start, loop.input_norm = fresh.G, fresh.start, fresh.input_norm
        loop.set(loop.K / factor**0.5)

    def _has_tiny_factor(self) -> bool:
        """Tells a product that has underflowed from one that is zero."""
        sizes = self.group.sum([abs(F).sum() for F in self.given.factors])
        return bool(self.scale or (sizes.all() and sizes[0] * sizes[-1] < SMALLEST))
