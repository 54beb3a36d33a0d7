"""What each method would take, from what is cheap to know about the sides.

The times are seconds on one core of the machine in docs/performance.md, fitted to Laplacians, convection-diffusion
and finite elements of 2,000 to 260,000 rows. They hold to a factor of about two, and only their ratios decide.
Nothing here reads a clock, so the same input always gets the same method.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ..backends.compiled.product import can_compile
from ..linear_solvers.fill import BYTES_PER_ENTRY, Fill
from ..pencils.side import Side

#: The fits are at this tolerance, where a solution has about so many columns for each of the right-hand side.
FITTED_TOL, RANK_PER_COLUMN = 1e-6, 12
#: The fits are for NumPy. The compiled loops take this share of its time, and the second in multigrid.
COMPILED, COMPILED_MULTIGRID = 0.6, 0.75
#: A solve with E by CG takes about so many steps.
MASS_STEPS = 100


@dataclass(frozen=True)
class Forecast:
    seconds: float
    steps: float
    #: Over all ranks, for factorisations; and the time that one of them takes.
    factor_bytes: float = 0.0
    factor_seconds: float = 0.0
    #: The vectors of a side that it cannot do without.
    vectors: float = 0.0
    #: The part of the time that does not depend on the steps.
    fixed_seconds: float = 0.0


class Task:
    """An equation on assembled sides, as far as its cost goes. Collective."""

    #: A reduction's bound includes the floor of inexact solves, so MUMPS is charged only what it takes on large fronts.
    prefers_exact = False

    def __init__(self, sides: Sequence[Side], sizes: np.ndarray, tol: float, own: Sequence[Side] = ()) -> None:
        """`sizes` are the singular values of the right-hand side, and `tol` is relative to 1.

        In discrete time the `sides` are those in continuous time, and products are taken with the equation's `own`.
        """
        self.own = own or sides
        self.sides, self.width = sides, max(len(sizes), 1)
        self.ranks, self.compiled = sides[0].group.size, can_compile(sides[0].layout)
        self.diameter = max(2.0, *(side.fill.diameter for side in sides))
        self.hermitian = all(side.hermitian for side in sides)
        self.has_mass = any(side.E for side in sides)
        #: The digits that are wanted of the largest column, and of all together, over those of the fits.
        self.depth, self.load = _digits(np.ones(1), tol), _digits(sizes, tol)

    def polynomial(self) -> Forecast:
        """Two-pass. Its steps are only those that cross the graph: how many it needs shows once it runs."""
        steps = (0.6 * self.diameter + (0 if self.hermitian else 70)) * self.depth
        step = 0.0
        for side, own in zip(self.sides, self.own, strict=True):
            product = self._shared((1e-8 + 1.5e-9 * _entries_per_row(side)) * side.layout.size)
            mass = 0.0 if not own.E else 2 * self._solve if side.can_factor_cheaply else MASS_STEPS * product
            passes = 1 if side.hermitian and not own.E else 2  # a sketch, and a wider window
            step += (passes * product + mass) * self.load / self.depth + 2e-4 * passes**2
        return Forecast(steps * step + self._finish(), steps, fixed_seconds=self._finish())

    def extended(self) -> Forecast:
        """EKSM on one factorisation a side."""
        steps = 3.2 * self.diameter**0.3 * (1 if self.hermitian and not self.has_mass else 1.5) * self.depth
        solves = steps * self.load / self.depth
        basis = 1.4e-9 * self._rows * solves * (solves + 4 * steps)  # narrow blocks wait for memory
        seconds = self._factor + solves * self._solve + self._shared(basis) + self._finish()
        return Forecast(seconds, steps, self._factor_bytes, self._factor, vectors=2 * solves)

    def most_extended_steps(self) -> float:
        """A spectrum that is wider than the graph suggests acts as a longer graph. From here on, ADI is then faster."""
        harder = copy(self)
        while harder.extended().seconds < harder.factored_adi().seconds:
            harder.diameter *= 2
        return harder.extended().steps

    def factored_adi(self) -> Forecast:
        steps = (6 + 3 * math.log(self.diameter)) * (1.3 if self.has_mass else 1) * self._shifted_depth
        shifts = max(4.0, steps / 1.3 / max(side.fill.cost_in_solves for side in self.sides) ** 0.5)
        columns = steps * self.width
        seconds = shifts * self._factor + columns * (self._solve + self._shared(3e-8 * self._rows)) + self._finish()
        return Forecast(seconds + steps * self._choosing_a_shift, steps, self._factor_bytes, self._factor)

    def multigrid_adi(self) -> Forecast:
        steps, work = (6 + 2.5 * math.log(self.diameter)) * self._shifted_depth, 0.0
        for side in self.sides:
            entries, A = side.fill.shifted_entries / side.layout.size, side.of_A
            # Irregular meshes, jumps and convection each take more cycles for a digit.
            roughness = (5 - 4 * side.of_E.evenness) * A.evenness**-0.2 * (1 + 20 * A.skewness)
            column = (4e-7 + 8e-8 * entries) * math.log(self.diameter) * roughness * self.depth
            work += side.layout.size * (4e-7 * entries + self.width * column)
        vectors = self.width * (7 if self.hermitian else 14)
        overhead = steps * (self._choosing_a_shift + 0.001 * math.log(self.diameter) * len(self.sides))  # each level
        return Forecast(overhead + self._shared(work, COMPILED_MULTIGRID) + self._finish(), steps, vectors=vectors)

    def dense(self) -> Forecast:
        per_cube = 3e-8 if self.sides[0].loop else 2.5e-9 if self.hermitian else 6e-9
        return Forecast(per_cube * sum(float(side.layout.size) ** 3 for side in self.sides), 1)

    @property
    def _shifted_depth(self) -> float:
        """A shift gains less off the real axis."""
        return self.depth * (1 + 2 * max(side.of_A.skewness for side in self.sides))

    @property
    def _choosing_a_shift(self) -> float:
        return (0.004 if self.hermitian else 0.008) if self.sides[0].loop else 0.002

    @property
    def _rows(self) -> int:
        return sum(side.layout.size for side in self.sides)

    @property
    def _factor(self) -> float:
        """One factorisation of each side."""
        seconds = sum(_likely(side).factor_seconds * _triangles(side) for side in self.sides)
        return self._direct(seconds, per_row=8e-6)

    @property
    def _solve(self) -> float:
        """One column on each side."""
        return self._direct(sum(_likely(side).solve_seconds * _triangles(side) for side in self.sides), per_row=6e-7)

    @property
    def _factor_bytes(self) -> float:
        return sum(side.fill.entries * _triangles(side) for side in self.sides) * BYTES_PER_ENTRY

    def _finish(self) -> float:
        """Compressing and certifying low-rank factors."""
        rank = min(RANK_PER_COLUMN * self.load, *(side.layout.size for side in self.sides))
        return self._shared(1.5e-9 * self._rows * rank**2) + 1e-8 * rank**3

    def _shared(self, seconds: float, compiled: float = COMPILED) -> float:
        return seconds * (compiled if self.compiled else 1) / self.ranks**0.7

    def _direct(self, seconds: float, per_row: float) -> float:
        """MUMPS on two ranks takes as long as the serial packages on one, and more for its many tiny fronts."""
        extra = seconds if self.prefers_exact else per_row * self._rows
        return seconds if self.ranks == 1 else (seconds + extra) * (2 / self.ranks) ** 0.5


def _digits(sizes: np.ndarray, tol: float) -> float:
    """A column of the right-hand side that is small needs fewer steps."""
    gaps = np.log(np.maximum(sizes, tol) / tol).sum()
    return max(float(gaps) / -math.log(FITTED_TOL), 0.1)


def _entries_per_row(side: Side) -> float:
    return side.fill.matrix_entries / side.layout.size


def _triangles(side: Side) -> int:
    return 1 if side.hermitian else 2


def _likely(side: Side) -> Fill:
    """On a graded mesh the large cells are shortcuts for the search, which makes its levels wider than any cut."""
    return replace(side.fill, separator=side.fill.separator * side.of_E.evenness**0.5)
