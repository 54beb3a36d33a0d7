"""Zero-copy views between NumPy's local rows and PETSc's objects."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..layout import Layout


def local_rows(source: Any) -> np.ndarray:
    """This rank's rows of a dense `Mat` or of a `BV`'s active columns, valid while that lives."""
    if isinstance(source, PETSc.Mat):
        rows, columns = source.getLocalSize()[0], source.getSize()[1]
        return source.getDenseArray() if rows and columns else np.empty((rows, columns), PETSc.ScalarType, "F")
    mat = source.getMat()
    array = local_rows(mat)
    source.restoreMat(mat)
    return array


def dense_frame(layout: Layout, rows: np.ndarray) -> Any:
    """A dense `Mat` on these column-major local rows. Collective."""
    sizes = ((layout.local_size, layout.size), (PETSc.DECIDE, rows.shape[1]))
    return PETSc.Mat().createDense(sizes, array=_memory(rows), comm=layout.backend.comm)  # type: ignore[attr-defined]


def place(frame: Any, rows: np.ndarray) -> Any:
    """Move a frame to other rows of the same shape, without communication. It does not keep them alive."""
    frame.setPreallocationDense(_memory(rows))
    frame.setAttr("__array__", None)
    frame.stateIncrease()
    return frame


def _memory(rows: np.ndarray) -> np.ndarray:
    if not rows.flags.f_contiguous or rows.dtype != PETSc.ScalarType:  # petsc4py would work on a copy
        raise TypeError("a dense Mat needs whole columns of PETSc's scalar type")
    return rows


@contextmanager
def dense_view(layout: Layout, rows: np.ndarray) -> Iterator[Any]:
    frame = dense_frame(layout, rows)
    try:
        yield frame
    finally:
        frame.destroy()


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
