"""An operator's product through the compiled loops, with further stages in the same sweep."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...kernels.library import TILE
from ...kernels.sliced import SlicedMatrix
from ...kernels.sweep import LEAST_ROWS, Pass
from ...kernels.team import current
from ..layout import Layout
from ..operator import Operator, Product

#: Rows of very different lengths fill their slices up with zeros. Beyond this many for each entry CSR is faster.
MOST_PADDING = 3.0


def can_compile(layout: Layout) -> bool:
    """Whether every rank has the loops, and they pay on so many real rows. Collective."""
    team, fits = current(), layout.size >= LEAST_ROWS and layout.backend.dtype.kind != "c"
    return fits and all(layout.group.allgather(bool(team and team.loops)))


def compile_product(operator: Operator) -> None:
    """Give a sparse operator its `product`, where that pays. Collective."""
    layout = operator.layout
    if operator.product or not operator.is_sparse or not can_compile(layout):
        return
    product = SlicedProduct(operator)
    padded, entries = layout.group.sum([float(product.padded_entries), float(operator.entries or 0)])
    if padded > MOST_PADDING * entries:
        product.free()
    else:
        operator.product = product


def split_columns(
    rows: sp.csr_matrix, start: int, stop: int
) -> tuple[sp.csr_matrix, sp.csr_matrix, np.ndarray, np.ndarray]:
    """The entries in a rank's own columns, those in the others, those others' indices, and which entries went there."""
    if stop - start == rows.shape[1]:
        return rows, sp.csr_matrix((rows.shape[0], 0)), np.zeros(0, int), np.zeros(rows.nnz, bool)
    is_far = (rows.indices < start) | (rows.indices >= stop)
    far = np.flatnonzero(is_far)
    ghosts, columns = np.unique(rows.indices[far], return_inverse=True)
    before, near = np.searchsorted(far, rows.indptr), ~is_far
    own = sp.csr_matrix((rows.data[near], rows.indices[near] - start, rows.indptr - before), (stop - start,) * 2)
    return own, sp.csr_matrix((rows.data[far], columns, before), (stop - start, len(ghosts))), ghosts, is_far


class SlicedProduct(Product):
    """Tiles that need nothing from other ranks are done while the halo is on its way. Collective."""

    def __init__(self, operator: Operator) -> None:
        layout, team = operator.layout, current()
        assert team and team.loops
        own, far, ghosts, _ = split_columns(operator.rows(), layout.start, layout.stop)
        self._halo = operator.backend.halo(layout, ghosts) if layout.group.size > 1 else None
        super().__init__(operator.backend)
        self._operator, self._own, self._far = operator, SlicedMatrix(team.loops, own), SlicedMatrix(team.loops, far)
        edges = np.append(far.indptr[:-1:TILE], far.nnz)
        self._marks = (np.diff(edges) > 0).astype(np.uint8)
        self.padded_entries, self.ghosts = self._own.padded_entries + self._far.padded_entries, len(ghosts)
        self.nbytes = self._own.nbytes + int(self._far.nbytes * self._marks.mean() if self._marks.size else 0)

    def release(self) -> None:
        if self._operator.product is self:
            self._operator.product = None
        if self._halo:
            self._halo.free()
        del self._own, self._far

    def run(self, X: np.ndarray, out: np.ndarray, stages: Pass) -> np.ndarray:
        sweep = stages.multiply(self._own, X, out).stages
        if not self._halo:
            return stages.run()
        sweep.marks = self._marks.ctypes.data
        with self._halo.exchanging(X) as ghosts:
            products = stages.run()
        sweep.halo, sweep.ghosts, sweep.wanted = self._far.view, stages.block([ghosts], self.ghosts), 1
        return products + stages.run()
