"""The pencil of a descriptor system of index 1 or 2, made one with a regular E, on the same states and as sparse.

Let P project on the equations that E lacks. Each says g = 0, and becomes g' = λ g for a stable λ, by adding P A / λ to
E. At index 1 that sum is regular. At index 2 it lacks the states that only enforce constraints, as pressures do.
With Q for those, A Q / λ is added too (Cliffe, Garratt and Spence). Then

    s Ẽ - A = (I - s P / λ) (s E - A) (I - s Q / λ),

so the infinite eigenvalues have moved to λ, and the response is (C - s C Q / λ) (s Ẽ - A)⁻¹ (B - s P B / λ). One solve
with Ẽ for each port takes the s out of those brackets. It leaves a feed-through, and perhaps a term that grows with s.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backends import Operator
from ..backends.sums import weighted_sum
from ..errors import InputError
from ..linalg.tall import inner, probe_block, row_norms
from ..linear_solvers.mass import MassSolver, Regularity
from ..records import Stats, Stop
from .null_space import NullRows, row_sizes, zero_rows
from .pencil import Change, Pencil
from .plain import Plain
from .scaling import Scaling, equilibrium, power_of_two

#: λ in discrete time.
DISCRETE_RATE = 0.5
#: What is passed from an input to an output is rounding, if it is below this share of the two blocks that it comes of.
NOT_PASSED = 1e-10


@dataclass
class Ports:
    """This rank's rows of B and perhaps of C* for the regular pencil, and the feed-through between them."""

    blocks: list[np.ndarray]
    through: np.ndarray
    #: Whether that is more than rounding.
    passes: bool = False


