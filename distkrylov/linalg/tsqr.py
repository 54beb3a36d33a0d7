"""The triangular factor of a tall distributed matrix."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.linalg import cholesky, get_lapack_funcs

from ..backends.group import Group
from ..kernels.sweep import Pass, team_for
from .tall import EPS, TILE_BYTES, count_products

#: The compiled form is not blocked, so it suits only a triangle that stays in cache.
WIDEST_COMPILED = 250
#: The compiled form squares entries without scaling them, which is safe for columns within this factor of 1.
SAFE_RANGE = 1e100
#: A few hundred ε: above the rounding errors of a Gram matrix, so that its Cholesky factor exists.
GRAM_SHIFT = 1e-13


def tsqr(group: Group, blocks: Sequence[np.ndarray]) -> np.ndarray:
    """The square R of B = Q R, where B is the blocks side by side. Collective; R is whole on rank 0.

    Each rank works down its rows in cache-sized tiles, and a binary tree merges the ranks' factors.
    Q is never formed. This is several times as fast as SLEPc's TSQR, which factors all local rows at once.
    """
    width = sum(X.shape[1] for X in blocks)
    count_products(blocks[0], width * width, width)
    if not width:
        return np.zeros((0, 0), blocks[0].dtype)
    R = _compiled(blocks) if width <= WIDEST_COMPILED else None
    return group.fold(_by_lapack(blocks, width) if R is None else R, _merged)


def shifted_cholesky(G: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The R of a block B from its Gram matrix, and b with ‖B x‖² ≤ ‖R x‖² ≤ ‖B x‖² + ‖b x‖², entry by entry."""
    norms = np.sqrt(G.diagonal().real)
    norms = np.where(norms > 0, norms, norms.max() * EPS or np.finfo(float).tiny ** 0.5)
    scaled = G / norms / norms[:, None]
    lowest = np.linalg.eigvalsh(scaled)[0]
    rounding = max(GRAM_SHIFT, 4 * len(G) * EPS) - 2 * min(lowest, 0.0)
    # Above 1e-6, plain Cholesky QR keeps ten digits of orthogonality.
    return cholesky(scaled + (lowest <= 1e-6) * rounding * np.eye(len(G))) * norms, (2 * rounding) ** 0.5 * norms


def _compiled(blocks: Sequence[np.ndarray]) -> np.ndarray | None:
    if not (team := team_for(*blocks)):
        return None
    R = reduce(_merged, Pass(team, len(blocks[0])).triangles(blocks))
    sizes = abs(R).max(axis=0)
    return R if np.all((sizes > 1 / SAFE_RANGE) & (sizes < SAFE_RANGE)) else None


def _by_lapack(blocks: Sequence[np.ndarray], width: int) -> np.ndarray:
    rows, R = len(blocks[0]), np.zeros((width, width), blocks[0].dtype, order="F")
    height = min(rows, max(4 * width, min(8192, TILE_BYTES // (2 * width * R.itemsize))))
    tile = np.empty((height, width), R.dtype, order="F")
    for start in range(0, rows, max(height, 1)):
        size = min(height, rows - start)
        np.concatenate([X[start : start + size] for X in blocks], axis=1, out=tile[:size])
        R = _merged(R, tile[:size])
    return R


def _merged(triangle: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The triangle of both, one above the other. They may be overwritten."""
    factor = get_lapack_funcs("tpqrt", (triangle, rows))
    return factor(0, min(16, len(triangle)), triangle, rows, overwrite_a=True, overwrite_b=True)[0]
