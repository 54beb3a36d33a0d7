"""A multigrid level whose sweeps and products run in the compiled loops. The back end's own keeps the prolongator."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from ...kernels.relaxation import BACKWARD, FORWARD, PRODUCT, REMAINDER, Relaxation
from ...kernels.team import current
from ..layout import Layout
from ..level import Level, Transfer
from ..operator import Operator
from .product import split_columns


def on_one_pattern(pair: Sequence[sp.csr_matrix], start: int) -> tuple[sp.csr_matrix, np.ndarray]:
    """A with an entry wherever either has one and on the diagonal, and E's values there."""
    A, E = pair
    alike = np.array_equal(A.indptr, E.indptr) and np.array_equal(A.indices, E.indices) and A.has_canonical_format
    if alike and (not A.shape[0] or A.diagonal(start).all()):
        return A, E.data
    # As the real and imaginary part of one matrix, no entry can cancel another.
    union = A + 1j * E
    if A.shape[0] and not union.diagonal(start).all():
        union = union + np.finfo(float).tiny * sp.eye(*A.shape, start, format="csr")
    union.sum_duplicates()
    return sp.csr_matrix((union.data.real.copy(), union.indices, union.indptr), A.shape), union.data.imag.copy()


class CompiledLevel(Level):
    def __init__(self, layout: Layout, pair: Sequence[sp.csr_matrix], transfer: Transfer | None) -> None:
        """`pair` has this rank's rows of A and E."""
        team, (pattern, mass_values) = current(), on_one_pattern(pair, layout.start)
        assert team
        own, far, self._ghosts, is_far = split_columns(pattern, layout.start, layout.stop)
        self._halo = layout.backend.halo(layout, self._ghosts) if layout.group.size > 1 else None
        super().__init__(layout, transfer)
        self._own = Relaxation(team, own, mass_values[~is_far] if far.nnz else mass_values)
        self._far_pair = [far, sp.csr_matrix((mass_values[is_far], far.indices, far.indptr), far.shape)]
        self.outside = [np.asarray(abs(M).sum(axis=1)).ravel() for M in self._far_pair] if far.nnz else (0.0, 0.0)
        #: The rows with entries in other ranks' columns.
        self._border = np.flatnonzero(np.diff(far.indptr))
        self.operator = _Combined(self)

    def release(self) -> None:
        self.operator.free()
        if self._halo:
            self._halo.free()
        del self._own, self.operator
        super().release()

    def diagonals(self) -> list[np.ndarray]:
        return [values[self._own.diagonals] for values in self._own.pair]

    def combine(self, alpha: complex, beta: complex) -> None:
        self._weights = alpha.real, beta.real
        self._own.combine(*self._weights)
        self._far = self._weights[0] * self._far_pair[0][self._border] + beta.real * self._far_pair[1][self._border]

    def sweep(self, B: np.ndarray, X: np.ndarray, forward: bool, damping: float) -> None:
        if self._halo and not forward:
            with self._far_part(X, B := B.copy(order="F"), -1):
                pass
        self._own.run(FORWARD if forward else BACKWARD, X, B, damping)

    def remainder(self, B: np.ndarray, X: np.ndarray, damping: float) -> np.ndarray:
        with self._far_part(X, residual := np.empty_like(X, order="F"), -1):
            self._own.run(REMAINDER, X, residual, damping)
        return residual

    def multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        with self._far_part(X, out, 1):
            self._own.run(PRODUCT, X, out)

    def rows(self, weights: Sequence[float] | None = None) -> sp.csr_matrix:
        """Of this combination of A and E, or of the current one."""
        (alpha, beta), layout, (a, e) = weights or self._weights, self.layout, self._own.pair
        own, far = self._own.matrix(alpha * a + beta * e), alpha * self._far_pair[0] + beta * self._far_pair[1]
        shape = layout.local_size, layout.size
        return sp.csr_matrix((own.data, own.indices + layout.start, own.indptr), shape) + sp.csr_matrix(
            (far.data, self._ghosts[far.indices], far.indptr), shape
        )

    def adjoint(self) -> Level:
        pair = []
        for weights in ((1, 0), (0, 1)):
            with self.backend.matrix(self.layout, self.rows(weights)) as M, M.adjoint("") as adjoint:
                pair.append(adjoint.rows())
        return CompiledLevel(self.layout, pair, self.transfer and self.transfer.copy())

    @contextmanager
    def _far_part(self, X: np.ndarray, out: np.ndarray, sign: int) -> Iterator[None]:
        """Afterwards add what the other ranks' rows of X contribute. They travel meanwhile."""
        if not self._halo:
            yield
            return
        with self._halo.exchanging(X) as ghosts:
            yield
        for column, target in zip(ghosts.T, out.T, strict=True):
            target[self._border] += sign * (self._far @ column)


class _Combined(Operator):
    def __init__(self, level: CompiledLevel) -> None:
        super().__init__(level.layout)
        self._level, self.entries = level, len(level._own.values)

    def release(self) -> None:
        del self._level

    def _multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        self._level.multiply(X, out)

    def rows(self) -> sp.csr_matrix:
        return self._level.rows()

    def adjoint(self, name: str) -> Operator:
        with self.backend.matrix(self.layout, self.rows()) as M:
            return M.adjoint(name)
