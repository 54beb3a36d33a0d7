"""One side of an equation with its rows and columns in another order."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..backends import Layout, Operator
from ..backends.fetch import Fetch
from .row_order import cuthill_mckee, is_scattered


class Reordering:
    """Each rank keeps its number of rows. Everything is collective."""

    def __init__(self, layout: Layout, origins: np.ndarray) -> None:
        """`origins` has the caller's row for each of this rank's new ones."""
        self.layout, self._fetch = layout, Fetch(layout, origins)

    def block(self, rows: np.ndarray) -> np.ndarray:
        moved = np.empty_like(rows, order="F")
        for column, target in zip(rows.T, moved.T, strict=True):
            target[:] = self._fetch(column)
        return moved

    def undo(self, rows: np.ndarray) -> np.ndarray:
        """Put a block back in the caller's order, in place."""
        for column in rows.T:
            column[:] = self._fetch.send_back(column)
        return rows

    def operator(self, M: Operator) -> Operator:
        layout, rows = self.layout, self._fetch(M.rows())
        places = self._fetch.send_back(np.arange(layout.start, layout.stop, dtype=rows.indices.dtype))
        moved = sp.csr_matrix((rows.data, Fetch(layout, rows.indices)(places), rows.indptr), rows.shape)
        moved.sort_indices()
        return M.backend.matrix(layout, moved)


def better_order(A: Operator, E: Operator | None) -> Reordering | None:
    """For matrices that we have distributed ourselves, where it pays. Collective."""
    matrices, layout = [M for M in (A, E) if M], A.layout
    if not all(M.is_movable and M.is_sparse for M in matrices):
        return None
    if A.own_order:
        origins = A.own_order(layout)
    else:
        graph = matrices[int(np.argmax(layout.group.sum([float(M.entries or 0) for M in matrices])))]
        origins = cuthill_mckee(graph) if is_scattered(graph) else None
    return None if origins is None else Reordering(layout, origins)
