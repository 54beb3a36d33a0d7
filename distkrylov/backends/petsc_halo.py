"""The rows of other ranks that a product needs, fetched through PETSc's star forest."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..runtime.meter import phase
from .base import Halo, Layout


class PetscHalo(Halo):
    def __init__(self, layout: Layout, ghosts: np.ndarray, comm: object) -> None:
        super().__init__(layout.backend)
        offsets = np.array(layout.offsets)
        owners = np.searchsorted(offsets, ghosts, "right") - 1
        self._count, self._forest = len(ghosts), PETSc.SF().create(comm)
        remote = np.column_stack([owners, ghosts - offsets[owners]]).astype(PETSc.IntType)
        self._forest.setGraph(layout.local_size, None, remote.ravel())
        self._forest.setUp()

    def release(self) -> None:
        self._forest.destroy()

    @contextmanager
    def exchanging(self, X: np.ndarray) -> Iterator[np.ndarray]:
        # PETSc tells exchanges that are under way apart by their addresses, so no column may be empty.
        ghosts = np.empty((self._count + 1, X.shape[1]), order="F")
        pairs = list(zip((X if len(X) else np.empty((1, X.shape[1]), order="F")).T, ghosts.T, strict=True))
        for pair in pairs:
            self._forest.bcastBegin(MPI.DOUBLE, *pair, MPI.REPLACE)
        yield ghosts[:-1]
        with phase("communication"):
            for pair in pairs:
                self._forest.bcastEnd(MPI.DOUBLE, *pair, MPI.REPLACE)
