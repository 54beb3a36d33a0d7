"""The one form in which every reader returns a matrix."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from .diagnostics import BadFile, require_memory

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_matrix


def working_dtype(stored: np.dtype) -> np.dtype:
    if stored.kind not in "biufc":
        raise BadFile(f"holds values of type {stored}, not numbers")
    return np.dtype(np.complex128 if stored.kind == "c" else np.float64)


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """The 2-D shape of an array: a vector is one column."""
    if len(shape) > 2 or min(shape, default=0) < 0:
        raise BadFile(f"holds an array of shape {shape}, not a matrix")
    rows, columns = (*shape, 1, 1)[:2]
    return int(rows), int(columns)


def require_dense_memory(shape: tuple[int, int], itemsize: int, line: int | None = None) -> None:
    require_memory(f"a dense {shape[0]}×{shape[1]} matrix", shape[0] * shape[1] * itemsize, line)


def require_sparse_memory(shape: tuple[int, ...], entries: int, itemsize: int, line: int | None = None) -> None:
    index_size = 4 if max(*shape, entries) < 2**31 else 8
    size = (shape[0] + 1) * index_size + entries * (index_size + itemsize)
    require_memory(f"a sparse {shape[0]}×{shape[1]} matrix with {entries} entries", size, line)


def as_matrix(stored: Any) -> Matrix:
    """A float64 or complex128 array, or a CSR matrix with sorted indices and no duplicates."""
    dtype, shape = working_dtype(stored.dtype), matrix_shape(stored.shape)
    if not scipy.sparse.issparse(stored):
        return np.asarray(stored, dtype=dtype).reshape(shape)
    if hasattr(stored, "check_format"):
        _check_indices(stored)
    require_sparse_memory(shape, stored.nnz, dtype.itemsize)
    # Cast first, or duplicates would be summed in a narrow integer type.
    stored.data = stored.data.astype(dtype, copy=False)
    matrix = scipy.sparse.csr_matrix(stored.reshape(shape))
    matrix.sum_duplicates()
    return matrix


def _check_indices(stored: Any) -> None:
    """SciPy's compiled conversions trust the indices, and crash on wrong ones."""
    try:
        stored.check_format(full_check=True)
    except ValueError as error:
        raise BadFile(f"the sparse matrix has an index out of range ({error})") from None
    if np.any(np.diff(stored.indptr) < 0):
        raise BadFile("the sparse matrix is damaged: its index pointers decrease")