class Descriptor:
    """`find` gives the left null vectors of a matrix. Collective."""

    _mass = 1.0

    def __init__(
        self, given: Pencil, discrete: bool, stats: Stats, find: Callable[[Operator], NullRows] = zero_rows
    ) -> None:
        assert given.E
        self.discrete, self._stats, self._is_searched = discrete, stats, find is not zero_rows
        self.layout, none = given.layout, np.zeros(given.layout.local_size, bool)
        #: P, and the adjoint of Q.
        self.constraints, self.multipliers = find(given.E), NullRows(self.layout, none, none)
        self.pencil, self._row_weights, self._column_weights = given, 1.0 + none, 1.0 + none
        if not self.constraints.count:
            return
        self._take_rate(given.A, given.E)
        A, E, self._row_weights = self._differentiated(given.A, given.E, self.constraints)
        with suppress(InputError), E.adjoint("E") as adjoint:  # an operator without an adjoint is taken as of index 1
            self.multipliers = find(adjoint)
        if self.multipliers.count:
            with given.A.scaled(1.0 + none, 1.0 * ~self.multipliers.zero) as dynamics:  # their units are arbitrary
                self._take_rate(dynamics, given.E)
            with A, E:
                first = self._differentiated(given.A, given.E, self.constraints)
            with first[0], first[1], first[0].adjoint("A") as A, first[1].adjoint("E") as E:
                second = self._differentiated(A, E, self.multipliers)
            with second[0], second[1]:
                A, E = second[0].adjoint("A"), second[1].adjoint("E")
            self._row_weights, self._column_weights = first[2], second[2]
            for M in (A, E):
                M.is_movable, M.own_order = given.A.is_movable, given.A.own_order
        change = Change(self._weights(self._row_weights, self.constraints), self._weights(self._column_weights))
        is_mixed = self.constraints.mixing or self.multipliers.mixing
        self.pencil = Plain(A, E) if is_mixed else given.changed(A, E, change)

    @property
    def index(self) -> int:
        return bool(self.constraints.count) + bool(self.multipliers.count)

    def _take_rate(self, A: Operator, E: Operator) -> None:
        """λ is as fast as a usual row."""
        self._mass, speed = usual_row(A, E)
        self.rate = DISCRETE_RATE if self.discrete else -speed

    def _differentiated(self, A: Operator, E: Operator, rows: NullRows) -> tuple[Operator, Operator, np.ndarray]:
        """A and E + P A / λ. A constraint may be multiplied by anything, so it is made as large as a usual row."""
        sizes = row_sizes(A)
        weights = np.where(rows.zero, power_of_two(abs(self.rate) * self._mass / np.where(sizes > 0, sizes, 1.0)), 1.0)
        A = weighted_sum([(weights, A)])
        return A, rows.added(E, A, 1 / self.rate), weights

    def _weights(self, weights: np.ndarray, rows: NullRows | None = None) -> Callable[[complex], np.ndarray]:
        pivots, rate = (rows or self.multipliers).pivots, self.rate
        return lambda shift: weights * (1 + shift / rate * pivots)

    @cached_property
    def _solver(self) -> tuple[MassSolver, Scaling]:
        E = self.pencil.E
        assert E
        units = equilibrium(E) if self._is_searched else Scaling.none(self.layout)
        E, probes = E.scaled(units.rows, units.columns) if self._is_searched else E, probe_block(self.layout, 2, seed=2)
        G = self.layout.group.sum(inner(probes, E.times(probes)))
        definite = not self.index and np.allclose(G, G.conj().T, 1e-10, 0) and G[0, 0].real > 0
        is_cheap = bool(self.index) and E.assembled and E.backend.can_factor
        return MassSolver(E, definite, self._stats, is_cheap), units

    def require_regular(self) -> Descriptor:
        found = self._solver[0].test(self._mass, iterates=self.index < 2)
        self.pencil.regularity = Regularity(False, False) if self._is_searched else found
        return self

    def release_solver(self) -> None:
        self._solver[0].free()

    def _solved(self, X: np.ndarray, adjoint: bool) -> np.ndarray:
        if not self.layout.group.sum([np.count_nonzero(X)])[0]:  # a factorisation may cost more than all that follows
            return X
        solver, units = self._solver
        units = units.adjoint if adjoint else units
        try:
            solver.solve(X := np.asfortranarray(units.rows[:, None] * X), adjoint)
        except Stop as failure:
            raise InputError(f"cannot solve the algebraic equations: {failure.advice}") from None
        return np.asfortranarray(units.columns[:, None] * X)

    def ports(self, blocks: list[np.ndarray]) -> Ports:
        """For B and perhaps C*."""
        group, found, loads, direct = self.layout.group, [], [], []
        sides = (self._row_weights, self.constraints), (self._column_weights, self.multipliers)
        blocks = [np.asfortranarray(weights[:, None] * X) for X, (weights, _) in zip(blocks, sides, strict=False)]
        for adjoint, (block, (_, rows)) in enumerate(zip(blocks, sides, strict=False)):
            loads.append(rows.times(block) / -self.rate)
            direct.append(z := self._solved(loads[-1], bool(adjoint)))
            if z is not loads[-1]:
                with self.layout.backend.scope():
                    A, E = (M.adjoint("") if adjoint else M for M in (self.pencil.A, self.pencil.E) if M)
                    # Ẽ z is the load but for rounding, which in A z would swamp the steps of a finely sampled system.
                    block = block + (A.times(z) - (E.times(z) - loads[-1]) if self.discrete else A.times(z))
            found.append(np.asfortranarray(block - rows.times(block)))
        if len(blocks) == 1:
            return Ports(found, np.zeros(()))
        if (slope := self._passed(loads[1], direct[0])).any():
            raise InputError(_growth(slope, self.discrete))
        left, right = np.vstack([blocks[1], direct[1]]), np.vstack([direct[0], found[0]])
        through, terms = group.sum([inner(left, right), inner(abs(left), abs(right))])
        passes = bool(abs(through).max() > NOT_PASSED * abs(terms).max())
        return Ports(found, through if through.imag.any() else through.real, passes)

    def _passed(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`left`* `right`, without the entries that are rounding."""
        group, units = self.layout.group, self._solver[1].columns[:, None]
        product = group.sum(inner(left, right))
        sizes = (np.sqrt(group.sum(row_norms(X.T) ** 2)) for X in (left * units, right / units))
        return product * (abs(product) > NOT_PASSED * np.outer(*sizes))

    def bases(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the regular pencil for the given one. Its multipliers lag by λ, so they are found anew."""
        if self.index < 2:
            return left, right
        with self.pencil.A.adjoint("A") as adjoint:
            left = left - self.constraints.adjoint_times(self._solved(adjoint.times(left), True)) / self.rate
        right = right - self.multipliers.adjoint_times(self._solved(self.pencil.A.times(right), False)) / self.rate
        rows, columns = self._row_weights[:, None], self._column_weights[:, None]
        return np.asfortranarray(rows * left), np.asfortranarray(columns * right)


def usual_row(A: Operator, E: Operator) -> tuple[float, float]:
    """The size of a row of E, and how much larger one of A is, as geometric means. Collective."""
    masses, sizes = row_sizes(E), row_sizes(A)
    usable = (masses > 0) & (sizes > 0)
    count, *logarithms = A.layout.group.sum([usable.sum(), *(np.log(part[usable]).sum() for part in (masses, sizes))])
    mass, size = np.exp(np.divide(logarithms, max(count, 1)))
    return float(mass), float(power_of_two(size / mass))


def _growth(slope: np.ndarray, discrete: bool) -> str:
    what = "the output depends on the next input" if discrete else "the response grows with frequency"
    return (
        f"{what}, so no model of the form x' = A x + B u, y = C x + D u can follow it: it has the term s M, where M is "
        f"up to {abs(slope).max():.3g} in {np.count_nonzero(slope)} of its {slope.size} entries. A port acts on a "
        "constraint of index 2, and another measures what enforces it. In a circuit, put a small resistor in series "
        "with each such voltage source, or a large one across each such current source. In a flow, make the input a "
        "state of its own and drive its rate"
    )
