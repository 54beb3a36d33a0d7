"""The first-order form of M x'' + D x' + K x: A = [[0, I], [-K, -D]] and E = [[I, 0], [0, M]].

Its first rows give the velocities v = f - s x, so (A + s E) [x; v] = [f; g] comes down to one solve of half the size,

    (s² M - s D + K) x = (s M - D) f - g.

Either identity may be any regular diagonal, as it is after a change of units.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Layout, Operator
from ..linalg.tall import probe_block
from ..linear_solvers.fill import Fill, estimate_fill
from ..linear_solvers.inner_solver import Effort, InnerSolver, Solve
from .pencil import Change, Pencil
from .plain import Plain


def pencil_of(A: Operator, E: Operator | None, is_adjoint: bool = False) -> Pencil:
    """Of second order if A and E have that form, or their adjoints do. `is_adjoint` says which to try first."""
    layout, half = A.layout, A.layout.size // 2
    plain, is_position = Plain(A, E), np.arange(layout.start, layout.stop)[:, None] < half
    if layout.size % 2 or not plain.assembled:
        return plain
    # One product rules out most matrices, whose upper left block is not zero.
    if layout.group.sum([np.count_nonzero(is_position * A.times(is_position * probe_block(layout, 1, seed=3)))])[0]:
        return plain
    return _recognised(A, E, is_adjoint) or _recognised(A, E, not is_adjoint) or plain


def _recognised(A: Operator, E: Operator | None, is_adjoint: bool) -> SecondOrder | None:
    backend, layout, half = A.backend, A.layout, A.layout.size // 2
    with backend.scope():
        a, e = ((M.adjoint("") if is_adjoint else M).rows() for M in (A, E or backend.identity(layout)))
    count = _halves(layout)[0].local_size
    diagonals = [
        M[:count].diagonal(layout.start + offset) if count else np.ones(0) for M, offset in ((a, half), (e, 0))
    ]
    fits = all(d.all() and M[:count].count_nonzero() == count for d, M in zip(diagonals, (a, e), strict=True))
    if not all(layout.group.allgather(fits and not e[count:, :half].count_nonzero())):
        return None
    return SecondOrder(A, E, is_adjoint, np.column_stack(diagonals), a[count:], e[count:])


def _halves(layout: Layout) -> list[Layout]:
    """Where the first half of the rows lives, and where the second."""
    half = layout.size // 2
    return [Layout(layout.backend, tuple(np.clip(layout.offsets, k, k + half) - k)) for k in (0, half)]


def stacked(states: Layout, small: Layout, parts: Sequence[Any]) -> Any:
    """This rank's rows of two blocks or sparse matrices in the layout `small`, one above the other. Collective."""
    pieces = [half.take(part, small) for half, part in zip(_halves(states), parts, strict=True)]
    return sp.vstack(pieces, "csr") if sp.issparse(pieces[0]) else np.asfortranarray(np.vstack(pieces))


def unstacked(states: Layout, small: Layout, block: np.ndarray) -> list[np.ndarray]:
    halves = _halves(states)
    return list(map(small.take, np.vsplit(block, [halves[0].local_size]), halves))


class SecondOrder(Pencil):
    def __init__(
        self,
        A: Operator,
        E: Operator | None,
        is_adjoint: bool,
        diagonals: np.ndarray,
        lower_a: sp.csr_matrix,
        lower_e: sp.csr_matrix,
    ) -> None:
        """From this rank's part of the two diagonals and of the lower rows, all of the form that is not the adjoint."""
        super().__init__(A, E)
        backend, half = A.backend, A.layout.size // 2
        self.is_adjoint, self._halves, self.small = is_adjoint, _halves(A.layout), backend.even_layout(half)
        a, e = self.small.take(diagonals, self._halves[0]).T
        lower_a, lower_e = (self.small.take(rows, self._halves[1]) for rows in (lower_a, lower_e))

        def part(rows: sp.csr_matrix, columns: np.ndarray) -> Operator:
            ones = np.ones(len(columns))
            with backend.matrix(self.small, rows) as block:
                scaled = block.scaled(ones, columns)
            if not is_adjoint:
                return scaled
            with scaled:
                return scaled.adjoint("")

        self.M, self.D = part(lower_e[:, half:], e / a), part(lower_a[:, half:], -e / a)
        self.K = part(lower_a[:, :half], -np.ones(len(a)))
        #: E's diagonal in the first rows, and the unit of the velocities.
        self.e, self.unit = (d.conj()[:, None] if is_adjoint else d[:, None] for d in (e, e / a))

    def solver(self, shift: complex, inner: InnerSolver) -> Solve:
        s, M, D, small = shift if shift.imag else shift.real, self.M, self.D, self.small
        solve = inner.on(small, [(s * s, M), (-s, D), (1.0, self.K)])

        def second_order_solve(B: np.ndarray, effort: Effort) -> np.ndarray:
            f, g = unstacked(self.A.layout, small, B)
            scratch = np.empty((small.local_size, effort.scratch.shape[1]), effort.scratch.dtype, order="F")
            if self.is_adjoint:
                g = self.unit * g
                y = solve(np.asfortranarray(f - s * g), replace(effort, scratch=scratch))
                parts = (s * M.times(y) - D.times(y) + g) / self.e, -y
            else:
                f = f / self.e
                x = solve(np.asfortranarray(s * M.times(f) - D.times(f) - g), replace(effort, scratch=scratch))
                parts = x, self.unit * (f - s * x)
            return stacked(self.A.layout, small, parts)

        return second_order_solve

    def energy_tests(self, X: np.ndarray, rate: float, solve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """T, for which T* E X is the energy of the states X. A projection with T lets it grow at the `rate` at most.

        `solve` is for A - rate · E. A structure that moves freely gets a spring of that rate.
        """
        states, small = self.A.layout, self.small
        x, v = unstacked(states, small, X)
        if self.is_adjoint:  # its first states are forces
            flexed = -unstacked(states, small, solve(stacked(states, small, [self.e * x, 0 * v])))[1]
            return stacked(states, small, [flexed, self.unit.conj() * v])
        forces = self.K.times(x) + rate**2 * self.M.times(x)
        return stacked(states, small, [forces / self.e.conj(), v / self.unit])

    def with_adjoints(self, A: Operator, E: Operator | None) -> Pencil:
        return _recognised(A, E, not self.is_adjoint) or Plain(A, E)

    def fill(self) -> Fill:
        return estimate_fill(self.K, self.M)

    def changed(self, A: Operator, E: Operator | None, change: Change) -> Pencil:
        return (not change.order and _recognised(A, E, self.is_adjoint)) or super().changed(A, E, change)
