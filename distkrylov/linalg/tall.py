"""Local kernels on tall column-major arrays. They never communicate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import get_blas_funcs

from ..backends import Layout
from ..kernels.sweep import Pass, team_for
from ..runtime.meter import count_work

EPS = float(np.finfo(float).eps)
#: Rounding moves an eigenvalue of modest condition by up to this share of the norm.
BLUR = 64 * EPS
#: A core's second-level cache.
TILE_BYTES = 1 << 20
#: OpenBLAS's kernel for small matrices serves up to a million multiply-adds, just above their product.
NARROW_TILE, NARROW_ENTRIES = 1024, 800


def adjoint(M: np.ndarray) -> np.ndarray:
    return M.conj().T


def hermitian_part(M: np.ndarray) -> np.ndarray:
    return (M + adjoint(M)) / 2


def count_products(X: np.ndarray, products: int, columns_moved: int) -> None:
    """Record `products` multiply-adds for each row of X, and the columns read or written."""
    count_work((8 if X.dtype.kind == "c" else 2) * len(X) * products, len(X) * X.itemsize * columns_moved)


def inner(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """X* Y."""
    count_products(X, X.shape[1] * Y.shape[1], X.shape[1] + Y.shape[1] * (not np.may_share_memory(X, Y)))
    if not X.size or not Y.size:
        return np.zeros((X.shape[1], Y.shape[1]), np.result_type(X, Y))
    if team := team_for(X, Y):  # the narrower block is the one that is copied
        stages = Pass(team, len(X))
        return stages.inner([X], [Y]).run() if X.shape[1] >= Y.shape[1] else stages.inner([Y], [X]).run().T
    gemm = get_blas_funcs("gemm", (X, Y))
    tiled = len(X) - len(X) % NARROW_TILE
    if X.dtype.kind == "c" or X.shape[1] * Y.shape[1] > NARROW_ENTRIES or tiled < 4 * NARROW_TILE:
        return gemm(1.0, X, Y, trans_a=2)
    # OpenBLAS does not pack the operands of small products, so a batch of tiles measured a third faster.
    left, right = (M[:tiled].T.reshape(M.shape[1], -1, NARROW_TILE) for M in (X, Y))
    return (left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)).sum(axis=0) + X[tiled:].T @ Y[tiled:]


def overlap(blocks: Sequence[np.ndarray], Y: np.ndarray) -> np.ndarray:
    """B* Y, where B is the blocks side by side."""
    return np.vstack([inner(X, Y) for X in blocks or [Y[:, :0]]])


def mirrored(products: np.ndarray) -> np.ndarray:
    """These end in a Hermitian square, of which only the upper triangle is there. It gets the rest, in place."""
    square = products[len(products) - products.shape[1] :]
    np.copyto(square, adjoint(square), where=np.tri(len(square), k=-1, dtype=bool))
    return products


def gram(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """B* B, where B is the blocks side by side."""

    def diagonal(X: np.ndarray) -> np.ndarray:
        if not X.size:
            return inner(X, X)
        count_products(X, X.shape[1] * (X.shape[1] + 1) // 2, X.shape[1])
        return get_blas_funcs("herk" if X.dtype.kind == "c" else "syrk", (X,))(1.0, X, trans=2)

    edges = np.cumsum([0] + [X.shape[1] for X in blocks])
    if edges[-1] and (team := team_for(*blocks)):
        count_products(blocks[0], edges[-1] * (edges[-1] + 1) // 2, edges[-1])
        return mirrored(Pass(team, len(blocks[0])).inner(blocks, blocks, upper=True).run())
    upper = np.zeros((edges[-1], edges[-1]), blocks[0].dtype)
    for j, Y in enumerate(blocks):
        for i, X in enumerate(blocks[: j + 1]):
            upper[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = inner(X, Y) if i < j else diagonal(X)
    return mirrored(upper)


def accumulate(out: np.ndarray, X: np.ndarray, coefficients: np.ndarray) -> None:
    """out += X coefficients, in place."""
    count_products(X, coefficients.size, X.shape[1] + 2 * out.shape[1])
    if X.size and out.size:
        if team := team_for(X, out):
            Pass(team, len(X)).combine([X], coefficients, out, adds=True).run()
        elif not out.flags.f_contiguous:  # BLAS would update a copy
            out += X @ coefficients
        else:
            get_blas_funcs("gemm", (out,))(1.0, X, coefficients, 1.0, out, overwrite_c=True)


def combine(blocks: Sequence[np.ndarray], coefficients: np.ndarray, out: np.ndarray) -> None:
    """out = B coefficients, where B is the blocks side by side. `out` may overlap them.

    Rows go through a cache-sized tile, so that no second copy of a basis is ever needed.
    """
    count_products(out, coefficients.size, sum(coefficients.shape))
    rows, width = out.shape
    if not rows or not width:
        return
    count = sum(X.shape[1] for X in blocks)
    if not count:
        out[:] = 0
        return
    if team := team_for(*blocks, out):
        Pass(team, rows).combine(blocks, coefficients[:count], out).run()
        return
    edges = np.cumsum([0] + [X.shape[1] for X in blocks])
    transposed = np.ascontiguousarray(coefficients.T, out.dtype)
    parts = [(X, transposed[:, a:b]) for X, a, b in zip(blocks, edges, edges[1:], strict=False) if b > a]
    height = min(rows, max(1024, min(8192, TILE_BYTES // (width * out.itemsize))))
    total, term = np.empty((2, width, height), out.dtype)
    for start in range(0, rows, height):
        tile = slice(start, start + height)
        size = min(height, rows - start)
        np.matmul(parts[0][1], parts[0][0][tile].T, out=total[:, :size])
        for X, part in parts[1:]:
            total[:, :size] += np.matmul(part, X[tile].T, out=term[:, :size])
        out[tile] = total[:, :size].T


def inner_with_combination(X: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """[X, Z]* Z for Z = X coefficients, which is never whole."""
    products = np.zeros((sum(coefficients.shape), coefficients.shape[1]), X.dtype)
    for part in np.array_split(X, -(-len(X) * X.itemsize * coefficients.shape[1] // TILE_BYTES) or 1):
        Z = np.empty((len(part), coefficients.shape[1]), X.dtype, order="F")
        if Z.size and (team := team_for(part, Z)):
            count_products(part, 2 * coefficients.size, len(coefficients))
            products += Pass(team, len(part)).combine([part], coefficients, Z).inner([part, Z], [Z]).run()
        else:
            combine([part], coefficients, Z)
            products += overlap([part, Z], Z)
    return products


def combine_and_fold(
    blocks: Sequence[np.ndarray],
    coefficients: np.ndarray,
    X: np.ndarray,
    signs: np.ndarray,
    first_row: int,
    periods: Sequence[int],
) -> np.ndarray:
    """`combine` into X. Returns two rings, one below the other: row i of X, times its sign, is at `first_row` + i."""
    count_products(X, 2 * X.shape[1], 0)
    if X.size and (team := team_for(*blocks, X)):
        count_products(X, coefficients.size, sum(coefficients.shape))
        return Pass(team, len(X)).combine(blocks, coefficients, X).folded(X, signs, first_row, periods)
    combine(blocks, coefficients, X)
    rings = [np.zeros((X.shape[1], period), X.dtype) for period in periods]
    for j, column in enumerate(X.T):
        signed = column * signs
        for ring, period in zip(rings, periods, strict=True):
            whole = len(X) - len(X) % period
            ring[j] = signed[:whole].reshape(-1, period).sum(axis=0)
            ring[j, : len(X) - whole] += signed[whole:]
    return np.hstack([np.roll(ring, first_row, axis=1) for ring in rings]).T


def whitening(G: np.ndarray) -> np.ndarray:
    """Q with Q* G Q = I, on the independent part of the columns whose Gram matrix is G."""
    norms = np.sqrt(G.diagonal().real)
    norms[norms == 0] = 1
    squares, directions = np.linalg.eigh(hermitian_part(G / norms / norms[:, None]))
    # Directions below this keep fewer than five digits in a Gram matrix.
    independent = squares > 1e-11 * squares[-1]
    return directions[:, independent] / np.sqrt(squares[independent]) / norms[:, None]


def row_norms(X: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", X.conj(), X).real)


def sketch(X: np.ndarray, columns: int) -> np.ndarray:
    """At most so many fixed random combinations of X's columns, for which Y Y* is about X X*."""
    if X.shape[1] <= columns:
        return X
    mixture = probe_vector(0, X.shape[1] * columns, seed=9).reshape(-1, columns) * (3 / columns) ** 0.5
    return (mixture.T @ X.T).T


def probe_block(layout: Layout, columns: int, seed: int) -> np.ndarray:
    """This rank's rows of the probe vectors from `seed` on."""
    vectors = [probe_vector(layout.start, layout.stop, seed + j) for j in range(columns)]
    return np.array(vectors, layout.backend.dtype).T


def probe_vector(start: int, stop: int, seed: int) -> np.ndarray:
    """Rows of a fixed pseudo-random vector in [-1, 1), the same however the rows are split.

    Checkpoints identify their equation through these values, so they must never change.
    """
    state = (np.arange(start, stop, dtype=np.uint64) + np.uint64(1 + (seed << 48))) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64's constants
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) * 2.0**-52 - 1.0
