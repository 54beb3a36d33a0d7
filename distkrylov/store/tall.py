"""Column-major arrays in a file that every rank writes and reads its own rows of."""

from __future__ import annotations

import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..backends import Layout
from ..backends.group import Group
from ..errors import InputError, StorageError
from .nfs_cache import await_path, forget_cached

#: Read at a time, which bounds the memory that a checksum takes.
CHUNK_BYTES = 1 << 24


@contextmanager
def writing(group: Group, target: object) -> Iterator[None]:
    """A failure to write, on any rank, becomes a `StorageError` on all."""
    with group.together():
        try:
            yield
        except OSError as error:
            raise StorageError(
                f"cannot write {target}: {error.strerror or error}. What was stored there before is intact"
            ) from None


@dataclass(frozen=True)
class _WideLayout(Layout):
    shape: tuple[int, int]


def wide(layout: Layout, adjoint_rows: np.ndarray) -> tuple[Layout, np.ndarray]:
    """An m×n array of which each rank has some columns. In the file they are like the rows of one long column."""
    height = adjoint_rows.shape[1]
    offsets = tuple(height * offset for offset in layout.offsets)
    return _WideLayout(layout.backend, offsets, (height, layout.size)), adjoint_rows.conj().reshape(-1, 1)


def stored_shape(layout: Layout, rows: np.ndarray) -> tuple[int, int]:
    return layout.shape if isinstance(layout, _WideLayout) else (layout.size, rows.shape[1])


def write_rows(path: Path, target: object, offset: int, layout: Layout, rows: np.ndarray) -> TallFile:
    """Write this rank's rows of the array that starts at `offset`. Collective."""
    group, checksum = layout.group, 0
    # An NFS client widens a write to whole pages, which hold other nodes' rows too, unless it is synchronous.
    flags = os.O_WRONLY | (os.O_DSYNC if np.count_nonzero(np.diff(layout.offsets)) > 1 else 0)
    with writing(group, target):
        if rows.size:
            await_path(path)
            with open(os.open(path, flags), "wb") as file:
                for j in range(rows.shape[1]):
                    column = np.ascontiguousarray(rows[:, j]).view(np.uint8).data
                    file.seek(offset + (j * layout.size + layout.start) * rows.itemsize)
                    file.write(column)
                    checksum = zlib.crc32(column, checksum)
                file.flush()
                os.fsync(file.fileno())
    return TallFile(stored_shape(layout, rows), rows.dtype.str, list(layout.offsets), group.allgather(checksum))


@dataclass(frozen=True)
class TallFile:
    """A .npy file. `checksums[r]` covers the rows `offsets[r]` to `offsets[r + 1]`, as rank r wrote them."""

    shape: tuple[int, int]
    dtype: str
    offsets: list[int]
    checksums: list[int]

    @classmethod
    def write(cls, path: Path, target: object, layout: Layout, rows: np.ndarray) -> TallFile:
        """Collective."""
        group, header = layout.group, _header(stored_shape(layout, rows), rows.dtype.str)
        with writing(group, target):
            if group.rank == 0:
                with open(path, "wb") as file:
                    file.write(header)
                    file.truncate(len(header) + layout.size * rows.shape[1] * rows.itemsize)
                    os.fsync(file.fileno())
        written = write_rows(path, target, len(header), layout, rows)
        written.verify(group, path, target)
        return written

    def verify(self, group: Group, path: Path, target: object, offset: int | None = None) -> None:
        """Each rank reads back the next one's rows, from `offset` or after the header. Collective."""
        with writing(group, target):
            await_path(path)
            with open(path, "rb") as file:
                if group.size > 1:
                    forget_cached(file.fileno())
                try:
                    data = self._check_frame(file) if offset is None else offset
                    self._check_part(file, data, (group.rank + 1) % group.size)
                except ValueError as error:
                    raise OSError(f"the file system has not stored what was written: {error}") from None

    @property
    def frame(self) -> tuple[int, int]:
        """The shape in which the ranks wrote it."""
        rows = self.offsets[-1]
        return rows, self.shape[1] if rows == self.shape[0] else 1

    def read(self, path: Path, layout: Layout, out: np.ndarray) -> None:
        """Verify the whole file, each rank a part, and read this rank's rows into `out`. Collective."""
        group, (size, columns), dtype = layout.group, self.frame, np.dtype(self.dtype)
        with group.together():
            try:
                if group.rank:
                    await_path(path)
                with open(path, "rb") as file:
                    data = self._check_frame(file)
                    for part in range(group.rank, len(self.checksums), group.size):
                        self._check_part(file, data, part)
                    for j in range(columns):
                        file.seek(data + (j * size + layout.start) * dtype.itemsize)
                        column = np.frombuffer(file.read(layout.local_size * dtype.itemsize), dtype)
                        out[:, j] = column
            except (OSError, ValueError) as error:
                raise InputError(f"{path} is damaged: {getattr(error, 'strerror', None) or error}") from None

    def _check_frame(self, file: io.BufferedReader) -> int:
        """Returns where the data start."""
        np.lib.format.read_magic(file)
        if np.lib.format.read_array_header_1_0(file) != (tuple(self.shape), True, np.dtype(self.dtype)):
            raise ValueError("its header is not the one that was written")
        expected = file.tell() + self.shape[0] * self.shape[1] * np.dtype(self.dtype).itemsize
        if (actual := os.fstat(file.fileno()).st_size) != expected:
            raise ValueError(f"it has {actual} bytes instead of {expected}")
        return file.tell()

    def _check_part(self, file: io.BufferedReader, data: int, part: int) -> None:
        itemsize, checksum = np.dtype(self.dtype).itemsize, 0
        first, last = self.offsets[part : part + 2]
        for j in range(self.frame[1]):
            file.seek(data + (j * self.frame[0] + first) * itemsize)
            for left in range((last - first) * itemsize, 0, -CHUNK_BYTES):
                checksum = zlib.crc32(file.read(min(left, CHUNK_BYTES)), checksum)
        if checksum != self.checksums[part]:
            raise ValueError(f"the checksum of rows {first} to {last} is wrong")


def _header(shape: tuple[int, int], dtype: str) -> bytes:
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": dtype, "fortran_order": True, "shape": shape})
    return buffer.getvalue()
