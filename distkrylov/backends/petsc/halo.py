"""The rows of other ranks that a product needs, fetched through PETSc's star forest."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...runtime.meter import phase
from ..layout import Halo, Layout


class PetscHalo(Halo):
    """All columns travel in one message to each neighbour."""

    def __init__(self, layout: Layout, ghosts: np.ndarray, comm: object) -> None:
        super().__init__(layout.backend)
        offsets = np.array(layout.offsets)
        owners = np.searchsorted(offsets, ghosts, "right") - 1
        # The forest's roots are the rows that some rank wants, so first each owner says where it will put them.
        whole = _forest(comm, layout.local_size, owners, ghosts - offsets[owners])
        is_wanted = whole.computeDegree() > 0
        places, found = np.append(np.cumsum(is_wanted) - 1.0, 0.0), np.zeros(len(ghosts) + 1)
        whole.bcastBegin(MPI.DOUBLE, places, found, MPI.REPLACE)
        whole.bcastEnd(MPI.DOUBLE, places, found, MPI.REPLACE)
        whole.destroy()
        self._count, self._wanted = len(ghosts), np.flatnonzero(is_wanted)
        self._forest = _forest(comm, len(self._wanted), owners, found[:-1])
        self._row_types: dict[int, Any] = {1: MPI.DOUBLE}

    def release(self) -> None:
        self._forest.destroy()
        for width, row in self._row_types.items():
            if width > 1:
                row.Free()

    @contextmanager
    def exchanging(self, X: np.ndarray) -> Iterator[np.ndarray]:
        width = X.shape[1]
        if width not in self._row_types:
            self._row_types[width] = MPI.DOUBLE.Create_contiguous(width).Commit()
        # A spare row each, since PETSc tells buffers apart by their addresses.
        sent, received = np.empty((len(self._wanted) + 1, width)), np.empty((self._count + 1, width))
        for column, packed in zip(X.T, sent[:-1].T, strict=True):
            packed[:] = column.take(self._wanted)
        message, ghosts = (self._row_types[width], sent, received, MPI.REPLACE), np.empty((width, self._count)).T
        self._forest.bcastBegin(*message)
        yield ghosts
        with phase("communication"):
            self._forest.bcastEnd(*message)
        ghosts[:] = received[:-1]


def _forest(comm: object, roots: int, owners: np.ndarray, places: np.ndarray) -> Any:
    forest = PETSc.SF().create(comm)
    forest.setGraph(roots, None, np.column_stack([owners, places]).astype(PETSc.IntType).ravel())
    forest.setUp()
    return forest
