"""A cheap guess at the cost of a sparse factorisation, from the width of the matrix's graph."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..backends.base import Operator
from ..runtime.meter import phase

#: The middle level of a breadth-first search on a mesh is about this much wider than the mean.
PEAK_OVER_MEAN = 2.2


@dataclass(frozen=True)
class Fill:
    """Nested dissection spends its work on the top separator, a dense block of this many rows."""

    rows: int
    separator: float

    @property
    def entries(self) -> float:
        # The levels of the dissection add up to some 16 top blocks, and the leaves to 30 entries a row.
        return min(self.rows**2 / 2, 16 * self.separator**2 + 30 * self.rows)

    @property
    def cheap(self) -> bool:
        """Whether factoring costs less than a few hundred products. 2-D meshes do, large 3-D ones do not."""
        return self.separator**3 <= 2500 * self.rows

    @property
    def cost_in_solves(self) -> float:
        # Factoring is cubic in the separator and a solve quadratic. Overheads bound the ratio on both ends.
        return min(40.0, max(3.0, self.separator / 15))


def estimate_fill(A: Operator, E: Operator | None) -> Fill:
    """Each rank measures the graph of its own rows and extrapolates to the whole. Collective."""
    layout = A.layout
    with phase("setup"):
        rows = A.rows() if E is None else abs(A.rows()) + abs(E.rows())
        whole = layout.local_size == layout.size
        block = rows if whole else rows[:, layout.start : layout.stop]
        reached, levels = _search(block) if layout.local_size > 1 else (0, 1)
        width = max(1.0, PEAK_OVER_MEAN * reached / levels)
        if whole:
            separator = width
        elif reached > layout.local_size / 2:
            separator = width * (layout.size / reached) ** (math.log(width) / math.log(reached))
        else:  # the rows of this rank do not hang together, so all that we know is the cut
            ghosts = np.unique(rows.indices)
            separator = float(np.sum((ghosts < layout.start) | (ghosts >= layout.stop)))
        mean = layout.group.sum([separator * layout.local_size / layout.size])[0]
    return Fill(layout.size, min(float(mean), layout.size))


def _search(block: sp.csr_matrix) -> tuple[int, int]:
    """The nodes and the levels of a breadth-first search from the edge of the graph."""
    from scipy.sparse.csgraph import breadth_first_order

    graph = sp.csr_matrix((np.ones(block.nnz), block.indices, block.indptr), shape=block.shape)
    centre = int(np.argmax(np.diff(graph.indptr)))
    for directed in (True, False):  # following the rows alone is faster, and mostly enough
        edge = breadth_first_order(graph, centre, directed, return_predecessors=False)[-1]
        order, parents = breadth_first_order(graph, edge, directed)
        if len(order) > block.shape[0] / 2:
            break
    node, levels = order[-1], 1
    while (node := parents[node]) >= 0:
        levels += 1
    return len(order), levels
