"""What the restart loop needs of a space, and the polynomial block Krylov space."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backends import Block, Resource
from ..linalg.gram_schmidt import Basis, Extension
from ..linalg.running_sum import Correction
from ..linalg.small_adi import Frame
from ..linalg.tall import combine, mirrored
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
    #: Whether it orthogonalises against a window only, and whether it can grow beyond its workspace.
    is_short = is_endless = False
    #: Whether its columns have become dependent, which slows it down.
    has_lost_rank = False

    def __init__(self, side: Side, budget: Budget, columns: int) -> None:
        super().__init__(side.backend)
        self.side, self.budget, self.columns = side, budget, columns
        side.compile()
        self.workspace = self._allocate(columns)
        self.basis = Basis(side.group, self.workspace.array)
        self.closed = self.size = 0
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
    def frame(self) -> Frame | None:
        return None

    @property
    def caution(self) -> float:
        """The cheap residual norm assumes an orthonormal basis. The true one may be this much larger."""
        return 1.0

    @property
    def has_room(self) -> bool:
        return self.basis.spare().shape[1] >= self.width

    def start(self, rows: np.ndarray) -> np.ndarray:
        """Begin a cycle on E⁻¹ `rows`, and return its coordinates in the first block."""
        first = self._load(rows).extend(rows.shape[1], finish=self._finish)
        self._begin(first)
        return first.remainder

    def step(self) -> None:
        self._advance(window=self.size)

    def settle(self, steps_left: float) -> None:
        """Catch up on what was put off, before the relation is used. The cycle should need so many more steps."""

    def widen(self) -> None:
        """The cycle has stalled after the basis lost its rank, so the next must orthogonalise more."""

    def expand(self, coefficients: np.ndarray, width: int) -> Correction:
        """V `coefficients`, in place where it fits. The basis is lost."""
        basis, needed = self.basis.columns[:, : len(coefficients)], coefficients.shape[1]
        block = self.side.layout.allocate(needed) if needed > self.basis.columns.shape[1] else None
        columns = block.array if block else self.basis.columns
        with phase("compression"):
            combine([basis], coefficients, columns[:, :needed])
        return Correction(columns, width, block)

    def weighted(self, coefficients: np.ndarray) -> np.ndarray:
        """This rank's rows of a block with the lengths and angles of E V `coefficients`."""
        out = np.empty((len(self.basis.columns), coefficients.shape[1]), self.backend.dtype, order="F")
        combine([self.basis.columns[:, : len(coefficients)]], coefficients, out)
        return self.side.times_mass(out)

    def inputs(self) -> np.ndarray | None:
        """V* G for the closed columns. None while the equation is linear."""
        loop = self.side.loop
        return None if not loop or loop.is_held else self._inputs(loop)

    def _inputs(self, loop: Feedback) -> np.ndarray:
        with phase("projected"):
            return loop.inputs(self.basis.columns[:, : self.closed])

    def _allocate(self, columns: int) -> Block:
        layout = self.side.layout
        allocate = layout.staggered if self.side.fuses and not self.solves else layout.allocate
        return allocate(self.budget.fit(columns, layout))

    def _advance(self, window: int) -> None:
        basis, width = self.basis, self.width

        def produce(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            upper = self.side.multiply_with(*self._newest(width), lambda stages: stages.inner([left], [right], True))
            return mirrored(upper)

        if not self.side.fuses:
            self._multiply_newest(width)
        first = basis.size - window
        self._record(basis.extend(width, first, produce=produce if self.side.fuses else None, finish=self._finish))

    def _finish(self, blocks: Sequence[np.ndarray], coefficients: np.ndarray, out: np.ndarray) -> None:
        """The combination that makes a new block."""
        combine(blocks, coefficients, out)

    def _load(self, rows: np.ndarray) -> Basis:
        self.basis.clear()
        block = self.basis.spare(rows.shape[1])
        block[:] = rows
        self.side.solve_mass(block)
        return self.basis

    def _begin(self, first: Extension) -> None:
        self.closed, self.size = 0, len(first.remainder)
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
        fresh, end = len(step.remainder), self.closed + step.remainder.shape[1]
        self._reserve(end + fresh)
        self._hessenberg[end - len(step.overlap) : end, self.closed : end] = step.overlap
        self._hessenberg[end : end + fresh, self.closed : end] = step.remainder
        self.closed, self.size = end, end + fresh

    def _reserve(self, size: int, fresh: bool = False) -> None:
        # A new array each time, because projections of earlier steps keep views of the old one.
        if fresh or size > len(self._hessenberg):
            known = self._hessenberg[:0, :0] if fresh else self._hessenberg
            self._hessenberg = np.pad(known, (0, size + size // 2 + 64 - len(known)))
