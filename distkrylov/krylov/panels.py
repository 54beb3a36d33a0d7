"""Block Arnoldi that reads its basis once for a panel of several steps, not twice for each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..linalg.running_sum import Correction
from ..linalg.tall import EPS, adjoint, combine, hermitian_part, inner
from ..pencils.feedback import Feedback
from ..pencils.side import Side
from ..runtime.meter import phase
from ..state.budget import Budget
from .space import PolynomialSpace

#: Columns from which the products with the basis are bound by arithmetic rather than by memory, and the longest panel.
PANEL_COLUMNS, LONGEST_PANEL = 24, 48
#: Columns whose projection keeps less than this of some direction have lost too many digits, and with less than the
#: second their panel should have been shorter. While it keeps the third, they need not be rewritten.
LEAST_FRACTION, GOOD_FRACTION, KEEPING_FRACTION = 1e-3, 2e-2, 0.2
#: A window this close to orthonormal stays so for another panel.
WINDOW_DRIFT = 1e-11
#: Only the speed of convergence and the estimates depend on orthogonality, so this much may be lost.
TOLERATED_LOSS = 1e-7


@dataclass
class _Measure:
    """Of the columns that are not orthonormal yet."""

    #: The inner products of all columns with them, and the least fraction of a direction that a projection would keep.
    products: np.ndarray
    fraction: float
    #: The basis times this would replace them, and this would be its relation. None if too little is kept.
    coefficients: np.ndarray | None = None
    relation: np.ndarray | None = None


class PanelSpace(PolynomialSpace):
    """A step orthogonalises against the last two blocks only, which spans the same space as Arnoldi does.

    `settle` measures the new columns against all others. That gives the triangle T in V = Q T, and the space then
    answers for the orthonormal Q without forming it. Only when T grows ill-conditioned are the columns rewritten.
    """

    def __init__(self, side: Side, budget: Budget, columns: int) -> None:
        super().__init__(side, budget, columns)
        self._panel_columns = PANEL_COLUMNS
        self._pending: _Measure | None = None

    @property
    def relation(self) -> np.ndarray:
        return super().relation if self._pending is None or self._pending.relation is None else self._pending.relation

    def start(self, rows: np.ndarray) -> np.ndarray:
        coordinates = super().start(rows)
        self._loss, self._pending, self._orthonormal = EPS, None, self.size
        # A restart's first steps are where the columns grow dependent fastest.
        self._panel_columns = min(self._panel_columns, PANEL_COLUMNS)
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
            measure = self._measure(self.closed, self.size)
            loss = self._loss / max(measure.fraction, EPS)
            if measure.fraction >= LEAST_FRACTION:
                self._pending = measure
            if measure.fraction < KEEPING_FRACTION or loss > TOLERATED_LOSS or self._window_has_drifted(measure):
                self._rewrite()
        if measure.fraction < LEAST_FRACTION:
            self._repeat_panel()
        longer = min(LONGEST_PANEL if self._pending else PANEL_COLUMNS, self._panel_columns + self.width)
        self._panel_columns = longer if measure.fraction > GOOD_FRACTION else self._panel_columns // 2
        self._mark()

    def expand(self, coefficients: np.ndarray, width: int) -> Correction:
        return super().expand(self._in_stored_columns(coefficients), width)

    def peek(self, coefficients: np.ndarray) -> np.ndarray | None:
        return super().peek(self._in_stored_columns(coefficients))

    def _inputs(self, loop: Feedback) -> np.ndarray:
        stored = super()._inputs(loop)
        return adjoint(self._in_stored_columns(np.eye(self.closed, dtype=stored.dtype))) @ stored

    def _in_stored_columns(self, coefficients: np.ndarray) -> np.ndarray:
        first, size = self._orthonormal, len(coefficients)
        if self._pending is None or self._pending.coefficients is None or size <= first:
            return coefficients
        stored = self._pending.coefficients[:size, : size - first] @ coefficients[first:]
        stored[:first] += coefficients[:first]
        return stored

    def _window_has_drifted(self, measure: _Measure) -> bool:
        """The steps take their window for orthonormal, and amplify what it lacks."""
        window = min(self.width + self._previous_width, measure.products.shape[1])
        corner = measure.products[len(measure.products) - window :, measure.products.shape[1] - window :]
        return not abs(corner - np.eye(window)).max(initial=0) < WINDOW_DRIFT

    def _mark(self) -> None:
        self._settled, self._steps = (self.closed, self.size, self._previous_width), 0

    def _measure(self, closed: int, size: int) -> _Measure:
        """One pass over the basis, for the columns that have come since the last."""
        first, columns, raw = self._orthonormal, self.basis.columns[:, :size], self._hessenberg[:size, :closed]
        earlier = self._pending.products if self._pending else np.zeros((first, 0), columns.dtype)
        known = len(earlier)

        def plan(latest: np.ndarray) -> _Measure:
            products = np.hstack([np.vstack([earlier, adjoint(latest[first:known])]), latest])
            overlap = products[:first]
            projected = hermitian_part(products[first:] - adjoint(overlap) @ overlap)
            fraction = max(np.linalg.eigvalsh(projected)[0], 0.0) ** 0.5 if projected.size else 1.0
            if fraction < LEAST_FRACTION:
                return _Measure(products, fraction)
            return _Measure(products, fraction, *_orthonormalised(raw, overlap, projected))

        return self.side.group.reduce(inner(columns, columns[:, known:]), plan)

    def _rewrite(self, again: bool = True) -> None:
        """Make the columns of the last good measure orthonormal."""
        measure, self._pending = self._pending, None
        if measure is None or measure.coefficients is None or measure.relation is None:
            return
        size, closed = measure.relation.shape
        combine([self.basis.columns[:, :size]], measure.coefficients, self.basis.columns[:, self._orthonormal : size])
        self._hessenberg[:size, :closed] = measure.relation
        if self._loss / measure.fraction <= TOLERATED_LOSS:
            self._loss = self._loss / measure.fraction + EPS / measure.fraction**2
        elif again:
            self._pending = self._measure(closed, size)
            self._rewrite(again=False)
        self._orthonormal = size

    def _repeat_panel(self) -> None:
        """Take its steps again with full orthogonalisation, which can also deflate."""
        self._hessenberg[:, self._settled[0] :] = 0
        self.closed, self.size, self._previous_width = self._settled
        self.basis.trust(self.size)
        for _ in range(self._steps):
            if self.width and self.has_room:
                self._advance(window=self.size)
        self._orthonormal = self.size


def _orthonormalised(relation: np.ndarray, overlap: np.ndarray, projected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last columns of T⁻¹, and T `relation` T⁻¹, for T = [[I, overlap], [0, R]] and R* R = `projected`.

    T is triangular, so the closed columns keep their span.
    """
    first, closed, R = len(overlap), relation.shape[1], adjoint(np.linalg.cholesky(projected))
    inverse = la.get_lapack_funcs("trtri", (R,))(R)[0] if R.size else R
    coefficients = np.vstack([-overlap @ inverse, inverse])
    changed = np.vstack([relation[:first] + overlap @ relation[first:], R @ relation[first:]])
    changed[:, first:] = changed @ coefficients[:closed, : max(closed - first, 0)]
    return coefficients, changed
