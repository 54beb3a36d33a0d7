"""A real sparse matrix in the slices of c/sweep.h, whose product needs no index for most entries of a mesh."""

from __future__ import annotations

import ctypes

import numpy as np
import scipy.sparse as sp

from .library import SLICE, TILE, Csr, Loops, Sliced


class SlicedMatrix:
    def __init__(self, loops: Loops, matrix: sp.csr_matrix) -> None:
        self.shape = rows, columns = matrix.shape
        parts = zip((matrix.indptr, matrix.indices, matrix.data), (np.int64, np.int32, float), strict=True)
        arrays = [np.ascontiguousarray(array, kind) for array, kind in parts]
        if columns >= 2**31 or (matrix.nnz and not 0 <= arrays[1].min() <= arrays[1].max() < columns):
            raise ValueError("the column indices are out of range")
        csr, slices = Csr(rows, columns, *(array.ctypes.data for array in arrays)), -(-rows // SLICE)
        counts = np.zeros((slices, 3), np.int32)
        loops.count_slots(ctypes.addressof(csr), counts.ctypes.data)
        sizes = counts @ np.array([[1, 1], [1, SLICE], [SLICE, SLICE]], np.int64) + [3, 0]
        ends = np.vstack([[0, 0], np.cumsum(sizes, axis=0)])
        self._starts = np.vstack([ends[: -1 : TILE // SLICE], ends[-1]])
        self._indices, self._values = np.zeros(ends[-1, 0], np.int32), np.zeros(ends[-1, 1])
        loops.fill_slots(ctypes.addressof(csr), counts.ctypes.data, self._indices.ctypes.data, self._values.ctypes.data)
        #: How far before and after a typical row its first and last entries lie.
        sample = np.flatnonzero(np.diff(arrays[0]))[:: max(rows // 256, 1)]
        firsts, lasts = arrays[1][arrays[0][sample]], arrays[1][arrays[0][sample + 1] - 1]
        self.reach = [int(np.median(edge - sample)) if len(sample) else 0 for edge in (firsts, lasts)]
        #: The entries that a product works on, with the zeros that fill the slices up, and the bytes that it reads.
        self.padded_entries, self.nbytes = SLICE * int(counts.sum()), self._indices.nbytes + self._values.nbytes
        #: Valid while this lives.
        self.view = Sliced(*(array.ctypes.data for array in (self._starts, self._indices, self._values)))
