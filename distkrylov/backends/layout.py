"""Which rank holds which rows, and the tall blocks that are split so."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from ..kernels.stagger import MOST_GAP, STAGGERED_ROWS, stagger
from .group import Group
from .resource import Resource

if TYPE_CHECKING:
    from .backend import Backend


def diagonal_rows(values: np.ndarray, start: int, size: int) -> sp.csr_matrix:
    """The rows from `start` on of a diagonal matrix. SciPy's `eye` and `diags` would also store those before."""
    own = np.arange(len(values) + 1)
    return sp.csr_matrix((values, start + own[:-1], own), (len(values), size))


def sparse_rows(array: np.ndarray) -> sp.csr_matrix:
    """SciPy's own conversion goes through coordinates, and takes five times as long on a full array."""
    is_stored = array != 0
    columns = np.broadcast_to(np.arange(array.shape[1], dtype=np.int32), array.shape)
    starts = np.append(0, np.count_nonzero(is_stored, axis=1).cumsum())
    return sp.csr_matrix((array[is_stored], columns[is_stored], starts), array.shape)


class Block(Resource):
    """A tall matrix. `array` is a column-major view of this rank's rows, valid until `free`."""

    array: np.ndarray

    def release(self) -> None:
        del self.array

    def hand_over(self) -> Any:
        """The back end's own object, which now belongs to the caller."""
        del self.backend.resources[id(self)]
        return self.array


@dataclass(frozen=True)
class Layout:
    """Rank r holds rows `offsets[r]` up to `offsets[r + 1]`."""

    backend: Backend
    offsets: tuple[int, ...]

    @property
    def group(self) -> Group:
        return self.backend.group

    @property
    def size(self) -> int:
        return self.offsets[-1]

    @property
    def start(self) -> int:
        return self.offsets[self.group.rank]

    @property
    def stop(self) -> int:
        return self.offsets[self.group.rank + 1]

    @property
    def local_size(self) -> int:
        return self.stop - self.start

    def allocate(self, columns: int) -> Block:
        """A block of zeros. Collective."""
        return self.backend.allocate(self, columns)

    def staggered(self, columns: int) -> Block:
        """A block for the compiled loops alone, with gaps between its columns. Collective."""
        fewest = int(np.diff(self.offsets).min())
        if fewest < STAGGERED_ROWS:
            return self.allocate(columns)
        block = self.allocate(columns + -(-columns * MOST_GAP // fewest))
        block.array = stagger(block.array, columns)
        return block

    def block(self, rows: np.ndarray) -> Block:
        """A block with a copy of these local rows. Collective."""
        block = self.allocate(rows.shape[1])
        block.array[:] = rows
        return block

    def diagonal(self, values: np.ndarray | float = 1.0) -> sp.csr_matrix:
        """This rank's rows of a diagonal matrix."""
        return diagonal_rows(values * np.ones(self.local_size), self.start, self.size)

    def doubled(self) -> Layout:
        return Layout(self.backend, tuple(2 * offset for offset in self.offsets))

    def take(self, rows: Any, source: Layout) -> Any:
        """Move local rows, dense or CSR, from another layout into this one. Collective."""
        if source.offsets == self.offsets:
            return rows

        def piece_for(rank: int) -> Any:
            first, last = (max(0, offset - source.start) for offset in self.offsets[rank : rank + 2])
            return rows[first:last]

        pieces = self.group.exchange(piece_for, self._holders(source), source._holders(self))
        pieces = pieces or [rows[:0]]
        return sp.vstack(pieces, format="csr") if sp.issparse(rows) else np.vstack(pieces)

    def _holders(self, other: Layout) -> list[int]:
        """The ranks that hold, in this layout, some of this rank's rows in the other."""
        shared = np.minimum(self.offsets[1:], other.stop) - np.maximum(self.offsets[:-1], other.start)
        return np.flatnonzero(shared > 0).tolist()

    def collect(self, rows: np.ndarray) -> np.ndarray:
        """The whole block on rank 0. Collective."""
        return np.vstack(self.group.fold([rows], add))

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """The whole block on every rank. Collective."""
        whole = np.empty((self.size, rows.shape[1]), rows.dtype, order="F")
        for rank in range(self.group.size):
            whole[self.offsets[rank] : self.offsets[rank + 1]] = self.group.broadcast(rows, rank)
        return whole


class Halo(Resource, ABC):
    """Some rows of other ranks. Collective."""

    @abstractmethod
    def exchanging(self, X: np.ndarray) -> AbstractContextManager[np.ndarray]:
        """Gives an array that holds those rows of X once the `with` block has ended."""
