"""A multigrid level whose sweeps and products run in the compiled loops. The back end's own keeps the prolongator."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from ...kernels.relaxation import BACKWARD, FORWARD, PRODUCT, REMAINDER, Relaxation
from ...kernels.team import current
from ..level import Level
from ..operator import Operator
from .product import split_columns


class CompiledLevel(Level):
    def _store(self, pair: Sequence[Operator], rows: list[sp.csr_matrix]) -> None:
        team, layout, mass_values = current(), self.layout, rows[1].data
        assert team
        own, far, self._ghosts, is_far = split_columns(rows[0], layout.start, layout.stop)
        self._halo = layout.backend.halo(layout, self._ghosts) if layout.group.size > 1 else None
        self._own = Relaxation(team, own, mass_values[~is_far] if far.nnz else mass_values)
        self._far_pair = [far, sp.csr_matrix((mass_values[is_far], far.indices, far.indptr), far.shape)]
        #: The rows with entries in other ranks' columns.
        self._border = np.flatnonzero(np.diff(far.indptr))
        self.operator = _Combined(self)

    def _stored(self, index: int) -> Operator:
        return self.backend.matrix(self.layout, self.rows((1 - index, index)))

    def release(self) -> None:
        super().release()
        if self._halo:
            self._halo.free()
        del self._own, self.operator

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
        # A rank's own indices have 32 bits, and those of the whole matrix may need more.
        own = sp.csr_matrix((own.data, np.add(own.indices, layout.start, dtype=np.int64), own.indptr), shape)
        return own + sp.csr_matrix((far.data, self._ghosts[far.indices], far.indptr), shape)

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
