"""PETSc's binary Mat and Vec files, read without PETSc, whichever build wrote them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.sparse

from .matrices import require_dense_memory, require_sparse_memory
from .refusal import BadFile, require_length
from .row_source import PIECE, DenseRows, RowSource, StoredArray

_VEC, _MAT = 1211214, 1211216
_CLASS_IDS = range(1211211, 1211226)
_DENSE_MARK = -1
_REAL, _COMPLEX = np.dtype(">f8"), np.dtype(">c16")


def index_size(head: bytes) -> int | None:
    """Bytes in an integer of the PETSc object that starts with `head`, or None if none does."""
    return next((size for size in (4, 8) if int.from_bytes(head[:size], "big") in _CLASS_IDS), None)


def open_petsc(path: Path) -> RowSource:
    file_size = path.stat().st_size
    with path.open("rb") as stream:
        width = index_size(stream.read(8))
        integers = StoredArray(0, np.dtype(f">i{width}"))
        width = integers.dtype.itemsize
        class_id, rows = integers.read(stream, 0, 2).tolist()
        if class_id not in (_VEC, _MAT):
            raise BadFile(f"holds a PETSc object of class {class_id}, which is neither a Mat nor a Vec")
        columns, entries = (1, _DENSE_MARK) if class_id == _VEC else integers.read(stream, 2, 4).tolist()
        if min(rows, columns) < 0 or entries < _DENSE_MARK:
            raise BadFile(f"the PETSc header is damaged: {rows} rows, {columns} columns, {entries} entries")
        if entries == _DENSE_MARK:
            offset = width * (2 if class_id == _VEC else 4)
            claim = f"a dense {rows}×{columns} matrix"
            scalar = _scalar_type(stream, claim, offset, rows * columns, file_size)
            return DenseRows(path, (rows, columns), scalar, offset)
        claim = f"a sparse {rows}×{columns} matrix with {entries} entries"
        scalar = _scalar_type(stream, claim, width * (4 + rows + entries), entries, file_size)
        source = SparseRows(path, (rows, columns), scalar, integers.dtype, entries)
        if (total := source.entries_before(stream, rows)) != entries:
            raise BadFile(f"the header gives {entries} entries, but the row lengths add up to {total}")
        return source


def _scalar_type(stream: BinaryIO, claim: str, offset: int, count: int, file_size: int) -> np.dtype:
    """The header does not say whether values are real or complex, but the file's size does."""
    for scalar in (_REAL, _COMPLEX):
        end = offset + count * scalar.itemsize
        if end >= file_size:
            break
        stream.seek(end)
        if index_size(stream.read(8)):
            raise BadFile(f"holds several PETSc objects, the first {claim}: save each to a file of its own")
    kind = "real" if scalar == _REAL else "complex"
    require_length(f"{claim} ({kind}, in double precision)", end, file_size)
    return scalar


@dataclass
class SparseRows(RowSource):
    """An AIJ matrix: the header, all row lengths, all column indices, all values."""

    index_dtype: np.dtype
    entries: int

    def __post_init__(self) -> None:
        width = self.index_dtype.itemsize
        self._lengths = StoredArray(4 * width, self.index_dtype)
        self._indices = StoredArray((4 + self.shape[0]) * width, self.index_dtype)
        self._values = StoredArray(self._indices.offset + self.entries * width, self.stored_dtype)

    def entries_before(self, stream: BinaryIO, row: int) -> int:
        total = 0
        for lengths in self._lengths.pieces(stream, 0, row):
            if lengths.min() < 0 or int(lengths.max()) > self.entries:
                raise BadFile(f"is damaged: a row length lies outside 0…{self.entries}")
            total += int(lengths.sum(dtype=np.int64))
        return total

    def _pointers(self, stream: BinaryIO, rows: range) -> np.ndarray:
        pointers = np.zeros(len(rows) + 1, np.int64)
        self._lengths.fill(stream, rows.start, pointers[1:])
        return np.cumsum(pointers, out=pointers)

    def _checked(self, indices: np.ndarray) -> np.ndarray:
        for index in (indices.min(), indices.max()) if len(indices) else ():
            if not 0 <= int(index) < self.shape[1]:
                raise BadFile(f"column index {index} is out of range for {self.shape[1]} columns")
        return indices

    def _rows(self, stream: BinaryIO, rows: range) -> scipy.sparse.csr_matrix:
        shape = len(rows), self.shape[1]
        require_sparse_memory(shape, self.entries if shape == self.shape else 0, self.dtype.itemsize)
        first = self.entries_before(stream, rows.start)
        pointers = self._pointers(stream, rows)
        count = int(pointers[-1])
        require_sparse_memory(shape, count, self.dtype.itemsize)
        indices = self._indices.fill(stream, first, np.empty(count, self.index_dtype.newbyteorder("=")))
        values = self._values.fill(stream, first, np.empty(count, self.dtype))
        matrix = scipy.sparse.csr_matrix((values, self._checked(indices), pointers), shape=shape)
        matrix.sum_duplicates()
        return matrix

    def _columns(self, stream: BinaryIO, columns: range) -> np.ndarray:
        shape = self.shape[0], len(columns)
        require_dense_memory(shape, self.dtype.itemsize)
        block = np.zeros(shape, self.dtype)
        if not block.size:
            return block
        pointers = self._pointers(stream, range(shape[0]))
        for number, indices in enumerate(self._indices.pieces(stream, 0, self.entries)):
            wanted = np.flatnonzero((self._checked(indices) >= columns.start) & (indices < columns.stop))
            if len(wanted):
                first = number * PIECE
                rows = np.searchsorted(pointers, first + wanted, side="right") - 1
                values = self._values.read(stream, first, first + len(indices))[wanted]
                np.add.at(block, (rows, indices[wanted] - columns.start), values.astype(self.dtype))
        return block
