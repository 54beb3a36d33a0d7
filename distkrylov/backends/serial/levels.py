"""Multigrid levels in one process, with PyAMG's prolongators and sweeps."""

from __future__ import annotations

import warnings

import numpy as np
import scipy.sparse as sp
from pyamg import smoothed_aggregation_solver
from pyamg.relaxation.relaxation import gauss_seidel

from ..backend import Backend
from ..compiled.level import CompiledLevel
from ..compiled.product import can_compile
from ..layout import Layout
from ..level import COARSEST, WEAK_COUPLING, Level, Transfer, lumped
from ..operator import Operator


def levels(A: Operator, E: Operator | None, guide: Operator | None, sign: float) -> list[Level]:
    backend = A.backend
    pair = [M.rows() for M in (A, E or backend.identity(A.layout))]
    symmetric = sp.csr_matrix(sign * (guide.rows() if guide else pair[0]).real)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about index types and such, which we have seen to
        hierarchy = smoothed_aggregation_solver(
            symmetric,
            strength=("symmetric", {"theta": WEAK_COUPLING}),
            # The default estimates a spectral radius from random numbers, which is slow and does not repeat.
            smooth=("jacobi", {"weighting": "local", "omega": 1.6}),
            improve_candidates=None,
            presmoother=None,
            postsmoother=None,
            max_coarse=COARSEST,
        )
    prolongators = [sp.csr_matrix(level.P) for level in hierarchy.levels[:-1]]
    galerkin = [sp.csr_matrix(sign * level.A) for level in hierarchy.levels[1:]]
    del hierarchy, symmetric
    found: list[Level] = []
    for P, coarse in zip(prolongators, galerkin, strict=True):
        found.append(_level(backend, pair, SerialTransfer(backend, P)))
        R, mass = P.T.tocsr(), pair[1]
        if len(found) == 1:
            mass = sp.diags(lumped(np.asarray(mass.sum(axis=1)).ravel(), mass.diagonal()), format="csr")
        pair = [R @ pair[0] @ P if guide else coarse, R @ mass @ P]
    return [*found, _level(backend, pair, None)]


def _level(backend: Backend, pair: list[sp.csr_matrix], transfer: Transfer | None) -> Level:
    layout = backend.even_layout(pair[0].shape[0])
    return (CompiledLevel if can_compile(layout) else SerialLevel)(layout, pair, transfer)


class SerialTransfer(Transfer):
    def __init__(self, backend: Backend, P: sp.csr_matrix) -> None:
        super().__init__(backend)
        self._P = P

    def release(self) -> None:
        del self._P

    def restrict(self, R: np.ndarray, out: np.ndarray) -> None:
        for r, coarse in zip(R.T, out.T, strict=True):
            coarse[:] = self._P.T @ r

    def add_prolonged(self, coarse: np.ndarray, X: np.ndarray) -> None:
        for correction, x in zip(coarse.T, X.T, strict=True):
            x += self._P @ correction

    def copy(self) -> Transfer:
        return SerialTransfer(self.backend, self._P)


class SerialLevel(Level):
    def __init__(self, layout: Layout, pair: list[sp.csr_matrix], transfer: Transfer | None) -> None:
        super().__init__(layout, transfer)
        # As the real and imaginary part of one matrix, A and E get one pattern, and each shift is a sum of arrays.
        ones = [sp.csr_matrix((np.arange(1.0, M.nnz + 1), M.indices, M.indptr), M.shape) for M in pair]
        union = sp.csr_matrix(ones[0] + 1j * ones[1])
        union.sort_indices()
        places = union.data.real, union.data.imag
        self._values = [np.append(0, M.data)[place.astype(np.intp)] for M, place in zip(pair, places, strict=True)]
        self._shifted = sp.csr_matrix(
            (np.zeros(union.nnz, self.backend.dtype), union.indices, union.indptr), union.shape
        )
        self.operator = self.backend.matrix(layout, self._shifted)

    def release(self) -> None:
        self.operator.free()
        del self._values, self._shifted
        super().release()

    def _matrices(self) -> list[sp.csr_matrix]:
        M = self._shifted
        return [sp.csr_matrix((values, M.indices, M.indptr), M.shape) for values in self._values]

    def diagonals(self) -> list[np.ndarray]:
        return [M.diagonal() for M in self._matrices()]

    def combine(self, alpha: complex, beta: complex) -> None:
        np.multiply(self._values[0], alpha, out=self._shifted.data)
        self._shifted.data += beta * self._values[1]

    def sweep(self, B: np.ndarray, X: np.ndarray, forward: bool, damping: float) -> None:
        if forward:
            X[:] = 0
        if damping < 1:  # PyAMG 5.1 has no ω. That is the same as a heavier diagonal, made up for on the right
            diagonal = self._shifted.diagonal()
            self._shifted.setdiag(diagonal / damping)
            B = np.asfortranarray(B + (1 / damping - 1) * diagonal[:, None] * X)
        for b, x in zip(B.T, X.T, strict=True):
            gauss_seidel(self._shifted, x, b, sweep="forward" if forward else "backward")
        if damping < 1:
            self._shifted.setdiag(diagonal)

    def adjoint(self) -> Level:
        return SerialLevel(
            self.layout, [M.conj().T.tocsr() for M in self._matrices()], self.transfer and self.transfer.copy()
        )
