"""Read a range of rows or columns of a binary file, and nothing more."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..backends import Layout
from .diagnostics import BadFile, reading
from .matrices import Matrix, require_dense_memory, working_dtype

# Values converted at a time, which bounds the memory used beside the result.
PIECE = 1 << 18
# Values between two wanted runs from which a seek is cheaper than reading through.
_SEEK_GAP = 512


@dataclass
class RowSource(ABC):
    """A matrix in a file, of which each rank reads its own part. No file stays open."""

    path: Path
    shape: tuple[int, int]
    stored_dtype: np.dtype

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.stored_dtype)

    def own_rows(self, layout: Layout) -> Matrix:
        """Collective."""
        with layout.group.together():
            return self.rows(layout.start, layout.stop)

    def own_adjoint_rows(self, layout: Layout) -> np.ndarray:
        """Collective."""
        with layout.group.together():
            return self.columns(layout.start, layout.stop).conj().T

    def rows(self, start: int, stop: int) -> Matrix:
        with self._opened() as stream:
            return self._rows(stream, self._range(start, stop, axis=0))

    def columns(self, start: int, stop: int) -> np.ndarray:
        with self._opened() as stream:
            return self._columns(stream, self._range(start, stop, axis=1))

    def whole(self) -> Matrix:
        """All rows, for a caller that names the file in errors itself."""
        with self.path.open("rb") as stream:
            return self._rows(stream, range(self.shape[0]))

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        with reading(self.path), self.path.open("rb") as stream:
            yield stream

    def _range(self, start: int, stop: int, axis: int) -> range:
        if not 0 <= start <= stop <= self.shape[axis]:
            what = ("rows", "columns")[axis]
            raise BadFile(f"has {self.shape[axis]} {what}, so the range {start}:{stop} cannot be read")
        # A range holds Python integers, so offsets computed from PETSc's int32 cannot overflow.
        return range(start, stop)

    @abstractmethod
    def _rows(self, stream: BinaryIO, rows: range) -> Matrix: ...

    @abstractmethod
    def _columns(self, stream: BinaryIO, columns: range) -> np.ndarray: ...


@dataclass(frozen=True)
class StoredArray:
    """A flat array that starts `offset` bytes into a file."""

    offset: int
    dtype: np.dtype

    def pieces(self, stream: BinaryIO, start: int, stop: int) -> Iterator[np.ndarray]:
        for first in range(start, stop, PIECE):
            yield self.read(stream, first, min(first + PIECE, stop))

    def read(self, stream: BinaryIO, start: int, stop: int) -> np.ndarray:
        stream.seek(self.offset + start * self.dtype.itemsize)
        size = (stop - start) * self.dtype.itemsize
        content = stream.read(size)
        if len(content) < size:
            raise BadFile("the file ends before the matrix does: it is truncated")
        return np.frombuffer(content, self.dtype)

    def fill(self, stream: BinaryIO, start: int, target: np.ndarray) -> np.ndarray:
        """Convert the values from `start` on into the 1-D `target`."""
        for number, piece in enumerate(self.pieces(stream, start, start + len(target))):
            target[number * PIECE : number * PIECE + len(piece)] = piece
        return target


@dataclass
class DenseRows(RowSource):
    offset: int
    column_major: bool = False

    def _rows(self, stream: BinaryIO, rows: range) -> np.ndarray:
        return self._block(stream, rows, range(self.shape[1]))

    def _columns(self, stream: BinaryIO, columns: range) -> np.ndarray:
        return self._block(stream, range(self.shape[0]), columns)

    def _block(self, stream: BinaryIO, rows: range, columns: range) -> np.ndarray:
        require_dense_memory((len(rows), len(columns)), self.dtype.itemsize)
        if self.column_major:
            return self._runs(stream, columns, rows, self.shape[0]).T
        return self._runs(stream, rows, columns, self.shape[1])

    def _runs(self, stream: BinaryIO, runs: range, part: range, run_length: int) -> np.ndarray:
        """The same `part` of each of `runs`, a run being a stored row or column."""
        values = StoredArray(self.offset, self.stored_dtype)
        block = np.empty((len(runs), len(part)), self.dtype)
        if not block.size:
            return block
        if run_length - len(part) >= _SEEK_GAP or run_length > PIECE:
            for run, target in zip(runs, block, strict=True):
                values.fill(stream, run * run_length + part.start, target)
            return block
        step = PIECE // run_length
        for first in range(0, len(runs), step):
            some = runs[first : first + step]
            piece = values.read(stream, some.start * run_length, some.stop * run_length)
            block[first : first + step] = piece.reshape(-1, run_length)[:, part.start : part.stop]
        return block
