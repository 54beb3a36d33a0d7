"""Gauss-Seidel sweeps and products for alpha A + beta E, on all columns of a block at once."""

from __future__ import annotations

import ctypes

import numpy as np
import scipy.sparse as sp

from .library import TILE, Split
from .sweep import Pass
from .team import Team

#: As in c/relax.c.
FORWARD, BACKWARD, REMAINDER, PRODUCT = range(4)


class Relaxation:
    def __init__(self, team: Team, pattern: sp.csr_matrix, mass_values: np.ndarray) -> None:
        """`pattern` is A, square, with sorted rows and its whole diagonal stored. E has the same entries."""
        self.team, self.size, self.pair = team, pattern.shape[0], (pattern.data, mass_values)
        self._starts, self._indices = (np.ascontiguousarray(X, np.int32) for X in (pattern.indptr, pattern.indices))
        rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self._starts))
        self.diagonals = np.flatnonzero(self._indices == rows).astype(np.int32)
        in_range = not pattern.nnz or 0 <= self._indices.min() <= self._indices.max() < self.size
        if len(self.diagonals) != self.size or pattern.nnz >= 2**31 or not (in_range and pattern.has_canonical_format):
            raise ValueError("a sweep needs a square matrix with sorted rows and a stored diagonal")
        self.values = np.zeros(pattern.nnz)
        arrays = self._starts, self.diagonals, self._indices, self.values
        self._view = Split(self.size, *(array.ctypes.data for array in arrays))

    def matrix(self, values: np.ndarray) -> sp.csr_matrix:
        return sp.csr_matrix((values, self._indices, self._starts), (self.size, self.size))

    def combine(self, alpha: float, beta: float) -> None:
        Pass(self.team, len(self.values)).combine(
            [values[:, None] for values in self.pair], np.array([[alpha], [beta]]), self.values[:, None]
        ).run()

    def run(self, kind: int, X: np.ndarray, B: np.ndarray, damping: float = 1.0) -> None:
        """The sweeps change X, and the others B. Threads share a sweep by columns, so its order stays."""
        team, checker, width = self.team, Pass(self.team, self.size), X.shape[1]
        assert team.loops
        if X.shape != B.shape:
            raise ValueError(f"blocks of {X.shape} and {B.shape} do not fit")
        relax, by_rows = team.loops.relax, kind in (REMAINDER, PRODUCT)
        count = team.count(len(self.values) * width, -(-self.size // TILE) if by_rows else width)

        def work(thread: int) -> None:
            first, last = ((self.size if by_rows else width) * i // count for i in (thread, thread + 1))
            x, b = (checker.block([M if by_rows else M[:, first:last]]) for M in (X, B))
            rows = (first, last) if by_rows else (0, self.size)
            relax(ctypes.addressof(self._view), kind, damping, ctypes.addressof(x), ctypes.addressof(b), *rows)

        team.each(count, work)
