"""The parts of a graph, such as those of a regulator's plant that A and E do not couple."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..backends import Layout
from ..backends.compiled.product import split_columns
from ..backends.fetch import Fetch
from ..linalg.small_riccati import Cost
from .side import Side


def couplings(side: Side) -> sp.csr_matrix:
    """This rank's rows of the graph of A and E. Collective."""
    with side.backend.scope():
        return sp.csr_matrix(sum(abs(M.rows()) + abs(M.adjoint("").rows()) for M in (side.A, side.E) if M))


def largest_in_parts(layout: Layout, graph: sp.csr_matrix, sizes: np.ndarray) -> np.ndarray:
    """For each own row of a symmetric graph, the largest of each column of `sizes` in the row's part. Collective."""
    from scipy.sparse.csgraph import connected_components

    own, far, ghosts, _ = split_columns(graph, layout.start, layout.stop)
    count, labels = connected_components(own, directed=False) if layout.local_size else (0, np.zeros(0, int))
    largest, fetch = np.zeros((count, sizes.shape[1])), Fetch(layout, ghosts)
    np.maximum.at(largest, labels, sizes)
    while True:  # once for each rank that a part crosses
        before = largest.copy()
        np.maximum.at(largest, np.repeat(labels, np.diff(far.indptr)), fetch(before[labels])[far.indices])
        if not layout.group.sum([float(np.sum(largest > before))])[0]:
            return largest[labels]


def gain_pattern(side: Side, touched: np.ndarray, cost: Cost) -> np.ndarray:
    """The entries of K that are not zero by structure. `touched` says which inputs and outputs each row's part has."""
    from scipy.sparse.csgraph import connected_components

    inputs = abs(cost.weight) + abs(cost.unweighting)
    links = np.block([[inputs, abs(cost.cross).T], [abs(cost.cross), abs(cost.constant)]])
    groups = connected_components(links + side.group.sum(touched.T @ touched) > 0, directed=False)[1]
    return touched @ (groups[:, None] == groups[: len(inputs)]) > 0
