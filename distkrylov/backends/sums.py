"""Sums of operators whose rows are weighted, and products of sparse ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .fetch import Fetch
from .operator import Operator

#: One weight, or one for each of this rank's rows; and an operator, or None for the identity.
Term = tuple[float | np.ndarray, Operator | None]


def weighted_sum(terms: Sequence[Term]) -> Operator:
    """Assembled if all terms are. The first is not the identity. Collective."""
    first, given = terms[0][1], [M for _, M in terms if M]
    assert first
    backend, layout, ones = first.backend, first.layout, np.ones(first.layout.local_size)
    if not all(M.assembled for M in given):
        return _Sum([(M or backend.identity(layout)).scaled(weights * ones, ones) for weights, M in terms])
    rows = sp.csr_matrix((layout.local_size, layout.size))
    for weights, M in terms:
        part = M.rows() if M else layout.diagonal()
        values = part.data * np.repeat(weights * ones, np.diff(part.indptr))
        rows = rows + sp.csr_matrix((values, part.indices, part.indptr), part.shape)
    total = backend.matrix(layout, rows)
    total.is_movable, total.own_order = all(M.is_movable for M in given), first.own_order
    return total


def sparse_product(left: Operator, right: Operator, cancelled: float) -> Operator:
    """Without the entries that keep only this share of their terms. Collective."""
    rows = left.rows()
    needed, places = np.unique(rows.indices, return_inverse=True)
    rows = sp.csr_matrix((rows.data, places, rows.indptr), (rows.shape[0], len(needed)))
    fetched = Fetch(left.layout, needed)(right.rows())
    product = rows @ fetched
    return left.backend.matrix(left.layout, product.multiply(abs(product) > cancelled * (abs(rows) @ abs(fetched))))


class _Sum(Operator):
    def __init__(self, parts: list[Operator]) -> None:
        super().__init__(parts[0].layout)
        self._parts = parts

    def _multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        out[:] = sum(part.times(X) for part in self._parts)

    def adjoint(self, name: str) -> Operator:
        return _Sum([part.adjoint(name) for part in self._parts])
