"""A block Krylov space that is not stored, but rebuilt in a second pass."""

from __future__ import annotations

import numpy as np

from ..equation import Side
from ..linalg.gram_schmidt import Extension
from ..linalg.running_sum import Correction
from ..linalg.tall import accumulate
from ..meter import phase
from ..state import State
from .space import PolynomialSpace

#: The cycle ends here, since the cost of the projected equation grows with the cube of its size.
MAX_PROJECTED = 1200


class WindowedSpace(PolynomialSpace):
    """Each block is orthogonalised against the two before it: Lanczos, if the operator is Hermitian.

    Otherwise the basis is not orthogonal, but the Arnoldi relation holds, and so does the factored
    residual. The workspace is a panel of at least three blocks, which is reused when it is full.
    """

    least_blocks = useful_blocks = 3
    step_cost = 0.0

    def __init__(self, state: State, side: Side, columns: int) -> None:
        super().__init__(state, side, columns, short_recurrence=side.layout.size > columns // 2)
        self._steps: list[tuple[int, int, list[np.ndarray]]] = []

    @property
    def has_room(self) -> bool:
        return self.closed == 0 or self.size + self.width <= MAX_PROJECTED

    def start(self, rows: np.ndarray) -> np.ndarray:
        self._rows = rows
        return super().start(rows)

    def step(self) -> None:
        self._make_room(self.width, self._previous_width + self.width)
        super().step()

    def peek(self, coefficients: np.ndarray) -> np.ndarray | None:
        return super().peek(coefficients) if self.basis.size == self.size else None

    def expand(self, coefficients: np.ndarray, width: int) -> Correction:
        """The second pass. It repeats the arithmetic of the first exactly, so it needs no reductions."""
        if self.basis.size == self.size:
            return super().expand(coefficients, width)
        block, basis = self.side.layout.allocate(coefficients.shape[1]), self._load(self._rows)
        done = 0

        def retire(count: int) -> None:
            nonlocal done
            part = coefficients[done : done + count]
            with phase("compression"):
                accumulate(block.array, basis.columns[:, : len(part)], part)
            done += count

        for multiplied, window, passes in self._steps:
            if done + basis.size >= len(coefficients):
                break
            if basis.spare().shape[1] < multiplied:
                retire(basis.size - window)
            self._make_room(multiplied, window)
            self._multiply_newest(multiplied)
            with phase("orthogonalization"):
                for applied in passes:
                    basis.apply_pass(applied, first=basis.size - window)
            basis.size += passes[-1].shape[1]
        retire(basis.size)
        return Correction(block.array, width, block)

    def _make_room(self, width: int, window: int) -> None:
        if self.basis.spare().shape[1] < width:
            with phase("orthogonalization"):
                self.basis.forget(self.basis.size - window)

    def _begin(self, first: Extension) -> None:
        super()._begin(first)
        self._steps = [(0, 0, first.passes)]

    def _record(self, step: Extension) -> None:
        self._steps.append((self.width, len(step.overlap), step.passes))
        super()._record(step)
