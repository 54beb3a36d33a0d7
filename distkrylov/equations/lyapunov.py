"""A X E* + E X A* + C S C* = 0."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ..errors import InputError
from ..linalg.small_solvers import generalized_solver
from ..linalg.tall import adjoint
from .sylvester import Sylvester

#: An S that was computed is Hermitian only to some thousand rounding errors.
SKEW_PART = 1e-12


class Lyapunov(Sylvester):
    """The Sylvester equation whose two sides are the same, so its formulas hold with one side for both."""

    name, hermitian = "lyapunov", True

    def solve_dense(
        self, matrices: list[np.ndarray], masses: list[np.ndarray | None], F: np.ndarray, weight: float
    ) -> np.ndarray:
        (A,), (E,) = matrices, masses
        if E is None:
            return super().solve_dense(matrices, masses, F, weight)
        return self._refined(generalized_solver(A, E), lambda X: A @ X @ adjoint(E) + E @ X @ adjoint(A), F, weight)


def hermitian_core(S: np.ndarray, width: int) -> np.ndarray:
    """The caller's S, checked."""
    if S.ndim < 2 and S.size == width:
        S = np.diag(S.ravel())
    if S.shape != (width, width):
        raise InputError(f"S has shape {S.shape}, but C has {width} columns, so S must be {width}×{width}")
    if not np.isfinite(S).all():
        raise InputError("S holds NaN or infinity")
    if la.norm((S - S.conj().T).ravel()) > SKEW_PART * la.norm(S.ravel()):
        raise InputError("S is not Hermitian: solve a Sylvester equation with B = A* and C S in place of C")
    return (S + S.conj().T) / 2
