"""What differs between a Sylvester and a Lyapunov equation: two sides and an SVD, or one and eigenvalues.

A low-rank matrix is a list of tall factors and a small core: L K R* for [L, R], and L K L* for [L].
So `factors[-1]` is always the right factor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .tall import adjoint, hermitian_part

#: The slower, more accurate eigensolver is affordable up to this size.
GRADED_ROWS = 600


@dataclass(frozen=True)
class Truncation:
    """M ≈ vectors[0] diag(values) vectors[-1]*, with the values in order of falling modulus."""

    vectors: list[np.ndarray]
    values: np.ndarray
    error: float


@dataclass(frozen=True)
class Form:
    """The symmetry of the equation and the norm in which it is solved."""

    hermitian: bool
    norm: str

    def size(self, M: np.ndarray) -> float:
        if not M.size:
            return 0.0
        if not np.isfinite(M).all():
            return np.inf
        return float(la.norm(M.ravel("K")) if self.norm == "fro" else la.svdvals(M)[0])

    def tails(self, values: np.ndarray) -> np.ndarray:
        """Entry r is the norm of what is lost when r values are kept."""
        moduli = np.append(abs(values), 0.0)
        return np.hypot.accumulate(moduli[::-1])[::-1] if self.norm == "fro" else moduli

    def truncate(self, M: np.ndarray, tol: float, noise: float = 0.0, max_rank: int | None = None) -> Truncation:
        """The lowest rank within `tol` of M. Values up to `noise`, or past `max_rank`, go in any case."""
        # The faster solver loses up to three digits, which matter only this close to the noise.
        vectors, values = self._decompose(M, graded=tol < 1e3 * noise and len(M) <= GRADED_ROWS)
        tails = self.tails(values)
        rank = min(int(np.sum(tails > tol)), int(np.sum(abs(values) > noise)))
        rank = rank if max_rank is None else min(rank, max_rank)
        return Truncation([U[:, :rank] for U in vectors], values[:rank], float(tails[rank]))

    def _decompose(self, M: np.ndarray, graded: bool) -> tuple[list[np.ndarray], np.ndarray]:
        if not M.size:
            return [np.zeros((n, 0), M.dtype) for n in M.shape[: 1 if self.hermitian else 2]], np.zeros(0)
        if self.hermitian:
            values, W = graded_eigh(hermitian_part(M)) if graded else np.linalg.eigh(hermitian_part(M))
            order = np.argsort(-abs(values), kind="stable")
            return [W[:, order]], values[order]
        try:
            U, values, Vh = la.svd(M, full_matrices=False)
        except la.LinAlgError:  # the divide-and-conquer driver fails on rare graded matrices
            U, values, Vh = la.svd(M, full_matrices=False, lapack_driver="gesvd")
        return [U, adjoint(Vh)], values


def graded_eigh(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """QR iteration, with the large entries first, keeps the small entries of a graded matrix accurate.

    On badly scaled Gramians we measured residuals a hundred times lower than with divide and conquer.
    """
    order = np.argsort(-abs(M.diagonal()), kind="stable")
    values, W = la.eigh(M[np.ix_(order, order)], driver="ev")
    return values, W[np.argsort(order)]


def sandwich(factors: list[np.ndarray], core: np.ndarray) -> np.ndarray:
    """The product of a small low-rank matrix."""
    return factors[0] @ core @ adjoint(factors[-1])
