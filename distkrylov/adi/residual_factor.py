"""One side of ADI: its factor W of the residual, and the solves that shrink it."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..linalg.tall import accumulate, sketch
from ..linear_solvers.inner_solver import Effort
from ..pencils.inverse import Inverse
from ..pencils.side import Side
from ..runtime.options import Options
from .recycling import Recycler
from .spectrum import MOST_RECENT, Spectrum, recycled_spectrum, ritz_spectrum

#: The shifts for a wider W are those for a few random combinations of its columns, which have about the same part
#: along each mode. Up to this width the Ritz values cost less than a step.
WIDEST, COMBINATIONS = 25, 8


@dataclass
class Step:
    """The new columns N of one side, as one block or the two of a double step."""

    new: np.ndarray
    #: Each column has the coordinates of one step's V in those blocks.
    solves: np.ndarray
    gammas: np.ndarray
    real: bool
    #: E N, of the open loop.
    image: np.ndarray = field(init=False)

    @property
    def width(self) -> int:
        return self.new.shape[1] // len(self.gammas)

    @property
    def update(self) -> np.ndarray:
        """What W gains, in the blocks of E N."""
        return self._cast(-self.solves @ self.gammas)

    def core(self, right: Step) -> np.ndarray:
        """What X gains, in the blocks of N and of the `right` side's."""
        return self._cast(-(self.solves * self.gammas) @ right.solves.conj().T)

    def _cast(self, M: np.ndarray) -> np.ndarray:
        return M.real if self.real else M


class ResidualFactor:
    """Collective."""

    W: np.ndarray

    def __init__(self, side: Side, recycles: bool) -> None:
        self.side, self.recycler = side, Recycler(side) if recycles else None
        self.inverse: Inverse | None = None
        #: Once W has been too wide: those combinations of the latest steps' blocks.
        self._sketches: deque[np.ndarray] | None = None
        #: And those of the step with the smallest shift, since the slow modes fade from the others.
        self._slowest: tuple[float, list[np.ndarray]] = np.inf, []

    def set_shift(self, zero: complex, shift: complex, options: Options, of_adjoint: Inverse | None) -> None:
        self.zero, self.shift, self.inverse = zero, shift, Inverse.kept_or_new(self.side, options, shift, of_adjoint)

    def drop_shift(self) -> None:
        if self.inverse:
            self.inverse.put_away()
        self.inverse = None

    @property
    def solver_vectors(self) -> int:
        inverse = self.inverse
        return inverse.parts * (inverse.solver.own_vectors + inverse.solver.used_scratch) if inverse else 0

    def solve(self, new: np.ndarray, real: bool, scratch: np.ndarray, allowed: np.ndarray | None) -> Step:
        """Put a step's columns in `new`.

        A double step has the solve with the conjugate shift too, which lies in the span of two real blocks
        (Benner, Kürschner and Saak).
        """
        assert self.inverse
        side, shift, gamma, width = self.side, self.shift, self.zero + self.shift, self.W.shape[1]
        guess = partial(self.recycler.guess, shift) if self.recycler and allowed is not None else None
        side.stats.inner_solves += 1
        V = self.inverse.solve(self.W, Effort(scratch, allowed, guess, is_known=True))
        new[:, :width] = V.real if real else V
        if new.shape[1] == width:
            return Step(new, np.ones((1, 1)), np.array([gamma]), real)
        if shift.imag:
            new[:, width:] = V.imag / -shift.imag
        else:  # only the other side's is complex. This solve's result is multiplied by about twice the shift
            side.stats.inner_solves += 1
            effort = Effort(scratch, None if allowed is None else allowed / abs(2 * shift))
            new[:, width:] = self.inverse.solve(side.times_mass(V), effort)
        first = np.array([1, -1j * shift.imag])
        solves = np.column_stack([first, first.conj() - [0, gamma]])
        return Step(new, solves, np.array([gamma, gamma.conjugate()]), real)

    def advance(self, step: Step, update: np.ndarray) -> np.ndarray:
        """W ← W + E N `update`. Returns E N."""
        step.image = self.side.times_mass(step.new)
        accumulate(self.W, image := self.side.closed_mass(step.new, step.image), update)
        if self._sketches is not None:
            blocks = [sketch(X, COMBINATIONS).copy(order="F") for X in np.hsplit(step.new, len(step.gammas))]
            self._sketches.extend(blocks)
            self._slowest = min(self._slowest, (abs(self.shift), blocks), key=lambda pair: pair[0])
        return image

    def spectrum(self, recent: list[np.ndarray], residual: Sequence[np.ndarray], sizes: np.ndarray) -> Spectrum:
        """On the `recent` columns, or on all that have been recycled, and on blocks that end in the `residual`'s."""
        if self._sketches is None and len(sizes) > WIDEST:
            self._sketches, self.recycler = deque(maxlen=MOST_RECENT // COMBINATIONS // (1 + self.side.hermitian)), None
        if self._sketches is not None:
            residual = [sketch(X, COMBINATIONS) for X in (*residual[:-1], residual[-1] * sizes)]
            recent, sizes = [*self._slowest[1], *self._sketches], np.ones(residual[-1].shape[1])
        if self.recycler and not self.recycler.is_full:
            return recycled_spectrum(self.recycler, residual, sizes)
        return ritz_spectrum(self.side, [*residual[:-1], *recent], residual[-1], sizes)
