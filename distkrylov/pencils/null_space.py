"""The null space of a sparse matrix, as a sparse projector.

Zero columns show in a few products. Any other null vector takes a factorisation, and is found for all parts of the
matrix at once: a circuit has one for each group of floating capacitors, and each touches only its own nodes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..backends import Layout, Operator
from ..backends.fetch import Fetch
from ..backends.sums import sparse_product, weighted_sum
from ..linalg.tall import probe_block
from ..linear_solvers.mass import SINGULAR_GROWTH
from ..records import Stats
from .components import largest_in_parts
from .scaling import equilibrium

#: Enough that no row's size is far off by chance.
PROBES = 4
#: Each solve keeps a null vector, and leaves less than 1e-4 of a direction whose singular value is above the second.
SOLVES, NOISE = 3, 100 / SINGULAR_GROWTH
#: Null vectors that overlap fill the projector, so no part may have more.
MOST_IN_A_PART = 32


class TooMany(Exception):
    """Null vectors in one part of the matrix."""


def row_sizes(M: Operator) -> np.ndarray:
    """From products, so that M may be matrix-free. Collective."""
    return abs(M.times(probe_block(M.layout, PROBES, seed=12))).max(axis=1)


@dataclass
class NullRows:
    """A projector P with P M = 0. Each left null vector y* stands in the row of its pivot, where it has a 1."""

    layout: Layout
    #: Which of this rank's rows of M are zero, and which are pivots.
    zero: np.ndarray
    pivots: np.ndarray
    #: P, unless the null vectors are only the zero rows.
    mixing: Operator | None = None

    @cached_property
    def count(self) -> int:
        return int(self.layout.group.sum([float(self.pivots.sum())])[0])

    def times(self, X: np.ndarray) -> np.ndarray:
        return self.mixing.times(X) if self.mixing else np.asfortranarray(self.pivots[:, None] * X)

    def adjoint_times(self, X: np.ndarray) -> np.ndarray:
        if not self.mixing:
            return self.times(X)
        with self.mixing.adjoint("") as adjoint:
            return adjoint.times(X)

    def added(self, E: Operator, A: Operator, weight: float) -> Operator:
        """E + `weight` P A."""
        if not self.mixing:
            return weighted_sum([(1.0, E), (weight * self.pivots, A)])
        with sparse_product(self.mixing, A, NOISE) as rows:
            return weighted_sum([(1.0, E), (weight, rows)])


def zero_rows(M: Operator) -> NullRows:
    """Collective."""
    zero = row_sizes(M) == 0
    return NullRows(M.layout, zero, zero)


def null_rows(M: Operator, stats: Stats) -> NullRows:
    """All of them, for an assembled M. Collective."""
    backend, layout, found = M.backend, M.layout, zero_rows(M)
    doubled, pivots, delta = layout.doubled(), found.zero.copy(), 1 / SINGULAR_GROWTH
    with backend.scope():
        units = equilibrium(M)
        scaled = M.scaled(units.rows, units.columns)
        # [[δ, M], [M*, -δ]] is regular, and δ times its inverse begins with δ² (δ² + M M*)⁻¹, which projects.
        links = sp.kron(scaled.rows(), [[0, 1], [0, 0]]) + sp.kron(scaled.adjoint("").rows(), [[0, 0], [1, 0]])
        links = sp.csr_matrix(links)
        links.eliminate_zeros()
        matrix = backend.matrix(doubled, links + doubled.diagonal(np.tile([delta, -delta], layout.local_size)))
        solver, vectors = backend.factor(matrix, False), backend.matrix(layout, layout.diagonal(0.0))
        stats.factorizations += 1

        def projected(y: np.ndarray) -> np.ndarray:
            for _ in range(SOLVES):
                solver.solve(block := np.asfortranarray(np.kron(y, [[delta], [0]])), out := 0 * block, block[:, :0])
                y = out[::2]
            return y - vectors.times(y)

        for seed in range(MOST_IN_A_PART + 1):
            y = probe_block(layout, 1, seed) * ~found.zero[:, None]
            for least in (NOISE, 0.5):  # what is only nearly null shrinks again in the second pass
                y, pivot_of = _normalised_in_parts(layout, links, projected(y), least)
            is_new = pivot_of == np.arange(layout.start, layout.stop)
            if not layout.group.sum([float(is_new.sum())])[0]:
                break
            pivots |= is_new
            (support,) = np.nonzero(y[:, 0])
            new = sp.csr_matrix((y[support, 0], (support, pivot_of[support])), (len(y), layout.size))
            latest = backend.matrix(layout, new)
            vectors = weighted_sum([(1.0, vectors), (1.0, latest), (-1.0, sparse_product(latest, vectors, 0.0))])
        else:
            raise TooMany
        rows = vectors.scaled(units.rows, 1 / units.rows).adjoint("").rows() + layout.diagonal(1.0 * found.zero)
    return NullRows(layout, found.zero, pivots, backend.matrix(layout, rows)) if seed else found


def _normalised_in_parts(
    layout: Layout, links: sp.csr_matrix, y: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each connected piece of y with a 1 at its pivot, or zero if it is below `least`; and each row's pivot, or -1."""
    doubled, sizes = layout.doubled(), abs(y[:, 0])
    is_live = np.column_stack([sizes > NOISE, np.ones(len(y), bool)]).ravel()
    graph = links.copy()
    graph.data = 1.0 * (np.repeat(is_live, np.diff(links.indptr)) & Fetch(doubled, links.indices)(is_live))
    graph.eliminate_zeros()

    def largest(values: np.ndarray) -> np.ndarray:
        return largest_in_parts(doubled, graph, np.kron(values, [1, 0])[:, None])[::2, 0]

    # The last of the large entries, so that rounding does not choose among equal ones.
    peaks = largest(sizes)
    pivot_of = largest((sizes > 0.7 * peaks) * np.arange(layout.start, layout.stop)).astype(int)
    is_kept = is_live[::2] & (peaks > least)
    ones = np.where(is_kept, Fetch(layout, pivot_of)(y[:, 0]), 1)
    return (is_kept * y[:, 0] / ones)[:, None], np.where(is_kept, pivot_of, -1)
