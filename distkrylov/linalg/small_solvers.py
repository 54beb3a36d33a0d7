"""Dense solvers for H Y + Y G* + F = 0. Each factors H and G once, and returns a function of F."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .tall import EPS, adjoint, hermitian_part

#: LAPACK's trsyl works by single entries, so larger triangles are split and updated by gemm.
TRSYL_BLOCK = 48
#: Dividing by a matrix of this condition loses half the digits, which one step of refinement brings back.
WELL_CONDITIONED = 1e4


@dataclass(frozen=True)
class DenseSolver:
    solve: Callable[[np.ndarray], np.ndarray]
    #: The eigenvalues of each side.
    spectra: list[np.ndarray]

    def __call__(self, F: np.ndarray) -> np.ndarray:
        return self.solve(F)


def is_hermitian(H: np.ndarray) -> bool:
    # Lanczos's coefficients are symmetric to about this. Refinement makes up for the rest.
    return bool(abs(H - adjoint(H)).max() <= 1e-10 * abs(H).max())


def dense_solver(matrices: list[np.ndarray]) -> DenseSolver:
    """For [H, G], or [H] when G = H. A singular equation gives a huge Y, not an error."""
    if all(is_hermitian(H) for H in matrices):
        return _by_diagonalisation(matrices)
    return _bartels_stewart(matrices)


def _by_diagonalisation(matrices: list[np.ndarray]) -> DenseSolver:
    spectra = [np.linalg.eigh(hermitian_part(H)) for H in matrices]
    (left, U), (right, V) = spectra[0], spectra[-1]
    sums = left[:, None] + right
    least = EPS * (abs(left).max() + abs(right).max()) or EPS
    sums[abs(sums) < least] = least
    return DenseSolver(lambda F: U @ (_rotate(U, F, V) / -sums) @ adjoint(V), [left, right])


def _bartels_stewart(matrices: list[np.ndarray]) -> DenseSolver:
    forms = [_schur(H) for H in matrices]
    (S, U), (T, V) = forms[0], forms[-1]

    def solve(F: np.ndarray) -> np.ndarray:
        Y = -_rotate(U, F, V)
        _solve_triangular(S, T, Y)
        return U @ Y @ adjoint(V)

    return DenseSolver(solve, [_eigenvalues(form) for form, _ in forms])


def _schur(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not is_hermitian(H):
        return la.schur(H, check_finite=False)
    values, vectors = np.linalg.eigh(hermitian_part(H))
    return np.diag(values).astype(H.dtype), vectors


def _eigenvalues(T: np.ndarray) -> np.ndarray:
    """Of a Schur form. LAPACK gives each 2×2 block an equal diagonal."""
    imaginary = np.sqrt(abs(T.diagonal(1) * T.diagonal(-1)))
    return T.diagonal() + 1j * (np.append(imaginary, 0) - np.append(0, imaginary))


def _rotate(U: np.ndarray, F: np.ndarray, V: np.ndarray) -> np.ndarray:
    """U* F V, where F may be only the leading block of a matrix that is otherwise zero."""
    return adjoint(U[: len(F)]) @ F @ V[: F.shape[1]]


def _solve_triangular(S: np.ndarray, T: np.ndarray, Y: np.ndarray) -> None:
    """Overwrite Y with the solution X of S X + X T* = Y, for Schur forms S and T."""
    if max(Y.shape) <= TRSYL_BLOCK:
        X, scale, _ = la.get_lapack_funcs("trsyl", (S, T, Y))(S, T, Y, tranb="C")
        Y[:] = X / scale
    elif len(S) >= len(T):
        k = _split(S)
        _solve_triangular(S[k:, k:], T, Y[k:])
        Y[:k] -= S[:k, k:] @ Y[k:]
        _solve_triangular(S[:k, :k], T, Y[:k])
    else:
        k = _split(T)
        _solve_triangular(S, T[k:, k:], Y[:, k:])
        Y[:, :k] -= Y[:, k:] @ adjoint(T[:k, k:])
        _solve_triangular(S, T[:k, :k], Y[:, :k])


def _split(T: np.ndarray) -> int:
    middle = len(T) // 2
    return middle + 1 if T[middle, middle - 1] else middle  # never inside a 2×2 block


def generalized_solver(pencils: list[tuple[np.ndarray, np.ndarray]]) -> DenseSolver:
    """For A Y M* + E Y B* + F = 0 from [(A, E), (B, M)], or from one pencil if they are the same."""
    try:
        inverses = [_inverse_factors(E) for _, E in pencils]
    except la.LinAlgError:
        return _by_qz(pencils)
    solver = dense_solver([P @ A @ Q for (A, _), (P, Q) in zip(pencils, inverses, strict=True)])
    (P, Q), (R, S) = inverses[0], inverses[-1]

    def solve(F: np.ndarray) -> np.ndarray:
        return Q @ solver(_rotate(adjoint(P), F, adjoint(R))) @ adjoint(S)

    return DenseSolver(solve, solver.spectra)


def _inverse_factors(E: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """P and Q with P E Q = I, and Q = P* if that can be. It refuses an E that is ill conditioned."""
    L, failed = la.get_lapack_funcs("potrf", (E,))(E, lower=True)
    sizes = abs(E.diagonal()) ** 0.5
    is_definite = not failed and np.all(abs(E - adjoint(E)) <= 4 * EPS * np.outer(sizes, sizes))
    factor = L if is_definite else E
    P = np.linalg.inv(factor)
    if not (abs(P) @ abs(factor).sum(axis=1)).max() < WELL_CONDITIONED:  # Skeel's, which no scale of the rows changes
        raise la.LinAlgError
    return P, adjoint(P) if is_definite else np.eye(len(E))


def _by_qz(pencils: list[tuple[np.ndarray, np.ndarray]]) -> DenseSolver:
    """Column by column on the generalised Schur forms, which takes fifteen times as long."""
    forms = [la.qz(A, E, output="complex") for A, E in pencils]
    (S, T, Q, Z), (U, V, P, W) = forms[0], forms[-1]
    least = EPS * max(abs(S).max() * abs(V).max(), abs(T).max() * abs(U).max()) or EPS

    def solve(F: np.ndarray) -> np.ndarray:
        Y = -_rotate(Q, F, P)
        for j in reversed(range(Y.shape[1])):
            known = Y[:, j + 1 :]
            rhs = Y[:, j] - S @ (known @ V[j, j + 1 :].conj()) - T @ (known @ U[j, j + 1 :].conj())
            triangle = V[j, j].conj() * S + U[j, j].conj() * T
            np.fill_diagonal(triangle, np.where(abs(triangle.diagonal()) < least, least, triangle.diagonal()))
            Y[:, j] = la.solve_triangular(triangle, rhs, check_finite=False)
        Y = Z @ Y @ adjoint(W)
        return Y if np.iscomplexobj(pencils[0][0]) else Y.real

    return DenseSolver(solve, [form[0].diagonal() / form[1].diagonal() for form in forms])


def is_blown_up(Y: np.ndarray, weight: float, F: np.ndarray) -> bool:
    """Whether Y is so large that its rounding errors rival F, which marks a singular equation."""
    return not bool(EPS * weight * abs(Y).max() * len(Y) ** 0.5 < 1e-3 * abs(F).max())
