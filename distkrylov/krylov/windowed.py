"""A block Krylov space that is not stored, but rebuilt in a second pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..backends import Block
from ..kernels.sweep import team_for
from ..linalg.gram_schmidt import Extension
from ..linalg.running_sum import Correction
from ..linalg.tall import accumulate, adjoint, combine
from ..pencils.feedback import Feedback
from ..pencils.side import Side
from ..runtime.meter import phase
from ..state.budget import Budget
from .short import ShortSpace
from .sketch import Sketch

#: The cycle ends here, since the cost of the projected equation grows with the cube of its size.
MAX_PROJECTED = 1200


class WindowedSpace(ShortSpace):
    """The workspace holds the window and a panel, which is reused when it is full. It grows with the window."""

    least_blocks = useful_blocks = 3
    step_cost, is_endless = 0.0, True

    def __init__(self, side: Side, budget: Budget, columns: int, archive_columns: int = 0) -> None:
        """Up to `archive_columns` retired columns are kept. If that is all of them, no second pass is needed."""
        super().__init__(side, budget, columns)
        if 2 * side.layout.size <= columns:  # the whole space fits
            self._blocks = columns
        self._steps: list[tuple[int, int, list[np.ndarray]]] = []
        self._archive_columns = archive_columns
        self._archive: list[Block] = []
        #: The residual's norm is that of E V, which will be gone by then.
        self._mass_sketch = Sketch(side.layout, MAX_PROJECTED) if side.E else None

    def release(self) -> None:
        self._drop_archive()
        super().release()

    @property
    def longest(self) -> int:
        return max(MAX_PROJECTED, self.columns)

    @property
    def has_room(self) -> bool:
        # Lanczos still gains beyond the number of rows; a basis that is not orthogonal only degenerates.
        limit = min(self.longest, 2 * self.side.layout.size) if self._sketch else self.longest
        return self.closed == 0 or self.size + self.width <= limit

    def start(self, rows: np.ndarray) -> np.ndarray:
        self._rows, self._seen, self._weighted = rows, list[np.ndarray](), list[np.ndarray]()
        self._drop_archive()
        return super().start(rows)

    def step(self) -> None:
        self._fit_window()
        self._make_room(self.width, sum(self._window), self._keep)
        if self.side.loop:  # the columns will be gone when the projection wants this
            self._seen.append(self.side.loop.seen(self._newest(self.width)[0]))
        super().step()

    def weighted(self, coefficients: np.ndarray) -> np.ndarray:
        if self.basis.size == self.size:
            return super().weighted(coefficients)
        if not self._mass_sketch:  # the other side has the mass matrix
            return coefficients[: 0 if self.side.group.rank else None]
        rows = np.hstack(self._weighted)[:, : len(coefficients)] @ self._unwhitened(coefficients)
        return self.side.group.sum(rows)[: 0 if self.side.group.rank else None]

    def expand(self, coefficients: np.ndarray, width: int) -> Correction:
        if self.basis.size == self.size:
            return super().expand(coefficients, width)
        coefficients, block = self._unwhitened(coefficients), self.side.layout.allocate(coefficients.shape[1])
        if self._archive:
            done = 0
            for panel in (*(kept.array for kept in self._archive), self.basis.columns[:, : self.basis.size]):
                _add_panel(block.array, panel, coefficients, done)
                done += panel.shape[1]
            self._drop_archive()
        else:
            self._second_pass(coefficients, block)
        return Correction(block.array, width, block)

    def _own_inputs(self, loop: Feedback) -> np.ndarray:
        return adjoint(np.hstack(self._seen)) @ loop.whitener

    def _finish(self, blocks: Sequence[np.ndarray], coefficients: np.ndarray, out: np.ndarray) -> None:
        super()._finish(blocks, coefficients, out)
        if self._mass_sketch:
            image = self.side.times_mass(out)
            self._mass_sketch.combine([image], np.eye(image.shape[1]), image)
            self._weighted.append(self._mass_sketch.pop())

    def _fit_window(self) -> None:
        """Make room for the window and as many columns again, or narrow it to what the budget has."""
        most, present = self.budget.fit(self.budget.share, self.side.layout), self.basis.columns.shape[1]
        while len(self._window) > self._blocks or (len(self._window) > 2 and sum(self._window) + self.width > most):
            del self._window[0]
        if len(self._window) > 2 and present < min(most, 1.5 * sum(self._window) + self.width):
            self._drop_archive()
            self._archive_columns, old = 0, self.workspace
            self.workspace = self._allocate(min(most, 2 * present))
            self.workspace.array[:, : self.basis.size] = old.array[:, : self.basis.size]
            self.basis.columns = self.workspace.array
            old.free()

    def _second_pass(self, coefficients: np.ndarray, block: Block) -> None:
        """It repeats the arithmetic of the first exactly, so it needs no reductions."""
        basis = self._load(self._rows)
        done = 0

        def retire(count: int) -> None:
            nonlocal done
            _add_panel(block.array, basis.columns[:, :count], coefficients, done)
            done += count

        for multiplied, window, passes in self._steps:
            if done + basis.size >= len(coefficients):
                break
            self._make_room(multiplied, window, retire)
            self._repeat(multiplied, window, passes)
            basis.size += passes[-1].shape[1]
        retire(basis.size)

    def _repeat(self, width: int, window: int, passes: list[np.ndarray]) -> None:
        basis, first = self.basis, self.basis.size - window
        source, target = basis.columns[:, first : basis.size + width], basis.spare(passes[0].shape[1])
        if width and self.side.fuses and passes[0].size and team_for(source, target):  # as `combine` chose before
            self.side.multiply_with(*self._newest(width), lambda stages: stages.combine([source], passes[0], target))
            passes = passes[1:]
        else:
            self._multiply_newest(width)
        with phase("orthogonalization"):
            for applied in passes:
                basis.apply_pass(applied, first)

    def _keep(self, count: int) -> None:
        retired = self.size - self.basis.size + count
        if retired > self._archive_columns:
            self._drop_archive()
        else:
            self._archive.append(self.side.layout.block(self.basis.columns[:, :count]))
            self.budget.hold((self, "archive"), retired)

    def _drop_archive(self) -> None:
        while self._archive:
            self._archive.pop().free()
        self.budget.hold((self, "archive"), 0)

    def _make_room(self, width: int, window: int, retire: Callable[[int], None]) -> None:
        if self.basis.spare().shape[1] < width:
            retire(self.basis.size - window)
            with phase("orthogonalization"):
                self.basis.forget(self.basis.size - window)

    def _begin(self, first: Extension) -> None:
        super()._begin(first)
        self._steps = [(0, 0, first.passes)]

    def _record(self, step: Extension) -> None:
        self._steps.append((self.width, len(step.overlap), step.passes))
        super()._record(step)


def _add_panel(out: np.ndarray, panel: np.ndarray, coefficients: np.ndarray, first: int) -> None:
    """Add the part of V `coefficients` that comes from these columns of V, which start at `first`."""
    part = coefficients[first : first + panel.shape[1]]
    with phase("compression"):
        if first:  # the later steps matter only to the last columns of a staircase
            start = int(np.argmax(part.any(axis=0))) if part.size else 0
            accumulate(out[:, start:], panel[:, : len(part)], part[:, start:])
        else:  # reading fresh memory before writing it would fault twice
            combine([panel[:, : len(part)]], part, out)
