"""A cheap guess at the cost of a sparse factorisation, from the width of the matrix's graph."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..backends import Layout, Operator
from ..runtime.meter import phase

#: The middle level of a breadth-first search on a mesh is about this much wider than the mean.
PEAK_OVER_MEAN = 2.2
#: A search across ranks costs a message a level, and every rank holds its front. Beyond these it is extrapolated.
MOST_LEVELS, WIDEST_FRONT = 400, 100_000
#: A small matrix gets a level for so many rows, down to a quarter of those, or the search would outlast its solve.
ROWS_PER_LEVEL = 400
#: Bytes for each entry of a Cholesky factor, with the solver's working space. LU has two such factors.
BYTES_PER_ENTRY = 12


@dataclass(frozen=True)
class Fill:
    """Nested dissection spends its work on the top separator, a dense block of this many rows."""

    rows: int
    separator: float
    #: The levels of the search, and the entries of A and of A + shift · E.
    diameter: float
    matrix_entries: float
    shifted_entries: float

    @property
    def entries(self) -> float:
        # The levels of the dissection add up to some 16 top blocks, and the leaves to 30 entries a row.
        # A long and thin graph does better as a band.
        return min(self.rows**2 / 2, 16 * self.separator**2 + 30 * self.rows, (10 + self.separator) * self.rows)

    @property
    def factor_seconds(self) -> float:
        """For one triangle. This and the next are fitted as the times of `methods.forecast` are."""
        return 2e-3 + 5e-8 * self.entries + 6e-11 * self.separator**3

    @property
    def solve_seconds(self) -> float:
        return 1.2e-9 * self.entries

    @property
    def cheap(self) -> bool:
        """Whether factoring costs less than a few hundred products. 2-D meshes do, large 3-D ones do not."""
        return self.separator**3 <= 2500 * self.rows

    @property
    def cost_in_solves(self) -> float:
        # Factoring is cubic in the separator and a solve quadratic. Overheads bound the ratio on both ends.
        return min(40.0, max(3.0, self.separator / 15))


def estimate_fill(A: Operator, E: Operator | None) -> Fill:
    """The same for any order of the rows, and however they are split. Collective."""
    layout = A.layout
    with phase("setup"):
        # A mass matrix mostly has all of A's couplings. A search on both is only needed if one falls apart.
        counts = layout.group.sum([float(M.entries or 0) if M else 0.0 for M in (A, E)])
        if counts.max() > layout.size**2 / 2:  # a search would read all of it, to find two levels
            return Fill(layout.size, layout.size, 2, float(counts[0]), float(counts.max()))
        graph = (E if E and counts[1] >= counts[0] else A).rows()
        reached, levels = _search(graph) if layout.group.size == 1 else _search_together(layout, graph)
        if reached < layout.size / 2 and (E or layout.group.size > 1):
            parts = [M for M in (A, E) if M]
            with A.backend.scope():
                graph = sum(abs(M.rows()) + abs(M.adjoint("").rows()) for M in parts)
            reached, levels = _search(graph) if layout.group.size == 1 else _search_together(layout, graph)
    separator = min(max(1.0, PEAK_OVER_MEAN * reached / levels), layout.size)
    return Fill(layout.size, separator, levels, float(counts[0]), float(counts.max()))


def _search_together(layout: Layout, rows: sp.csr_matrix) -> tuple[float, float]:
    """The same search across the ranks, which pass each other only its front."""
    group, degrees = layout.group, np.diff(rows.indptr)
    own = (int(degrees.max()), -layout.start - int(np.argmax(degrees))) if len(degrees) else (-1, 0)
    start = -max(group.allgather(own))[1]
    most_levels = np.clip(layout.size / ROWS_PER_LEVEL, MOST_LEVELS / 4, MOST_LEVELS)
    for _ in range(2):  # the first search ends at the edge of the graph
        unseen, front, sizes = np.ones(layout.local_size, bool), np.array([start]), [0]
        while len(sizes) <= most_levels and len(front) <= WIDEST_FRONT:
            mine = front[(front >= layout.start) & (front < layout.stop)] - layout.start
            mine = np.unique(mine[unseen[mine]])
            unseen[mine] = False
            ends = degrees[mine].cumsum()  # rows[mine] would take most of a level's time
            near = rows.indices[np.arange(ends[-1:].sum()) + (rows.indptr[mine + 1] - ends).repeat(degrees[mine])]
            own_rows = near - layout.start
            is_far = (own_rows < 0) | (own_rows >= len(unseen))
            near = np.unique(near[is_far | unseen.take(own_rows, mode="clip")] if len(near) else near)
            counts, lasts, fronts = zip(*group.allgather((len(mine), mine[-1:] + layout.start, near)), strict=True)
            if not sum(counts):
                break
            sizes.append(sizes[-1] + sum(counts))
            start, front = int(np.concatenate(lasts)[-1]), np.concatenate(fronts)
        else:
            # The reach grows as a power of the levels, which is the dimension of the mesh.
            levels = len(sizes) - 1
            dimension = max(1.0, math.log(sizes[-1] / sizes[max(levels // 2, 1)]) / math.log(2))
            return layout.size, levels * (layout.size / sizes[-1]) ** (1 / dimension)
    return sizes[-1], len(sizes) - 1


def _search(block: sp.csr_matrix) -> tuple[float, float]:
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
