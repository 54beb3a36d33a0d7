"""A Y F* + E Y B* + Σ L Y R* + G = 0 for small matrices, by a Krylov method whose vectors are the matrices Y."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse.linalg as sla

from .small_solvers import dense_solver, is_hermitian
from .tall import EPS, adjoint, hermitian_part

#: CG takes about the root of the terms' contrast in steps, so the first number serves a contrast of a million. The
#: steps stop at about a second's multiply-adds, since the next cycle goes on from there.
MOST_STEPS, MOST_WORK = 1000, 2e10
#: Those between the restarts of GMRES. Each costs about as much as so many of CG.
GMRES_STEPS, GMRES_COST = 40, 6
#: The Kronecker form, which needs no definiteness, takes a few hundredths of a second on so many.
MOST_UNKNOWNS = 700


@dataclass
class SmallSide:
    """A and E, or B and F, and this side's matrix of each term."""

    A: np.ndarray
    E: np.ndarray
    terms: list[np.ndarray]


def solve_with_terms(sides: list[SmallSide], G: np.ndarray, gain: float) -> np.ndarray:
    """The Y that leaves about `gain` of G, or the last one that it has tried. One side stands for both."""
    if G.size <= MOST_UNKNOWNS:
        left, right = sides[0], sides[-1]
        pairs = zip([left.A, left.E, *left.terms], [right.E, right.A, *right.terms], strict=True)
        with suppress(la.LinAlgError):
            return np.linalg.solve(sum(np.kron(L, R.conj()) for L, R in pairs), -G.ravel()).reshape(G.shape)
    frames = [_frame(side) for side in sides]
    (P, Q, H), (S, T, K) = frames[0], frames[-1]
    terms = [(P @ L @ Q, adjoint(S @ R @ T)) for L, R in zip(sides[0].terms, sides[-1].terms, strict=True)]
    load = -P @ G @ adjoint(S)

    def of_terms(Y: np.ndarray) -> np.ndarray:
        return sum((L @ Y @ R for L, R in terms), np.zeros_like(Y))

    def operator(function: Callable[[np.ndarray], np.ndarray]) -> sla.LinearOperator:
        return sla.LinearOperator((G.size, G.size), lambda y: function(y.reshape(G.shape)).ravel(), dtype=load.dtype)

    aim = gain * float(la.norm(load.ravel()))
    if H.ndim == K.ndim == 1:
        sums = H[:, None] + K
        diagonal = sums + sum(np.outer(L.diagonal(), R.diagonal()).real for L, R in terms)
        diagonal[abs(diagonal) <= EPS * abs(sums)] = abs(diagonal).max() or 1.0
        whole, inverse = operator(lambda Y: sums * Y + of_terms(Y)), operator(lambda Y: Y / diagonal)
        is_symmetric = all(is_hermitian(M) for term in terms for M in term)
    else:
        H, K = (np.diag(M).astype(load.dtype) if M.ndim == 1 else M for M in (H, K))
        whole = operator(lambda Y: H @ Y + Y @ adjoint(K) + of_terms(Y))
        solver = dense_solver([H, K][: len(sides)])
        inverse, is_symmetric = operator(lambda Y: -solver(Y)), False
    steps = int(np.clip(MOST_WORK / (2 * len(terms) * len(G) ** 3), GMRES_STEPS, MOST_STEPS))
    if is_symmetric:
        Y = sla.cg(whole, load.ravel(), atol=aim, M=inverse, maxiter=steps)[0]
    else:  # from the right, so that the residual which it lowers is the equation's
        cycles = max(1, steps // (GMRES_COST * GMRES_STEPS))
        Y = inverse @ sla.gmres(whole @ inverse, load.ravel(), atol=aim, restart=GMRES_STEPS, maxiter=cycles)[0]
    return Q @ Y.reshape(G.shape) @ adjoint(T)


def _frame(side: SmallSide) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """P and Q with P E Q = I, and P A Q. Of a Hermitian pencil that is diagonal, and given as a vector."""
    if is_hermitian(side.A) and is_hermitian(side.E):
        sign = np.sign(side.E[0, 0].real)
        try:
            values, Q = la.eigh(hermitian_part(side.A), sign * hermitian_part(side.E))
            return sign * adjoint(Q), Q, sign * values
        except la.LinAlgError:  # E is indefinite
            pass
    P = np.linalg.pinv(side.E)
    return P, np.eye(len(P)), P @ side.A
