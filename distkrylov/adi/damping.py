"""ADI that keeps no solution: it only damps a block, in a loop whose feedback is held."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..linalg.tall import BLUR, accumulate, gram, inner, row_norms
from ..linear_solvers.multigrid_solver import multigrid_scratch
from ..pencils.inverse import Inverse, uses_multigrid
from ..pencils.side import Side
from ..records import Stop
from ..runtime.options import Options
from ..state.budget import Budget
from .iteration import Adi
from .residual_factor import ResidualFactor, Step
from .spectrum import MOST_RECENT, RITZ_COLUMNS, Spectrum, by_importance

#: One digit is wanted of the result. Multigrid gains evenly on all modes, and other iterations least on the slow ones.
ROUGH_MULTIGRID, ROUGH = 0.1, 1e-4
#: The vectors for GMRES: what the budget has, within these.
LEAST_SCRATCH, MOST_SCRATCH = 48, 192
#: On so few rows all eigenvalues can be had instead. On a thousand they take as long as the second number of steps.
DENSE_ROWS, DENSE_STEPS, LEAST_STEPS = 2000, 300, 60
#: A shift that is this many times as fast as a mode leaves two thirds of it. Such modes count from this share on.
UNTOUCHED, SLOW_SHARE = 5.0, 0.05


class Damping(Adi):
    """Each step multiplies the block's part in a mode λ by (λ - z) / (λ + z̄), which shrinks only if λ is stable."""

    advice = "The closed loop may be undamped"
    #: Else the shifts only lower the block's norm.
    favours_slow_modes = True

    def __init__(
        self, side: Side, options: Options, budget: Budget, W: np.ndarray, hints: Sequence[np.ndarray]
    ) -> None:
        """The shifts also know of the `hints`. Collective."""
        options = replace(options, inner_tol=ROUGH_MULTIGRID if uses_multigrid(side, options) else ROUGH)
        super().__init__([side], options, budget, real=side.backend.dtype.kind != "c")
        (self.factor,), self.side, self.S, self._hints = self.factors, side, np.eye(W.shape[1]), hints
        self.factor.recycler = None
        wanted = 2 * multigrid_scratch(False, W.shape[1]) if self.multigrid else MOST_SCRATCH
        self.room = max(LEAST_SCRATCH, min(wanted, budget.share))
        if side.layout.size <= DENSE_ROWS:
            self.most_steps = max(LEAST_STEPS, int(DENSE_STEPS * (side.layout.size / 1000) ** 3))
        columns = RITZ_COLUMNS // 3 if side.hermitian else MOST_RECENT // 2
        self.recent = deque[np.ndarray](maxlen=max(2, columns // len(self.S)))
        #: E times the modes that do not count, and what gives a block's coordinates along them.
        self._ignored, self._inverse_gram = np.zeros((len(W), 0), side.backend.dtype), np.zeros((0, 0))
        self.start_from(W)
        #: Hears of each step, with its Y.
        self.on_step: Callable[[Step, np.ndarray], None] | None = None
        #: The factorisations of past shifts, and how many may be kept.
        self.kept, self._spare = dict[complex, Inverse](), 0

    def start_from(self, W: np.ndarray) -> None:
        self.factor.W = np.array(W, self.side.backend.dtype, order="F")
        self.estimates = [self._squares()]

    def ignore(self, modes: np.ndarray) -> None:
        """Keep these out of the block from now on. Its part in all other modes stays what it is."""
        self._ignored = np.asfortranarray(np.hstack([self._ignored, self.side.times_mass(modes)]))
        self._inverse_gram = self.group.reduce(gram([self._ignored]), np.linalg.pinv)
        self.start_from(self.factor.W)

    def keep_factors(self) -> None:
        """For a pass with the adjoint: as many as fit where the methods had their vectors."""
        if self.direct and self.side.pencil.has_entries:
            self._spare = int(self.budget.share * self.side.layout.size / max(self.side.fill.entries, 1))

    def drop_shifts(self) -> None:
        if (inverse := self.factor.inverse) and len(self.kept) < self._spare and inverse.shift not in self.kept:
            self.kept[inverse.shift], self.factor.inverse = inverse, None
        super().drop_shifts()

    def release(self) -> None:
        super().release()
        while self.kept:
            self.kept.popitem()[1].free()

    def step(self) -> None:
        assert self.side.loop
        with self.side.loop.held():
            super().step()

    def spectra(self) -> list[Spectrum]:
        spectrum = self.factor.spectrum(list(self.recent), [*self._hints, self.factor.W], np.ones(len(self.S)))
        return [by_importance(spectrum) if self.favours_slow_modes else spectrum]

    def next_zeros(self) -> list[complex]:
        """A slower one would damp a mode that only rounding keeps from being at rest."""
        (zero,) = super().next_zeros()
        return [complex(min(zero.real, -4 * BLUR * self.side.speed), zero.imag)]

    def has_slower_modes(self, shifts: Sequence[complex]) -> bool:
        """Whether what is left holds any that these shifts have hardly touched. The next step then takes them on."""
        if not shifts:
            return False
        (spectrum,), slowest = self.spectra(), min(map(abs, shifts))
        is_slow = abs(spectrum.values) * UNTOUCHED < slowest
        if not np.sum(spectrum.weights[is_slow]) > SLOW_SHARE * spectrum.weights.sum():
            return False
        value = spectrum.values[np.argmax(spectrum.weights * is_slow)]
        self.drop_shifts()
        self._upcoming = [[complex(-abs(value))]]
        return slowest > 8 * BLUR * self.side.speed

    def places(self, blocks: int) -> list[np.ndarray]:
        return [np.empty((len(self.factor.W), blocks * len(self.S)), self.factor.W.dtype, order="F")]

    def allowances(self, blocks: int) -> Sequence[np.ndarray | None]:
        return [self.allowed(self.factor.W)]

    def allowed(self, block: np.ndarray) -> np.ndarray | None:
        """As a norm, so that a loop need not solve for its gain where that hardly counts."""
        return ROUGH_MULTIGRID * np.sqrt(self.group.sum(row_norms(block.T) ** 2)) if self.multigrid else None

    def vectors(self, factor: ResidualFactor, new: np.ndarray) -> int:
        """As with a certificate, the methods have given theirs back by now."""
        return 0

    def keep(self, steps: list[Step], core: np.ndarray) -> float:
        self.recent.extend(np.hsplit(steps[0].new, len(steps[0].gammas)))
        if self.on_step:
            self.on_step(steps[0], core)
        return self._squares()

    def report(self) -> None:
        if self.group.request:
            raise Stop.on_request(self.group.request)

    def _squares(self) -> float:
        if self._ignored.shape[1]:
            W = self.factor.W
            accumulate(W, self._ignored, -self._inverse_gram @ self.group.sum(inner(self._ignored, W)))
        return max(float(self.group.sum([np.vdot(self.factor.W, self.factor.W).real])[0]), np.finfo(float).tiny)
