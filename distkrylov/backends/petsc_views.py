"""Zero-copy views between NumPy's local rows and PETSc's objects."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from .base import Layout


def local_rows(source: Any) -> np.ndarray:
    """This rank's rows of a dense `Mat` or of a `BV`'s active columns, valid while that lives."""
    if isinstance(source, PETSc.Mat):
        rows, columns = source.getLocalSize()[0], source.getSize()[1]
        return source.getDenseArray() if rows and columns else np.empty((rows, columns), PETSc.ScalarType, "F")
    mat = source.getMat()
    array = local_rows(mat)
    source.restoreMat(mat)
    return array


@contextmanager
def dense_view(layout: Layout, rows: np.ndarray) -> Iterator[Any]:
    """A dense `Mat` on these column-major local rows. Collective."""
    sizes = ((layout.local_size, layout.size), (PETSc.DECIDE, rows.shape[1]))
    # Every rank must pass memory, or PETSc takes different paths on them.
    memory = rows if rows.size else np.empty(1, rows.dtype)[:0]
    mat = PETSc.Mat().createDense(sizes, array=memory, comm=layout.backend.comm)  # type: ignore[attr-defined]
    try:
        yield mat
    finally:
        mat.destroy()


def column_pairs(vectors: tuple[Any, Any], X: np.ndarray, out: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """The two vectors, placed on each column of X and of `out` in turn."""
    x, y = vectors
    for j in range(X.shape[1]):
        x.placeArray(X[:, j])
        y.placeArray(out[:, j])
        try:
            yield x, y
        finally:
            x.resetArray()
            y.resetArray()
