"""A few thousand numbers for each vector of a basis, which keep the angles between all that it spans."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import count

import numpy as np
import scipy.linalg as la

from ..backends import Layout
from ..linalg.tall import adjoint, combine_and_fold, probe_vector

#: Rows for each column of the basis, and the fewest: with fewer, the estimates scatter by more than a few percent.
ROWS_PER_COLUMN, LEAST_ROWS = 2.5, 2400
#: Where the basis has lost its rank, rounding leaves ε over this of the residual that there was then. With 1e-14 that
#: was seen to miss a tolerance of 1e-6, and with 1e-10 cycles stalled sooner.
ROUNDING = 1e-12
#: Columns that LAPACK factors one by one.
PANEL = 24


class Sketch:
    """S V for a basis V that comes block by block. S adds each row, randomly signed, to a place in each of two rings.

    Their lengths are coprime, so no two rows meet in both. It is the same however the rows are split. Collective.
    """

    def __init__(self, layout: Layout, most_columns: int) -> None:
        self.layout, rows = layout, max(ROWS_PER_COLUMN * most_columns, LEAST_ROWS)
        shorter = int(0.45 * rows)
        longer = next(length for length in count(int(0.55 * rows)) if math.gcd(length, shorter) == 1)
        self._periods = [min(length, layout.size) for length in (shorter, longer)]
        self._signs = np.where(probe_vector(layout.start, layout.stop, seed=11) < 0, np.int8(-1), np.int8(1))
        self._waiting: list[np.ndarray] = []

    def combine(self, blocks: Sequence[np.ndarray], coefficients: np.ndarray, out: np.ndarray) -> None:
        """Make the next block as `tall.combine` does, and sketch it while it is in cache."""
        self._waiting.append(combine_and_fold(blocks, coefficients, out, self._signs, self.layout.start, self._periods))

    def pop(self) -> np.ndarray:
        """This rank's part of the sketch of the blocks since the last time."""
        waiting, self._waiting = self._waiting, []
        return np.hstack([np.zeros((sum(self._periods), 0), self.layout.backend.dtype), *waiting]) / 2**0.5

    def shrinkage(self, columns: int) -> float:
        """A vector that is made short in the sketch, by subtracting so many others, is really up to this much longer.

        The first factor is the mean for a least-squares fit, and the second is three standard deviations.
        """
        rows = sum(self._periods)
        return 1.0 if self._periods[0] == self.layout.size else (1 + 3 / (2 * rows) ** 0.5) / (1 - columns / rows)


class Whitening:
    """The triangle in [μ I; S V] = Q R, so that V R⁻¹ is nearly orthonormal, and that basis's relation.

    μ = `ROUNDING` makes a vector pay for the size of its coordinates in V, as it does once it is formed. So a basis
    that loses its rank converges more slowly, and its estimates stay true. Only rank 0 holds one.
    """

    def __init__(self, dtype: np.dtype) -> None:
        self.R = self.relation = np.zeros((0, 0), dtype)
        #: For each panel of columns, its Householder vectors without their unit part, and their triangle.
        self._reflectors: list[tuple[np.ndarray, np.ndarray]] = []

    def extend(self, sketches: np.ndarray, relation: np.ndarray) -> None:
        """`relation` is V's own. Projections of earlier steps keep the old arrays, so these are new ones."""
        known, new = len(self.R), sketches.shape[1]
        R, sketches, row = np.pad(self.R, (0, new)), np.asfortranarray(sketches), 0
        gemm, tpqrt = la.get_blas_funcs("gemm", (R,)), la.get_lapack_funcs("tpqrt", (R,))
        for vectors, T in self._reflectors if new else ():
            R[row : row + len(T), known:] = part = -adjoint(T) @ gemm(1.0, vectors, sketches, trans_a=2)
            sketches, row = gemm(1.0, vectors, part, 1.0, sketches, overwrite_c=True), row + len(T)
        if new:
            R[known:, known:], vectors, T, _ = tpqrt(0, min(new, PANEL), ROUNDING * np.eye(new), sketches)
            for first in range(0, new, PANEL):
                own = slice(first, min(first + PANEL, new))
                self._reflectors.append((vectors[:, own], np.triu(T[: own.stop - first, own])))
        # The new columns of R `relation` R⁻¹.
        done, closed = self.relation.shape[1], relation.shape[1]
        old = np.pad(self.relation, ((0, new), (0, 0)))
        rest = R @ relation[:, done:] - old @ R[:done, done:closed]
        latest = la.solve_triangular(R[done:closed, done:closed], rest.T, trans="T").T if rest.size else rest
        self.R, self.relation = R, np.hstack([old, latest])

    def sharpen(self, products: np.ndarray) -> None:
        """Make the open block Z of V R⁻¹ more nearly orthonormal, from the true products [V, Z]* Z."""
        size, closed = self.relation.shape
        overlap = la.solve_triangular(self.R[:closed, :closed], products[:closed], trans="C")
        rest, failed = la.get_lapack_funcs("potrf", (overlap,))(products[size:] - adjoint(overlap) @ overlap)
        if not failed:
            change = np.vstack([overlap, rest - np.eye(len(rest))])
            self.R, self.relation = (M + change @ M[closed:] for M in (self.R, self.relation))

    def open_block(self) -> np.ndarray:
        """Its coordinates in V."""
        size, closed = self.relation.shape
        return self.coordinates(np.eye(size, size - closed, -closed))

    def coordinates(self, whitened: np.ndarray) -> np.ndarray:
        """In V, of vectors that have these in V R⁻¹."""
        return la.solve_triangular(self.R[: len(whitened), : len(whitened)], whitened) if whitened.size else whitened

    def lost_digits(self) -> float:
        """Those that cancel when the open block is made orthogonal to the rest."""
        return math.log10(la.norm(self.open_block(), axis=0).max(initial=1.0))
