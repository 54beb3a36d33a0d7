"""An order of the rows in which neighbours in the matrix's graph are near in memory, and mostly on one rank."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..backends import Layout, Operator
from ..backends.fetch import Fetch

#: Fewer rows stay in cache in any order.
LEAST_ROWS = 20_000
#: Runs of so many rows are sampled, at so many places on each rank.
RUN, SAMPLES = 256, 8
#: A run reads about 0.1 cache lines of a vector for each entry on a mesh in good order, and 0.9 in random order.
SCATTERED = 0.4
#: With more of the entries than this in other ranks' columns, as in a second-order form, the halo is the cost.
FAR_SHARE, LEAST_LOCAL_ROWS = 0.25, 4000
#: The search across ranks gives up on a graph that is much wider or longer than a mesh, or falls into many parts.
MOST_PARTS = 8


def is_scattered(graph: Operator) -> bool:
    """Collective."""
    layout = graph.layout
    if layout.size < LEAST_ROWS:
        return False
    rows, counts = graph.rows(), np.zeros(3)
    for first in np.linspace(0, max(layout.local_size - RUN, 0), SAMPLES).astype(int):
        columns = rows.indices[rows.indptr[first] : rows.indptr[min(first + RUN, layout.local_size)]]
        counts += (
            len(columns),
            len(np.unique(columns // 8)),
            np.sum((columns < layout.start) | (columns >= layout.stop)),
        )
    entries, lines, far = layout.group.sum(counts)
    has_room = layout.size >= LEAST_LOCAL_ROWS * layout.group.size
    return bool(lines > SCATTERED * entries or (has_room and far > FAR_SHARE * entries))


def cuthill_mckee(graph: Operator) -> np.ndarray | None:
    """For each of this rank's places in the new order, the row that goes there. None if none is better. Collective."""
    layout = graph.layout
    if layout.group.size == 1:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        return np.ascontiguousarray(reverse_cuthill_mckee(graph.rows(), symmetric_mode=True), np.intp)
    places = _number_by_levels(layout, graph.rows())
    return None if places is None else Fetch(layout, places).send_back(np.arange(layout.start, layout.stop))


def _number_by_levels(layout: Layout, rows: sp.csr_matrix) -> np.ndarray | None:
    """The new place of each own row. The ranks pass each other only the front of the search.

    SciPy's needs the whole graph on one rank, and many builds of PETSc have no partitioner.
    """
    group, degrees, places = layout.group, np.diff(rows.indptr), np.full(layout.local_size, -1)
    numbered, levels_left, widest = 0, 400 + layout.size // 200, 1000 + 8 * layout.size ** (2 / 3)
    for _ in range(MOST_PARTS):
        free = np.flatnonzero((places < 0) & (degrees > 1))
        corner = free[np.argmin(degrees[free])] if len(free) else None
        corners = group.allgather(None if corner is None else (int(degrees[corner]), layout.start + int(corner)))
        if not any(corners):
            break
        front = np.array([min(filter(None, corners))[1]])
        while len(front):
            if len(front) > widest or (levels_left := levels_left - 1) < 0:
                return None
            mine = np.flatnonzero((front >= layout.start) & (front < layout.stop))
            places[front[mine] - layout.start], numbered = numbered + mine, numbered + len(front)
            front = _next_front(layout, rows[front[mine] - layout.start], mine, places)
    rest = np.flatnonzero(places < 0)
    places[rest] = numbered + sum(group.allgather(len(rest))[: group.rank]) + np.arange(len(rest))
    return places


def _next_front(layout: Layout, rows: sp.csr_matrix, parents: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The columns of these rows that have no place yet, in the order of their first parents."""
    # One key sorts by the row, and then by its parent's place in the front.
    keys = np.concatenate(
        layout.group.allgather((rows.indices.astype(np.int64) << 24) + parents.repeat(rows.getnnz(1)))
    )
    keys = keys[(keys >= layout.start << 24) & (keys < layout.stop << 24)]
    keys = np.sort(keys[places[(keys >> 24) - layout.start] < 0])
    keys = np.concatenate(layout.group.allgather(keys[np.diff(keys >> 24, prepend=-1) > 0]))
    return keys[np.argsort(keys & (2**24 - 1), kind="stable")] >> 24
