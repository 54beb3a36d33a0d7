"""One side of ADI: its residual factor, its buffer of new solution columns, and its current shifted solver."""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np

from ..backends import Block, Resource
from ..linalg.tall import accumulate
from ..pencils.inverse import Inverse, uses_multigrid
from ..pencils.modes import NullWatch
from ..pencils.recycling import Recycler
from ..pencils.side import Side
from ..records import Reason, Stop
from ..runtime.options import Options
from ..state.budget import Budget
from .shifts import RITZ_COLUMNS, Spectrum, recycled_spectrum, ritz_spectrum


class AdiSide(Resource):
    def __init__(
        self, side: Side, budget: Budget, options: Options, rows: np.ndarray, buffer: int, scratch: int
    ) -> None:
        super().__init__(side.backend)
        self.side, self.budget, self.options, self.W, self.room = side, budget, options, rows, scratch
        self.recycler = Recycler(side) if uses_multigrid(side, options) else None
        self.buffer = side.layout.allocate(buffer)
        self.filled = self._used = 0
        self._held, self.watch = ExitStack(), NullWatch(side)
        self._scratch: dict[int, Block] = {}

    def release(self) -> None:
        self.drop_solvers()
        self.empty()
        self.buffer.free()
        self.budget.hold(self, 0)

    def drop_solvers(self) -> None:
        self._held.close()
        self._drop_scratch()
        if not self.side.loop:  # whose stability is still to be tested
            self.side.drop_hierarchy()

    def empty(self) -> None:
        self.filled = 0
        if self.recycler:
            self.recycler.clear()

    def spectrum(self, sizes: np.ndarray) -> Spectrum:
        """A real spectrum needs only a few columns to place the next shift. Any other gains from all that we have."""
        if self.recycler:
            return recycled_spectrum(self.recycler, [self.W], sizes)
        self._used = max(self._used, self.filled)
        recent = slice(max(0, self.filled - max(RITZ_COLUMNS, 2 * self.W.shape[1])), self.filled)
        return ritz_spectrum(
            self.side, [self.buffer.array[:, recent if self.side.hermitian else slice(self._used)]], self.W, sizes
        )

    def set_shift(self, shift: complex) -> None:
        self._held.close()
        self.shift = shift
        self.inverse = self._held.enter_context(Inverse(self.side, self.options, shift))
        if not self.side.loop:
            self.watch.look(self.inverse)
        solver = self.inverse.solver
        self._parts = self.inverse.layout.size // self.side.layout.size
        if self._parts * solver.own_vectors > self.room:
            raise Stop(Reason.MEM_MAX, "mem_max leaves no room for the inner solver: raise it")
        if self._parts not in self._scratch:
            self._drop_scratch()
            self._scratch[self._parts] = self.inverse.layout.allocate(
                self.room // self._parts if solver.least_scratch else 0
            )

    def solve(self, double: bool, allowed: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Put a step's new columns in the buffer. Returns them, and V's coordinates in their blocks.

        A double step also has V₂ = (A + conj(shift) E)⁻¹ W and the same solve with E V, in a real basis.
        """
        width, scratch = self.W.shape[1], self._scratch[self._parts].array
        new = self.buffer.array[:, self.filled : self.filled + (1 + double) * width]
        first, second = new[:, :width], new[:, width:]
        self.inverse.aim(allowed, self.recycler)
        try:
            if self._parts == 2:
                rhs, V = (np.zeros((2 * len(new), width), order="F") for _ in range(2))
                rhs[::2] = self.W
                self.inverse.solve(rhs, V, scratch)
                first[:], second[:] = V[::2], V[1::2] / -self.shift.imag
                return new, np.array([1, -1j * self.shift.imag])
            self.inverse.solve(self.W, first, scratch)
            if double:  # this solve's result is multiplied by about twice the shift
                self.inverse.aim(None if allowed is None else allowed / abs(2 * self.shift), None)
                self.inverse.solve(self.side.times_mass(first), second, scratch)
            return new, np.array([1, 0] if double else [1])
        finally:
            solver = self.inverse.solver
            inner = self._parts * (solver.own_vectors + solver.used_scratch)
            self.budget.hold(self, width + self.filled + new.shape[1] + inner)

    def accept(self, new: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Keep the new columns, and add E `new` `coefficients` to W. Returns E `new`."""
        image = self.side.times_mass(new)
        accumulate(self.W, image, coefficients)
        self.filled += new.shape[1]
        if self.recycler:
            self.recycler.add([self.buffer.array[:, : self.filled]], [new, None, image], self.W)
        return image

    def _drop_scratch(self) -> None:
        while self._scratch:
            self._scratch.popitem()[1].free()
