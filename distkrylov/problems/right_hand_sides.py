"""Right-hand sides that are the same however the rows are split."""

from __future__ import annotations

import numpy as np

#: Numbers drawn at a time, which bounds the memory that skipping takes.
SKIP_CHUNK = 1 << 18


def random_rows(seed: int, count: int, size: int, width: int, start: int, stop: int) -> list[np.ndarray]:
    """Rows of `numpy.random.default_rng(seed).standard_normal((count, size, width))`.

    The stream cannot jump, so a rank draws and discards what lies before its rows.
    In return anyone can rebuild the equation with one line of NumPy.
    """
    generator, blocks = np.random.default_rng(seed), []
    for index in range(count):
        skipped = width * (start if index == 0 else size - (stop - start))
        for left in range(skipped, 0, -SKIP_CHUNK):
            generator.standard_normal(min(left, SKIP_CHUNK))
        blocks.append(np.asfortranarray(generator.standard_normal((stop - start, width))))
    return blocks


def kernel_rows(n: int, width: int, start: int, stop: int) -> np.ndarray:
    """Rows of C, where C C* is the dominant part of exp(‖x‖₂) on the grid of [-1, 1]⁴, with |λ| for λ.

    The kernel is indefinite, hence the moduli. It depends on each pair of coordinates only through
    their radius, so its eigenvectors come from a matrix over the distinct radii.
    """
    squares = (2 * np.arange(n) - (n - 1)) ** 2  # whole numbers, so that equal radii compare equal
    half, repeats = np.unique(squares, return_counts=True)
    radii, where = np.unique(half[:, None] + half, return_inverse=True)
    weights = np.sqrt(np.bincount(where.ravel(), np.outer(repeats, repeats).ravel()))
    scaled = radii / max(n - 1, 1) ** 2

    def kernel(rows: slice) -> np.ndarray:
        return weights[rows, None] * np.exp(np.sqrt(scaled[rows, None] + scaled)) * weights

    def times_kernel(X: np.ndarray) -> np.ndarray:
        return np.vstack([kernel(slice(i, i + 256)) @ X for i in range(0, len(radii), 256)])

    # The spectrum falls so fast that columns at graded radii span the leading eigenvectors.
    graded = np.unique(np.geomspace(1, len(radii), 6 * width).astype(int) - 1)
    sample = np.vstack([kernel(slice(i, i + 1)) for i in graded]).T
    basis = np.eye(len(radii)) if len(radii) <= 6 * width else np.linalg.qr(sample)[0]
    values, vectors = np.linalg.eigh(basis.T @ times_kernel(basis))
    leading = np.argsort(-abs(values))[:width]
    factor = basis @ vectors[:, leading] * np.sqrt(abs(values[leading])) / weights[:, None]
    factor *= np.where(factor[0] < 0, -1, 1)
    rows = np.arange(start, stop)
    return np.asfortranarray(factor[np.searchsorted(radii, squares[rows // n] + squares[rows % n])])
