"""What the restart loop needs of a space, and the polynomial block Krylov space."""

from __future__ import annotations

import numpy as np

from ..backends import Resource
from ..linalg.gram_schmidt import Basis, Extension
from ..linalg.running_sum import Correction
from ..linalg.tall import combine
from ..pencils.feedback import Feedback
from ..pencils.side import Side
from ..runtime.meter import phase
from ..state.budget import Budget


class PolynomialSpace(Resource):
    """Block Arnoldi on M = E⁻¹ A, in a workspace that is allocated once.

    It keeps M V[:, :closed] = V[:, :size] `relation`. The columns from `closed` to `size` are the open
    block, which M has not yet been applied to. It is empty once the space is invariant.
    """

    #: Blocks that the first step needs, and blocks that make a cycle worth its restart.
    least_blocks, useful_blocks = 2, 4
    #: What a step costs beyond its products, in products.
    step_cost = 1.0
    #: Whether its columns go to a library's solver, which takes only packed ones.
    solves = False
    #: Whether it can grow beyond its workspace.
    is_endless = False

    def __init__(self, side: Side, budget: Budget, columns: int, short_recurrence: bool = False) -> None:
        super().__init__(side.backend)
        self.side, self.budget = side, budget
        side.compile()
        self.columns, self.short_recurrence = columns, short_recurrence
        allocate = side.layout.staggered if side.fuses and not self.solves else side.layout.allocate
        self.workspace = allocate(budget.fit(columns, side.layout))
        self.basis = Basis(side.group, self.workspace.array)
        self.closed = self.size = self._previous_width = 0
        self._hessenberg = np.zeros((0, 0), side.backend.dtype)

    def release(self) -> None:
        self.budget.hold(self, 0)
        del self.basis
        self.workspace.free()

    @property
    def width(self) -> int:
        return self.size - self.closed

    @property
    def relation(self) -> np.ndarray:
        return self._hessenberg[: self.size, : self.closed]

    @property
    def caution(self) -> float:
        """The cheap residual norm assumes an orthonormal basis. Without one it was up to half too low."""
        orthonormal = not self.short_recurrence or (self.side.of_A.hermitian and self.side.E is None)
        return 1.0 if orthonormal else 2.0

    @property
    def has_room(self) -> bool:
        return self.basis.spare().shape[1] >= self.width

    def start(self, rows: np.ndarray) -> np.ndarray:
        """Begin a cycle on E⁻¹ `rows`, and return its coordinates in the first block."""
        first = self._load(rows).extend(rows.shape[1])
        self._begin(first)
        return first.remainder

    def step(self) -> None:
        self._advance(window=self.width + self._previous_width if self.short_recurrence else self.size)

    def settle(self) -> None:
        """Catch up on orthogonalisation that was put off, before the relation is used."""

    def expand(self, coefficients: np.ndarray, width: int) -> Correction:
        """V `coefficients`, in place where it fits. The basis is lost."""
        basis, needed = self.basis.columns[:, : len(coefficients)], coefficients.shape[1]
        block = self.side.layout.allocate(needed) if needed > self.basis.columns.shape[1] else None
        columns = block.array if block else self.basis.columns
        with phase("compression"):
            combine([basis], coefficients, columns[:, :needed])
        return Correction(columns, width, block)

    def peek(self, coefficients: np.ndarray) -> np.ndarray | None:
        """V `coefficients` as a new array, or None if the basis is not stored."""
        out = np.empty((len(self.basis.columns), coefficients.shape[1]), self.backend.dtype, order="F")
        combine([self.basis.columns[:, : len(coefficients)]], coefficients, out)
        return out

    def inputs(self) -> np.ndarray | None:
        """V* G for the closed columns. None while the equation is linear."""
        loop = self.side.loop
        return None if not loop or loop.is_held else self._inputs(loop)

    def _inputs(self, loop: Feedback) -> np.ndarray:
        with phase("projected"):
            return loop.inputs(self.basis.columns[:, : self.closed])

    def _advance(self, window: int) -> Extension:
        basis, width = self.basis, self.width

        def produce(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return self.side.multiply_with(*self._newest(width), lambda stages: stages.inner([left], [right]))

        if not self.side.fuses:
            self._multiply_newest(width)
        self._record(step := basis.extend(width, basis.size - window, produce=produce if self.side.fuses else None))
        return step

    def _load(self, rows: np.ndarray) -> Basis:
        self.basis.clear()
        block = self.basis.spare(rows.shape[1])
        block[:] = rows
        self.side.solve_mass(block)
        return self.basis

    def _begin(self, first: Extension) -> None:
        self.closed, self.size, self._previous_width = 0, len(first.remainder), 0
        self._reserve(self.size, fresh=True)

    def _multiply_newest(self, width: int) -> None:
        """Put M times the last columns of the basis after it."""
        block, image = self._newest(width)
        self.side.multiply_closed(block, image)
        self.side.solve_mass(image)

    def _newest(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The last columns of the basis, and the place for their image."""
        basis = self.basis
        self.budget.hold(self, basis.size + width)
        return basis.columns[:, basis.size - width : basis.size], basis.spare(width)

    def _record(self, step: Extension) -> None:
        """The multiplied columns are now closed, and what was new in their product is the open block."""
        (fresh, width), end = step.remainder.shape, self.closed + step.remainder.shape[1]
        self._reserve(end + fresh)
        self._hessenberg[end - len(step.overlap) : end, self.closed : end] = step.overlap
        self._hessenberg[end : end + fresh, self.closed : end] = step.remainder
        self.closed, self.size, self._previous_width = end, end + fresh, width

    def _reserve(self, size: int, fresh: bool = False) -> None:
        # A new array each time, because projections of earlier steps keep views of the old one.
        if fresh or size > len(self._hessenberg):
            known = self._hessenberg[:0, :0] if fresh else self._hessenberg
            self._hessenberg = np.pad(known, (0, size + size // 2 + 64 - len(known)))
