"""The stabilising solution of H Y + Y H* - Y b b* Y + F = 0, from the Schur form of its Hamiltonian.

SciPy's solver takes the QZ form of a larger pencil, which we measured at five times as long.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .small_solvers import dense_solver
from .tall import EPS, adjoint, hermitian_part

#: The Schur vectors lose as many digits as Y's size is away from the guess. Newton's method makes up for these.
GUESSED_WITHIN = 1e5


@dataclass(frozen=True)
class Cost:
    """The small matrices of a regulator's cost, for a tall factor C and inputs G."""

    #: The states' weight is C `constant` C*, and the cross term is C `cross`.
    constant: np.ndarray
    cross: np.ndarray
    #: That of the inputs: the identity, unless the caller's is singular. The caller's K* is ours times `unweighting`.
    weight: np.ndarray
    unweighting: np.ndarray
    discrete: bool

    @property
    def has_free_inputs(self) -> bool:
        return not np.array_equal(self.weight, np.eye(len(self.weight)))


def over_weight(K: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """K `weight`⁻¹ for a Hermitian weight, whatever the inputs' units. Inputs that it lacks get no gain."""
    roots = np.sqrt(abs(weight).max(axis=1) * (weight.diagonal() == 0) + abs(weight.diagonal()))
    roots[roots == 0] = 1
    return K / roots @ np.linalg.pinv(weight / roots / roots[:, None], EPS, hermitian=True) / roots


def continuous_form(H: np.ndarray, b: np.ndarray, start: np.ndarray, cost: Cost) -> tuple[np.ndarray, ...] | None:
    """H, b, and F as a factor and a core, of the equation at the top with the same Y. None if there is no such.

    The Cayley transform takes discrete time there, with the state x + (H* + I)⁻¹ b u in place of x.
    """
    core, cross, weight, identity = cost.constant, cost.cross, cost.weight, np.eye(len(H))
    try:
        if cost.discrete:
            inverse = np.linalg.inv(H + identity)
            z = adjoint(inverse) @ b
            seen = adjoint(start) @ z
            weight = weight + adjoint(seen) @ (core @ seen - cross) - adjoint(cross) @ seen
            H, b, start, cross = inverse @ (H - identity), 2**0.5 * z, 2**0.5 * inverse @ start, cross - core @ seen
        whitener = adjoint(np.linalg.inv(np.linalg.cholesky(weight)))
    except la.LinAlgError:
        return None
    b, cross = b @ whitener, cross @ whitener
    return H - start @ cross @ adjoint(b), b, start, core - cross @ adjoint(cross)


def stabilising_solution(H: np.ndarray, b: np.ndarray, F: np.ndarray) -> np.ndarray | None:
    """None if there is none. F may be only the leading block of a matrix that is otherwise zero."""
    F, G = np.pad(F, (0, len(H) - len(F))), b @ adjoint(b)
    if not all(np.isfinite(M).all() for M in (H, F, G)):
        return None
    rate, load, gain = (float(abs(M).max()) for M in (H, F, G))
    # Y is about as large as the first if H is stable, and else as the second.
    guesses = [load / (max(rate, (load * gain) ** 0.5) or 1.0) or 1.0, *([rate / gain] if rate and gain else [])]
    for guess in guesses:
        if (Y := _by_schur_vectors(H, G, F, guess)) is not None:
            size = float(abs(Y).max())
            better = _by_schur_vectors(H, G, F, size) if size > GUESSED_WITHIN * guess else None
            return Y if better is None else better
    return None


def newton_step(H: np.ndarray, b: np.ndarray, F: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """A better Y, or this one."""

    def defect(Y: np.ndarray) -> np.ndarray:
        half, gain = H @ Y, Y @ b
        total = half + adjoint(half) - gain @ adjoint(gain)
        total[: len(F), : len(F)] += F
        return total

    with np.errstate(all="ignore"):
        before = defect(Y)
        better = Y + hermitian_part(dense_solver([H - Y @ b @ adjoint(b)])(before))
        return better if abs(defect(better)).max() < abs(before).max() else Y


def _by_schur_vectors(H: np.ndarray, G: np.ndarray, F: np.ndarray, size: float) -> np.ndarray | None:
    k = len(H)
    try:
        _, U, stable = la.schur(np.block([[adjoint(H), -size * G], [-F / size, -H]]), sort="lhp")
        Y = size * np.linalg.solve(adjoint(U[:k, :k]), adjoint(U[k:, :k]))
    except la.LinAlgError:
        return None
    return hermitian_part(Y) if stable == k and abs(Y).max() < size / np.finfo(float).eps else None
