"""Block Arnoldi that reads its basis once for a panel of several steps, not twice for each."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ..coefficients.side import Side
from ..linalg.tall import EPS, adjoint, combine, hermitian_part, inner
from ..runtime.meter import phase
from ..state.budget import Budget
from .space import PolynomialSpace

#: Columns from which the products with the basis run at the speed of dgemm rather than of memory.
PANEL_COLUMNS = 24
#: A panel whose projection keeps less than this of some direction has lost too many digits,
#: and one that keeps less than the second should have been shorter.
LEAST_FRACTION, GOOD_FRACTION = 1e-3, 2e-2
#: Only the speed of convergence and the estimates depend on orthogonality, so this much may be lost.
TOLERATED_LOSS = 1e-7


class PanelSpace(PolynomialSpace):
    """A step orthogonalises against the last two blocks only. `settle` then makes the panel orthonormal
    to the whole basis and corrects the relation, so the result is that of full orthogonalisation."""

    def __init__(self, side: Side, budget: Budget, columns: int) -> None:
        super().__init__(side, budget, columns)
        self._panel_columns = PANEL_COLUMNS

    def start(self, rows: np.ndarray) -> np.ndarray:
        coordinates = super().start(rows)
        self._loss = EPS
        self._mark()
        return coordinates

    def step(self) -> None:
        self.basis.trust(self.size)  # what the window loses in a few steps, `settle` restores
        step = self._advance(window=self.width + self._previous_width)
        self._steps += 1
        # After heavy cancellation the window itself is in doubt, and further steps on it could overflow.
        if self.size - self._settled[1] >= self._panel_columns or len(step.passes) > 1:
            self.settle()

    def settle(self) -> None:
        if not self._steps:
            return
        with phase("panels"):
            fraction = self._orthonormalize_panel()
            if fraction >= LEAST_FRACTION and self._loss / fraction > TOLERATED_LOSS:
                self._orthonormalize_panel()
            elif fraction >= LEAST_FRACTION:
                self._loss = self._loss / fraction + EPS / fraction**2
        if fraction < LEAST_FRACTION:
            self._repeat_panel()
        longer = min(PANEL_COLUMNS, self._panel_columns + self.width)
        self._panel_columns = longer if fraction > GOOD_FRACTION else self._panel_columns // 2
        self._mark()

    def _mark(self) -> None:
        self._settled, self._steps = (self.closed, self.size, self._previous_width), 0

    def _orthonormalize_panel(self) -> float:
        """Returns the least fraction of a direction that the projection kept. Too little changes nothing."""
        (closed, first, _), columns = self._settled, self.basis.columns[:, : self.size]
        if first == self.size:
            return 1.0

        def plan(products: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            overlap = products[:first]
            projected = hermitian_part(products[first:] - adjoint(overlap) @ overlap)
            fraction = max(np.linalg.eigvalsh(projected)[0], 0.0) ** 0.5
            if fraction < LEAST_FRACTION:
                return fraction, products[:0], products[:0]
            # The old basis is the new one times T. Triangular, so the closed columns keep their span.
            T = np.eye(self.size, dtype=products.dtype)
            T[:first, first:], T[first:, first:] = overlap, la.cholesky(projected)
            inverse = la.solve_triangular(T, np.eye(self.size))
            return fraction, inverse[:, first:], T @ self.relation @ inverse[: self.closed, closed : self.closed]

        fraction, coefficients, relation = self.side.group.reduce(inner(columns, columns[:, first:]), plan)
        if fraction >= LEAST_FRACTION:
            combine([columns], coefficients, columns[:, first:])
            self.relation[:, closed:] = relation
            self.basis.trust(self.size)
        return fraction

    def _repeat_panel(self) -> None:
        """Take its steps again with full orthogonalisation, which can also deflate."""
        self.relation[:, self._settled[0] :] = 0
        self.closed, self.size, self._previous_width = self._settled
        self.basis.trust(self.size)
        for _ in range(self._steps):
            if self.width and self.has_room:
                self._advance(window=self.size)
