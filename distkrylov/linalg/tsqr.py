"""The triangular factor of a tall distributed matrix."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..backends.group import Group
from .tall import TILE_BYTES, count_products


def tsqr(group: Group, blocks: Sequence[np.ndarray]) -> np.ndarray:
    """The square R of B = Q R, where B is the blocks side by side. Collective; R is whole on rank 0.

    Each rank works down its rows in cache-sized tiles, and a binary tree merges the ranks' factors.
    Q is never formed. This is several times as fast as SLEPc's TSQR, which factors all local rows at once.
    """
    rows, width = len(blocks[0]), sum(X.shape[1] for X in blocks)
    count_products(blocks[0], width * width, width)
    R = np.zeros((width, width), blocks[0].dtype)
    if not width:
        return R
    height = min(rows, max(10 * width, min(8192, TILE_BYTES // (2 * width * R.itemsize))))
    stack = np.empty((width + height, width), R.dtype, order="F")
    for start in range(0, rows, max(height, 1)):
        size = min(height, rows - start)
        stack[:width] = R
        np.concatenate([X[start : start + size] for X in blocks], axis=1, out=stack[width : width + size])
        R = _triangle(stack[: width + size])
    return group.fold(R, lambda upper, lower: _triangle(np.vstack([upper, lower])))


def _triangle(M: np.ndarray) -> np.ndarray:
    width = M.shape[1]
    packed, _, _ = get_lapack_funcs("geqrt", (M,))(min(16, width), M, overwrite_a=True)
    return np.triu(packed[:width])
