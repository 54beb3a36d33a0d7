"""A X E* + E X A* + C S C* = 0."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ..errors import InputError
from .sylvester import Sylvester

#: An S that was computed is Hermitian only to some thousand rounding errors.
SKEW_PART = 1e-12


class Lyapunov(Sylvester):
    """The Sylvester equation whose two sides are the same, so its formulas hold with one side for both."""

    name, hermitian = "lyapunov", True
    singular_advice = (
        "the equation is singular, or too close to it for double precision, and has no solution: the right-hand side "
        "drives a mode of A that is on the imaginary axis, such as an integrator, or is mirrored in it. "
        "Damp that mode, or take its part out of the right-hand side"
    )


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
