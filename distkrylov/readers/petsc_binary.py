"""PETSc's binary Mat and Vec files, read without PETSc, whichever build wrote them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import scipy.sparse

from ..backends import Layout
from .diagnostics import BadFile, notice, require_memory, wrong_length
from .matrices import require_dense_memory, require_sparse_memory
from .row_source import PIECE, DenseRows, RowSource, StoredArray

_VEC, _MAT = 1211214, 1211216
_CLASS_IDS = range(1211211, 1211226)
_DENSE_MARK = -1
_REAL, _COMPLEX, _SINGLE = np.dtype(">f8"), np.dtype(">c16"), np.dtype(">f4")
_IN_SINGLE = "in single precision, which is too coarse for a solve: write it from a double-precision build of PETSc"
#: The values that are looked at, and the odds against chance, in bits, that count as proof.
_SAMPLE, _CERTAIN_BITS = 4096, 40
_MOST_LISTED = 6


def index_size(head: bytes) -> int | None:
    """Bytes in an integer of the PETSc object that starts with `head`, or None if none does."""
    return next((size for size in (4, 8) if int.from_bytes(head[:size], "big") in _CLASS_IDS), None)


class _Object(NamedTuple):
    shape: tuple[int, int]
    #: `_DENSE_MARK` if it is dense.
    entries: int
    #: Where it starts, where its values do, and how many it has.
    start: int
    values: int
    length: int

    @property
    def claim(self) -> str:
        size = "×".join(map(str, self.shape))
        return f"a dense {size} matrix" if self.entries < 0 else f"a sparse {size} matrix with {self.entries} entries"


def open_petsc(path: Path, choice: str | None = None) -> RowSource:
    """The first object, or the one that `choice` counts from 1."""
    with path.open("rb") as stream:
        integer = np.dtype(f">i{index_size(stream.read(8))}")
        objects = _contents(stream, integer, path.stat().st_size)
        listing = "; ".join(f"{number}, {item.claim}" for number, (item, _) in enumerate(objects[:_MOST_LISTED], 1))
        if choice and not (choice.isdecimal() and 1 <= int(choice) <= len(objects)):
            raise BadFile(f"has no object {choice}: choose a number from 1 to {len(objects)} ({listing})")
        if len(objects) > 1 and not choice:
            notice(f"the first of {len(objects)} objects is read, and FILE:2 would be the second ({listing})")
        item, scalar = objects[int(choice or 1) - 1]
        _check_precision(StoredArray(item.values, scalar).read(stream, 0, min(item.length, _SAMPLE)))
        if item.entries == _DENSE_MARK:
            return DenseRows(path, item.shape, scalar, item.values)
        return SparseRows(path, item.shape, scalar, integer, item.entries, item.start)


def _header(stream: BinaryIO, start: int, integer: np.dtype) -> _Object:
    integers, width = StoredArray(start, integer), integer.itemsize
    class_id, rows = integers.read(stream, 0, 2).tolist()
    if class_id not in (_VEC, _MAT):
        raise BadFile(f"holds a PETSc object of class {class_id}, which is neither a Mat nor a Vec")
    columns, entries = (1, _DENSE_MARK) if class_id == _VEC else integers.read(stream, 2, 4).tolist()
    if min(rows, columns) < 0 or entries < _DENSE_MARK:
        raise BadFile(f"the PETSc header is damaged: {rows} rows, {columns} columns, {entries} entries")
    if entries == _DENSE_MARK:
        return _Object((rows, columns), entries, start, start + width * (2 if class_id == _VEC else 4), rows * columns)
    return _Object((rows, columns), entries, start, start + width * (4 + rows + entries), entries)


def _contents(stream: BinaryIO, integer: np.dtype, file_size: int) -> list[tuple[_Object, np.dtype]]:
    """No header says what its values are, but only one size of them leads to the next object, or to the end."""

    def class_at(place: int) -> int | None:
        fits = place + integer.itemsize <= file_size
        return int(StoredArray(place, integer).read(stream, 0, 1)[0]) if fits else None

    objects: list[tuple[_Object, np.dtype]] = []
    start = 0
    while not objects or class_at(start) in (_VEC, _MAT):
        item = _header(stream, start, integer)
        ends = {scalar: item.values + item.length * scalar.itemsize for scalar in (_REAL, _COMPLEX, _SINGLE)}
        fitting = [scalar for scalar, end in ends.items() if end == file_size or class_at(end) in _CLASS_IDS]
        if not fitting:
            raise wrong_length(f"{item.claim} (if real, in double precision)", ends[_REAL], file_size)
        scalar = min(fitting, key=ends.__getitem__)
        if scalar == _SINGLE:
            raise BadFile(f"holds values {_IN_SINGLE}")
        objects.append((item, scalar))
        start = ends[scalar]
    if start < file_size:
        notice(f"an object of class {class_at(start)}, which is neither a Mat nor a Vec, and all after it are left out")
    return objects


def _check_precision(values: np.ndarray) -> None:
    """A complex number in single precision is as long as a real one in double, so only the bits can tell."""
    if values.dtype == _COMPLEX:
        notice("its values of 16 bytes are taken as complex in double precision, not as real in quadruple")
        return
    low = np.unique(values.view(">u4")[1::2]).astype(np.int64)
    low = low[low & 0x7FFFFFFF != 0]
    # As an imaginary part, the second half has a moderate exponent. As the end of a double, it has any.
    if np.any(abs((low >> 23 & 0xFF) - 127) > 30):
        return
    # Each such value is a chance of one in four, and each zero bit at its end halves that. A widened float has 29.
    zeros = np.log2(low & -low)
    evidence = np.sum((2 + zeros)[zeros < 29])
    if evidence >= _CERTAIN_BITS:
        raise BadFile(f"holds complex values {_IN_SINGLE}")
    notice("its values of 8 bytes are taken as real in double precision, not as complex in single", evidence > 8)


@dataclass
class SparseRows(RowSource):
    """An AIJ matrix: the header, all row lengths, all column indices, all values."""

    index_dtype: np.dtype
    entries: int
    offset: int

    def __post_init__(self) -> None:
        width = self.index_dtype.itemsize
        self._lengths = StoredArray(self.offset + 4 * width, self.index_dtype)
        self._indices = StoredArray(self.offset + (4 + self.shape[0]) * width, self.index_dtype)
        self._values = StoredArray(self._indices.offset + self.entries * width, self.stored_dtype)

    def own_rows(self, layout: Layout) -> scipy.sparse.csr_matrix:
        """The ranks tell each other their counts, so none reads another's row lengths. Collective."""
        group = layout.group
        with group.together(), self._opened() as stream:
            pointers = self._pointers(stream, self._range(layout.start, layout.stop, axis=0))
        counts = group.allgather(int(pointers[-1]))
        with group.together(), self._opened() as stream:
            self._check_total(sum(counts))
            return self._matrix(stream, sum(counts[: group.rank]), pointers)

    def _rows(self, stream: BinaryIO, rows: range) -> scipy.sparse.csr_matrix:
        pointers = self._all_pointers(stream)[rows.start : rows.stop + 1]
        first = int(pointers[0])
        pointers -= first
        return self._matrix(stream, first, pointers)

    def _pointers(self, stream: BinaryIO, rows: range) -> np.ndarray:
        require_memory(f"the index of {len(rows)} rows", 8 * (len(rows) + 1))
        pointers = np.zeros(len(rows) + 1, np.int64)
        self._lengths.fill(stream, rows.start, pointers[1:])
        if pointers.min() < 0 or pointers.max() > self.entries:
            raise BadFile(f"is damaged: a row length lies outside 0…{self.entries}")
        return np.cumsum(pointers, out=pointers)

    def _all_pointers(self, stream: BinaryIO) -> np.ndarray:
        pointers = self._pointers(stream, range(self.shape[0]))
        self._check_total(int(pointers[-1]))
        return pointers

    def _check_total(self, total: int) -> None:
        if total != self.entries:
            raise BadFile(f"the header gives {self.entries} entries, but the row lengths add up to {total}")

    def _checked(self, indices: np.ndarray) -> np.ndarray:
        for index in (indices.min(), indices.max()) if len(indices) else ():
            if not 0 <= int(index) < self.shape[1]:
                raise BadFile(f"column index {index} is out of range for {self.shape[1]} columns")
        return indices

    def _matrix(self, stream: BinaryIO, first: int, pointers: np.ndarray) -> scipy.sparse.csr_matrix:
        """The rows whose entries start at the `first` in the file."""
        shape, count = (len(pointers) - 1, self.shape[1]), int(pointers[-1])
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
        pointers = self._all_pointers(stream)
        for number, indices in enumerate(self._indices.pieces(stream, 0, self.entries)):
            wanted = np.flatnonzero((self._checked(indices) >= columns.start) & (indices < columns.stop))
            if len(wanted):
                first = number * PIECE
                rows = np.searchsorted(pointers, first + wanted, side="right") - 1
                values = self._values.read(stream, first, first + len(indices))[wanted]
                np.add.at(block, (rows, indices[wanted] - columns.start), values.astype(self.dtype))
        return block
