"""Block Arnoldi on a window of the latest blocks, made orthogonal in a sketch.

See D. Palitta, M. Schweitzer and V. Simoncini, arXiv:2311.16019.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..linalg.running_sum import Correction
from ..linalg.small_adi import Frame
from ..linalg.tall import adjoint, combine, inner_with_combination
from ..pencils.feedback import Feedback
from ..pencils.side import Side
from ..runtime.meter import phase
from ..state.budget import Budget
from .sketch import Sketch, Whitening
from .space import PolynomialSpace

#: A basis has lost its rank once it has lost so many digits: one short of where its sketch takes all for rounding.
RANK_DIGITS = 11
#: As a precaution a window grows to so many blocks. On transport, networks and waves, more seldom saved a step.
USUAL_BLOCKS = 8
#: A window of so many entries costs less than the rest of a step.
FREE_ENTRIES = 200_000


class ShortSpace(PolynomialSpace):
    """On a Hermitian operator, a window of two blocks is Lanczos, and needs no sketch.

    On any other, the basis V spans Arnoldi's space but is not orthogonal. The space then answers for V R⁻¹, which is
    never formed, and R tells when the window must widen.
    """

    is_short = True

    def __init__(self, side: Side, budget: Budget, columns: int) -> None:
        super().__init__(side, budget, columns)
        #: The most blocks in the window, and the widths of those that are.
        self._blocks, self._window = 2, list[int]()
        self._sketch: Sketch | None = None

    @property
    def longest(self) -> int:
        """The most columns of a cycle."""
        return self.columns

    @property
    def relation(self) -> np.ndarray:
        return self._whitening.relation if self._sketch and not self.side.group.rank else super().relation

    @property
    def frame(self) -> Frame | None:
        return Frame(super().relation, self._whitening.R) if self._sketch else None

    @property
    def caution(self) -> float:
        return self._sketch.shrinkage(0 if self._is_sharp else self.size) if self._sketch else 1.0

    def start(self, rows: np.ndarray) -> np.ndarray:
        side = self.side
        is_lanczos = side.of_A.hermitian and side.E is None and (not side.loop or side.loop.is_open)
        self._sketch = None if is_lanczos else self._sketch or Sketch(side.layout, self.longest)
        if self._sketch:
            self._sketch.pop()  # the last cycle may have ended between two checks
        coordinates = super().start(rows)
        self._window, self.has_lost_rank, self._is_sharp = [self.size], False, False
        if not self._sketch:
            return coordinates
        self._blocks = max(self._blocks, FREE_ENTRIES // (side.layout.size * max(self.size, 1)))
        self._whitening, self._losses = Whitening(self.backend.dtype), list[tuple[int, float]]()
        self.settle(1.0)
        return side.group.decide(lambda: self._whitening.R @ coordinates)

    def step(self) -> None:
        del self._window[: -self._blocks]
        self._advance(window=sum(self._window))
        self._window.append(self.width)

    def settle(self, steps_left: float) -> None:
        if not self._sketch or (self._losses and self._losses[-1][0] == self.closed):
            return
        relation, width = super().relation, self.width

        def whiten(sketches: np.ndarray) -> float:
            self._whitening.extend(sketches, relation)
            return self._whitening.lost_digits()

        with phase("sketch"):
            digits = self.side.group.reduce(self._sketch.pop(), whiten)
        self._losses.append((self.closed, digits))
        self.has_lost_rank |= digits > RANK_DIGITS
        then, before = next(loss for loss in reversed(self._losses) if loss[0] <= 0.75 * self.closed)
        columns_left = min(steps_left * width, self.longest - self.size)
        at_end = digits + (digits - before) * columns_left / max(self.closed - then, 1)
        if not steps_left and width and self.basis.size == self.size and not self.has_lost_rank:
            self._sharpen()
        # Less than a digit is the sketch's own scatter, and the first steps on a residual lose more than later ones.
        is_telling = digits > 1 and self.closed > USUAL_BLOCKS * width and len(self._window) >= self._blocks
        if is_telling and at_end > RANK_DIGITS and self._blocks < USUAL_BLOCKS:
            self._blocks *= 2

    def widen(self) -> None:
        self._blocks = 4 * max(self._blocks, USUAL_BLOCKS)

    def expand(self, coefficients: np.ndarray, width: int) -> Correction:
        return super().expand(self._unwhitened(coefficients), width)

    def weighted(self, coefficients: np.ndarray) -> np.ndarray:
        return super().weighted(self._unwhitened(coefficients))

    def _inputs(self, loop: Feedback) -> np.ndarray:
        own = self._own_inputs(loop)
        if not self._sketch or self.side.group.rank:
            return own
        return adjoint(self._whitening.coordinates(np.eye(len(own)))) @ own

    def _sharpen(self) -> None:
        """The next cycle would inherit what the sketch has left of this one's span, and take a fifth more products."""
        with phase("orthogonalization"):
            coordinates = self.side.group.decide(self._whitening.open_block)
            products = inner_with_combination(self.basis.columns[:, : self.size], coordinates)
            self.side.group.reduce(products, self._whitening.sharpen)
        self._is_sharp = True

    def _own_inputs(self, loop: Feedback) -> np.ndarray:
        return super()._inputs(loop)

    def _unwhitened(self, coefficients: np.ndarray) -> np.ndarray:
        if not self._sketch:
            return coefficients
        with phase("sketch"):
            return self.side.group.decide(lambda: self._whitening.coordinates(coefficients))

    def _finish(self, blocks: Sequence[np.ndarray], coefficients: np.ndarray, out: np.ndarray) -> None:
        (self._sketch.combine if self._sketch else combine)(blocks, coefficients, out)
