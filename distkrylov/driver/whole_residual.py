"""The true residual of an equation with terms, and the best core for the factors that its solution has."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from ..linalg.compress import LowRank
from ..linalg.gram_schmidt import Basis
from ..linalg.small_terms import SmallSide, solve_with_terms
from ..linalg.symmetry import Truncation
from ..linalg.tall import EPS, accumulate, adjoint, combine, inner
from ..linalg.tsqr import tsqr
from ..runtime.meter import phase
from ..state.iterate import Iterate
from ..state.problem import Problem
from .certificate import Certificate

#: What a cycle aims to leave of the residual. From a tenth to a hundredth, the time changed little.
GAIN = 0.03
#: The projected equation is solved to the first share of the next cycle's aim, and columns may go for the second.
PROJECTED_SHARE, SPARED = 0.1, 0.2


class WholeResidual(Certificate):
    """The residual's factor is [A L, E L, C] and then each term's product with L, which gives it for any core.

    With a `tol`, the solution first gets a better core, from the whole equation's projection on its factors. The
    longer factor is joined by any `earlier` blocks. Collective.
    """

    def __init__(
        self, problem: Problem, iterate: Iterate, tol: float | None = None, earlier: Sequence[np.ndarray] = ()
    ) -> None:
        self.problem, self.iterate, solution = problem, iterate, iterate.solution
        solution.polish()
        self._core, bases = problem.equation.whole_residual_core(solution.factors), solution.factors
        if earlier and tol and solution.rank:
            size, side = max((layout.size, side) for side, layout in enumerate(problem.layouts))
            basis = Basis(problem.group, np.asfortranarray(np.hstack([bases[side], *earlier])))
            basis.trust(solution.rank)
            basis.extend(basis.spare().shape[1], max_rank=size - solution.rank)
            bases[side] = basis.columns[:, : basis.size]
        with phase("verification"):
            self._products = [_Products(problem, side, X) for side, X in enumerate(bases)]
            self._triangles = tuple(products.triangle() for products in self._products)
        #: The present factors, in those that the products were taken of.
        self._rotations = [np.eye(solution.rank)] * len(problem.sides)
        if tol and solution.rank:
            with phase("projected"):
                self._improve(bases, tol)
        self.values = solution.values
        with phase("verification"):
            self.residual, _ = problem.group.decide(lambda: self._measure([None]))

    def restart(self, tol: float, max_rank: int | None) -> None:
        """As `compress` does it, but on the triangles that are at hand. It is the last use of the products."""
        problem, iterate = self.problem, self.iterate

        def dominant() -> Truncation:
            kept = problem.form.truncate(self._whole, tol, self._rounding, max_rank)
            ends = zip((self._whole_core, adjoint(self._whole_core)), self._triangles[::-1], strict=False)
            vectors = [K @ (adjoint(R) @ U) / kept.values for (K, R), U in zip(ends, kept.vectors[::-1], strict=True)]
            return Truncation([*map(self._unrotated, vectors, self._rotations)], kept.values, kept.error)

        with phase("compression"):
            kept = problem.group.decide(dominant)
            blocks = [layout.allocate(len(kept.values)) for layout in problem.layouts]
            for products, coefficients, block in zip(self._products, kept.vectors, blocks, strict=True):
                products.combine(coefficients, block.array)
        iterate.drop_residual()
        iterate.residual, self.left_out = LowRank(blocks, np.diag(kept.values)), kept.error
        self.drop_products()

    def drop_products(self) -> None:
        self._products = []

    def _improve(self, bases: list[np.ndarray], tol: float) -> None:
        problem, solution = self.problem, self.iterate.solution
        projections = [products.projection(V) for products, V in zip(self._products, bases, strict=True)]
        kept = problem.group.decide(lambda: self._best_core(projections, tol))
        self._rotations = kept.vectors
        for products, V, X, U in zip(self._products, bases, solution.factors, kept.vectors, strict=True):
            products.keep_apart_from(X)
            combine([V], U, X[:, : U.shape[1]])
        solution.core = np.diag(kept.values)

    def _best_core(self, projections: list[np.ndarray], tol: float) -> Truncation:
        """Galerkin's is the best in a definite equation's energy, but may be far off in any other.

        So it goes only as far towards that one as lowers the residual.
        """
        form, rank = self.problem.form, self.iterate.solution.rank
        Y = np.pad(self.iterate.solution.core, [(0, len(projections[side]) - rank) for side in (0, -1)])
        aim = max(GAIN * self.iterate.account.tol, tol / 2)
        G, residual = self._times(projections, Y, constant=True), self._times(self._triangles, Y, constant=True)
        sides = [SmallSide(A, E, terms) for A, E, _, *terms in map(self._blocks, projections)]
        with np.errstate(all="ignore"):
            gain = PROJECTED_SHARE * min(aim / (form.size(G) or aim), 1.0)
            step = solve_with_terms(sides, G, gain)
            change = self._times(self._triangles, step, constant=False)
            length = -np.vdot(change, residual).real / np.vdot(change, change).real
        if np.isfinite(length):
            Y, residual = Y + length * step, residual + length * change
        whole = form.truncate(Y, self.iterate.account.fixed or 0.0, noise=EPS / 8 * float(abs(Y).max()), max_rank=rank)
        self._triangles = tuple(map(self._rotated, self._triangles, whole.vectors))
        needed = self._needed(whole.values, SPARED * max(min(aim, GAIN * form.size(residual)), tol))
        self._triangles = tuple(self._selected(R, needed) for R in self._triangles)
        return Truncation([U[:, needed] for U in whole.vectors], whole.values[needed], 0.0)

    def _needed(self, values: np.ndarray, allowed: float) -> np.ndarray:
        """The columns to keep, if the others may change the residual by about so much."""
        lengths = [self._blocks(np.linalg.norm(R, axis=0), axis=0) for R in self._triangles]
        (A, E, _, *left), (B, F, _, *right) = lengths[0], lengths[-1]
        costs = abs(values) * np.linalg.norm(np.multiply([A, E, *left], [F, B, *right]), axis=0)
        order = np.argsort(costs)
        return np.sort(order[np.hypot.accumulate(costs[order]) > allowed])

    def _times(self, factors: tuple | list, Y: np.ndarray, constant: bool) -> np.ndarray:
        """The equation at the core Y, for these coordinates of each side's products."""
        (A, E, C, *left), (B, F, D, *right) = self._blocks(factors[0]), self._blocks(factors[-1])
        pairs = zip([A, E, *left], [F, B, *right], strict=True)
        total = np.hstack([L @ Y for L, _ in pairs]) @ adjoint(np.hstack([F, B, *right]))
        return total + C @ self.problem.equation.core @ adjoint(D) if constant else total

    def _blocks(self, M: np.ndarray, axis: int = 1) -> list[np.ndarray]:
        """Its parts for A, E, C and each term."""
        width, count = len(self.problem.equation.core), len(self.problem.equation.terms)
        rank = (M.shape[axis] - width) // (2 + count)
        return np.split(M, np.cumsum([rank, rank, width, *[rank] * (count - 1)]), axis)

    def _rotated(self, triangle: np.ndarray, U: np.ndarray) -> np.ndarray:
        return np.hstack([M if i == 2 else M @ U for i, M in enumerate(self._blocks(triangle))])

    def _selected(self, triangle: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.hstack([M if i == 2 else M[:, columns] for i, M in enumerate(self._blocks(triangle))])

    def _unrotated(self, coefficients: np.ndarray, U: np.ndarray) -> np.ndarray:
        return np.vstack([M if i == 2 else U @ M for i, M in enumerate(self._blocks(coefficients, axis=0))])


class _Products:
    """One side's factor of the residual. Of the terms' products it holds only the rows in which they have entries."""

    def __init__(self, problem: Problem, index: int, X: np.ndarray) -> None:
        equation, side, self.group = problem.equation, problem.sides[index], problem.group
        support = np.any([term.supports[index] for term in equation.terms], axis=0)
        self._height = int(self.group.sum([float(support.sum())])[0])
        # With more, a second TSQR would cost more than the narrower first one saves.
        self._is_sparse = 2 * self._height < side.layout.size
        self._rows = np.flatnonzero(support) if self._is_sparse else slice(None)
        self._whole = [side.A.times(X), side.times_mass(X), equation.factors[index]]
        self._terms = [term.times(index, X, self._rows) for term in equation.terms]
        self._layout = side.layout
        side.stats.check_matvecs += X.shape[1]

    def triangle(self) -> np.ndarray:
        """On rank 0, a small matrix whose columns have the lengths and angles of the factor's."""
        if not self._is_sparse:
            return self._reduced([*self._whole, *self._terms], self._layout.size)
        shared = [np.asfortranarray(M[self._rows]) for M in self._whole]
        for M in self._whole:  # for a moment, so that the other rows need no copy
            M[self._rows] = 0
        rest = self._reduced(self._whole, self._layout.size)
        for M, rows in zip(self._whole, shared, strict=True):
            M[self._rows] = rows
        own = self._reduced([*shared, *self._terms], self._height)
        both = np.vstack([own, np.pad(rest, ((0, 0), (0, own.shape[1] - rest.shape[1])))])
        return la.qr(both, mode="r")[0][: both.shape[1]] if len(both) > both.shape[1] else both

    def projection(self, X: np.ndarray) -> np.ndarray:
        """X* times the factor."""
        own = np.asfortranarray(X[self._rows])
        return self.group.sum(np.hstack([inner(X, M) for M in self._whole] + [inner(own, M) for M in self._terms]))

    def keep_apart_from(self, X: np.ndarray) -> None:
        """Without a mass matrix X is itself a part of the factor, and it is about to change."""
        self._whole = [M.copy(order="F") if np.may_share_memory(M, X) else M for M in self._whole]

    def combine(self, coefficients: np.ndarray, out: np.ndarray) -> None:
        first, rest = np.vsplit(coefficients, [sum(M.shape[1] for M in self._whole)])
        combine(self._whole, first, out)
        rows = np.asfortranarray(out[self._rows])
        for M, part in zip(self._terms, np.vsplit(rest, len(self._terms)), strict=True):
            accumulate(rows, M, part)
        out[self._rows] = rows

    def _reduced(self, blocks: list[np.ndarray], height: int) -> np.ndarray:
        if height > sum(M.shape[1] for M in blocks):
            return tsqr(self.group, blocks)
        return self._layout.collect(np.hstack(blocks))  # the rows are less than their triangle
