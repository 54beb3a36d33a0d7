"""A projected solution in the basis that is cheapest to expand."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from .symmetry import Truncation, sandwich
from .tall import adjoint

#: The rows of one stair: about a panel of the second pass.
STAIR = 24


def staircase(Y: Truncation, tol: float) -> tuple[list[np.ndarray], np.ndarray, float]:
    """Orthonormal factors whose columns end in zeros, the first ones soonest; their core; and the error, within `tol`.

    Late steps of a Krylov space add only to the few slowest directions, so most entries are zero.
    """
    if min(map(len, Y.vectors)) < 2 * STAIR or not Y.values.size:
        return Y.vectors, np.diag(Y.values), 0.0
    bases = [_stairs(U * Y.values, tol / 2**0.5) for U in Y.vectors]
    turns = [adjoint(basis) @ U for basis, U in zip(bases, Y.vectors, strict=True)]
    errors = [la.norm((U - basis @ turn) * Y.values) for U, basis, turn in zip(Y.vectors, bases, turns, strict=True)]
    return bases, sandwich(turns, np.diag(Y.values)), math.hypot(errors[0], errors[-1])


def _stairs(M: np.ndarray, tol: float) -> np.ndarray:
    """From the bottom up, each stair adds the directions of its rows that those below it lack."""
    starts = range(0, len(M), STAIR)
    unused, columns = np.eye(M.shape[1], dtype=M.dtype), []
    for start in reversed(starts):
        if not unused.size:
            break
        _, values, Vh = la.svd(M[start : start + STAIR] @ unused, lapack_driver="gesvd")
        new = int(np.sum(np.hypot.accumulate(values[::-1]) > tol / len(starts) ** 0.5))
        turned = unused @ adjoint(Vh)
        columns.append(M @ turned[:, :new])
        columns[-1][start + STAIR :], unused = 0, turned[:, new:]
    # Both sides need the same rank. Directions that no stair needed get the fewest rows.
    return np.linalg.qr(np.hstack([np.eye(len(M), unused.shape[1]), *columns[::-1]]))[0]
