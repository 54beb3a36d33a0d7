"""The true residual, computed from the factors of the solution."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..linalg.symmetry import sandwich
from ..linalg.tall import EPS, accumulate, adjoint, gram, inner
from ..linalg.tsqr import SAFE_RANGE, shifted_cholesky, tsqr
from ..runtime.meter import phase
from ..state.iterate import Iterate
from ..state.problem import Problem

#: Trimming may raise the residual by this factor, so that a solve which was far better than asked stays so.
TRIM_GROWTH = 3.0
#: And to this share of the tolerance, so that a user's own rounding cannot find it missed.
TRIM_LIMIT = 0.99
#: An error of this share adds in squares, and so overstates the residual by at most 5e-5 of it.
SHARP = 1e-2
#: From this size on it pays that the core is mostly zero.
SPARSE_CORE = 250


class Certificate:
    """The residual of X = L Σ R* is [A L, E L, C] (K ⊕ S) [B* R, F* R, D]*, where the equation gives K.

    Rank 0 keeps the triangular factors of the two tall blocks. From them it can tell the true
    residual for any subset of the columns of X at no further cost. Collective.
    """

    def __init__(self, problem: Problem, iterate: Iterate) -> None:
        self.problem, self.iterate = problem, iterate
        iterate.solution.polish()
        self.values = iterate.solution.values
        with phase("verification"):
            self._core = problem.equation.whole_residual_core(iterate.solution.factors)
            for exactly in (False, True):
                self._triangles, blurs = zip(
                    *(self._triangle(i, exactly) for i in range(len(problem.sides))), strict=True
                )
                self.residual, is_sharp = problem.group.decide(partial(self._measure, blurs))
                if is_sharp:
                    break

    def residual_of(self, columns: np.ndarray) -> float:
        if len(columns) == len(self.values):
            return self.residual
        return self.problem.group.decide(lambda: self._norm(columns))

    def trim(self, columns: np.ndarray, residual: float, tol: float) -> tuple[np.ndarray, float]:
        """The fewest leading columns that keep the residual near what it is and within `tol`."""

        def search() -> tuple[np.ndarray, float]:
            allowed = min(TRIM_GROWTH * residual, TRIM_LIMIT * tol - self.iterate.rounding_floor)
            if self._norm(columns[:-1]) > allowed:
                return columns, residual
            rank = bisect_left(range(len(columns)), True, key=lambda r: self._norm(columns[:r]) <= allowed)
            return columns[:rank], self._norm(columns[:rank])

        with phase("verification"):
            return self.problem.group.decide(search)

    def restart(self, tol: float, max_rank: int | None) -> None:
        """Make the true residual the right-hand side that is left to solve for."""
        with phase("verification"):
            factors = [self._factor(i) for i in range(len(self.problem.sides))]
            self.iterate.replace_residual(factors, self._core(self.values), tol, max_rank)

    def factored(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The first side's blocks and the core, for the solution as it is now."""
        solution = self.iterate.solution
        return self._factor(0), self.problem.equation.whole_residual_core(solution.factors)(solution.values)

    def _triangle(self, index: int, exactly: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """And, if it comes from a Gram matrix, how much that blurs each column."""
        group, (product, X, C) = self.problem.group, self._factor(index)
        if self.problem.layouts[index].size <= 2 * X.shape[1] + C.shape[1]:  # the rows are less than their triangle
            return self.problem.layouts[index].collect(np.hstack([product, X, C])), None
        if self.problem.sides[index].E or not X.shape[1]:
            return tsqr(group, [product, X, C]), None
        # X is orthonormal, and most terms cancel in its span. For the rest, a Gram matrix is 4 times as fast as TSQR.
        C, rank = C.copy(order="F"), X.shape[1]
        overlap = group.sum(np.hstack([inner(X, product), inner(X, C)]))
        accumulate(product, X, -overlap[:, :rank])
        accumulate(C, X, -overlap[:, rank:])
        found = None if exactly else group.reduce(gram([product, C]), _from_gram)
        R, blur = found or (tsqr(group, [product, C]), None)
        rest = np.vstack([overlap, R])
        triangle = np.hstack([rest[:, :rank], np.eye(len(rest), rank), rest[:, rank:]])
        return triangle, None if blur is None else np.insert(blur, rank, np.zeros(rank))

    def _factor(self, index: int) -> list[np.ndarray]:
        equation, side, X = self.problem.equation, self.problem.sides[index], self.iterate.solution.factors[index]
        product = np.empty_like(X, order="F")
        equation.operators[index].apply(X, product)
        side.stats.check_matvecs += X.shape[1]
        return [product, side.times_mass(X), equation.factors[index]]

    def _measure(self, blurs: Sequence[np.ndarray | None]) -> tuple[float, bool]:
        """Terms can cancel by luck, so no residual counts as less than the rounding of their sum."""
        self._whole_core = core = self._core(self.values)
        self._whole, self._rounding = _product(self._triangles, core), self._rounding_of(core)
        residual = max(self.problem.form.size(self._whole), self._rounding)
        ends = zip((blurs[0], blurs[-1]), (core, adjoint(core)), (self._triangles[-1], self._triangles[0]), strict=True)
        blur = sum(np.linalg.norm(_sparse(b[:, None] * K) @ adjoint(R)) for b, K, R in ends if b is not None)
        return residual, bool(blur <= SHARP * residual or all(b is None for b in blurs))

    def _norm(self, columns: np.ndarray) -> float:
        values = np.zeros_like(self.values)
        values[columns] = self.values[columns]
        core = self._core(values)
        if self._rounding < SHARP**2 * self.residual:  # so it will do to take out what has changed
            change = self._whole_core - core
            used = np.flatnonzero(change.any(axis=0) | change.any(axis=1))
            part = _product([R[:, used] for R in self._triangles], change[np.ix_(used, used)])
            return self.problem.form.size(self._whole - part)
        size = self.problem.form.size(_product(self._triangles, core))
        return size if size >= self._rounding else max(size, self._rounding_of(core))  # fewer columns round less

    def _rounding_of(self, core: np.ndarray) -> float:
        return EPS / 2 * self.problem.form.size(_product([abs(R) for R in self._triangles], abs(core)))


def _from_gram(G: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    squares = G.diagonal().real
    is_in_range = np.all((squares > SAFE_RANGE**-2) & (squares < SAFE_RANGE**2))
    return shifted_cholesky(G) if is_in_range else None


def _product(triangles: Sequence[np.ndarray], core: np.ndarray) -> np.ndarray:
    return sandwich(list(triangles), _sparse(core))


def _sparse(core: np.ndarray) -> np.ndarray:
    return sp.csr_array(core) if len(core) > SPARSE_CORE else core
