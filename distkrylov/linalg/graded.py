"""Orthonormal factors for a low-rank matrix whose rows differ by many orders of magnitude."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from ..backends.base import Layout
from ..backends.group import Group
from .compress import LowRank
from .running_sum import ORTHONORMAL
from .symmetry import Form, graded_decomposition, sandwich
from .tall import combine
from .tsqr import tsqr

#: A pass separates about fifteen orders of magnitude, and double precision has six hundred.
MAX_PASSES = 40


def graded_form(layouts: Sequence[Layout], form: Form, factors: Sequence[np.ndarray], values: np.ndarray) -> LowRank:
    """factors diag(values) factors*, with each row as accurate as it came in. Nothing is truncated. Collective."""
    group = layouts[0].group
    blocks = [layout.block(F * np.sqrt(abs(values))) for layout, F in zip(layouts, factors, strict=True)]
    if not len(values):
        return LowRank(blocks, np.zeros((0, 0)))
    triangles = [_orthonormalize(group, block.array) for block in blocks]
    vectors, kept = group.decide(lambda: graded_decomposition(sandwich(triangles, np.diag(np.sign(values))), form))
    for block, rotation in zip(blocks, vectors, strict=True):
        combine([block.array], rotation, block.array)
    return LowRank(blocks, np.diag(kept))


def _orthonormalize(group: Group, G: np.ndarray) -> np.ndarray:
    """Overwrite G = Q T with Q, and return T.

    With pivoting, a pass subtracts from each column at most one times the larger ones. So no row gets errors
    beyond its own size, which an orthogonal transformation from the left could not promise.
    """
    T = np.eye(G.shape[1], dtype=G.dtype)
    for _ in range(MAX_PASSES):
        R = tsqr(group, [G])
        norms, unit, order = group.decide(lambda R=R: _plan_pass(R))  # type: ignore[misc]
        if unit is None:
            break
        combine([G], la.solve_triangular(unit, np.eye(len(unit)))[np.argsort(order)], G)
        T = unit @ T[order]
    G /= np.where(norms > 0, norms, 1.0)
    return norms[:, None] * T


def _plan_pass(R: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    norms = np.array([la.norm(column) for column in R.T])  # BLAS's norm does not underflow
    cosines = R / np.where(norms > 0, norms, 1.0)
    if abs(np.triu(cosines.conj().T @ cosines, 1)).max() < ORTHONORMAL / 10:
        return norms, None, norms
    pivoted, order = la.qr(R, mode="r", pivoting=True)
    diagonal = pivoted.diagonal()
    unit = pivoted / np.where(diagonal == 0, 1.0, diagonal)[:, None]
    np.fill_diagonal(unit, 1.0)
    return norms, unit, order
