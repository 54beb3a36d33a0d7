"""Low-rank ADI, for every kind of equation and for pairs of Gramians.

With the residual W S T*, a zero z for the left side and y for the right, and γ = z + ȳ, one step is

    V = (A + ȳ E)⁻¹ W,    U = (B* + z̄ E)⁻¹ T,
    X ← X - γ V S U*,     W ← W - γ E V,     T ← T - γ̄ E U.

A Lyapunov equation has one side, so y = z, U = V and T = W. Two Gramians are two of those, with the zeros z and z̄, so
that they share each factorisation. A Stein equation is solved as its Lyapunov equation. For a Riccati equation this is
RADI: A is the closed loop, and the quadratic term damps each step.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..backends import Block, Layout, Resource
from ..linalg.tall import combine
from ..pencils.inverse import inner_kind, uses_multigrid
from ..pencils.side import Side
from ..records import Reason, Stop
from ..runtime.meter import phase
from ..runtime.options import Options
from ..state.budget import Budget
from .radi import damped
from .residual_factor import WIDEST, ResidualFactor, Step
from .shifts import NEARLY_REAL, NEARLY_REAL_WITH_MULTIGRID, VALUES_PER_SHIFT, best_zeros, repeats_at
from .spectrum import Spectrum

#: The residual's factor, and the two blocks of a double step.
LEAST_BLOCKS = 3
#: Steps without a tenth of progress that end the iteration. A lightly damped system gains little until each of
#: hundreds of modes has had its shift. The second number is a guard against running forever.
PATIENCE, MAX_STEPS = 500, 20_000
#: With multigrid, a solve that is less accurate than this no longer makes an ADI step.
ROUGHEST = 0.05
#: What the user's solver takes to set up, in steps, is not known. This is the least that a factorisation does.
USERS_PRICE = 3.0
#: In flows, one step let the residual grow by up to this. A shift at the mirror image of an unstable mode does more.
TRANSIENT = 30.0
#: A shift that gains less in a step is given up in any case. On flows, a third of this took up to twice the time.
LEAST_GAIN = 0.07
#: After so many steps a shift must gain ever more, since the average is by then its own and a price is only a guess.
LONG_USE = 10
#: The columns of the steps in which such prices were measured.
USUAL_WIDTH = 4


class Adi(Resource, ABC):
    """A subclass says what becomes of the new columns, and how far they have got. Collective."""

    #: What the user is told if it gets nowhere.
    advice: str
    most_steps, values_per_shift = MAX_STEPS, VALUES_PER_SHIFT
    #: The residual's core, and a measure of the residual at the start and after each step.
    S: np.ndarray
    estimates: list[float]
    #: The columns that each side may spare for its inner solver.
    room: int

    def __init__(self, sides: Sequence[Side], options: Options, budget: Budget, real: bool) -> None:
        """With `real`, a complex shift takes the step of its conjugate too, so that the columns stay real."""
        super().__init__(sides[0].backend)
        self.options, self.budget, self.real, self.group = options, budget, real, sides[0].group
        self.direct = all(inner_kind(side, options) == "direct" for side in sides)
        self.multigrid = all(uses_multigrid(side, options) for side in sides)
        self.factors = [ResidualFactor(side, uses_multigrid(side, options)) for side in sides]
        self.are_adjoints = sides[-1].adjoint_of is sides[0]
        self._price = max(map(_price, sides)) if self.direct else 0.0
        #: What has been spent, in steps, and how many of those the present shift has served.
        self._cost, self._uses, self._upcoming = 0.0, 0, list[list[complex]]()
        self._scratch: dict[Layout, Block] = {}

    def release(self) -> None:
        self.drop_solvers()
        for factor in self.factors:
            factor.recycler = None
            self.budget.hold(factor, 0)

    def drop_solvers(self) -> None:
        self.drop_shifts()
        while self._scratch:
            self._scratch.popitem()[1].free()
        for factor in self.factors:
            if not factor.side.loop:  # whose stability is still to be tested
                factor.side.drop_hierarchy()

    @property
    def price(self) -> float:
        """What a new shift costs, in steps. The wider a step is, the less that matters."""
        width = max(factor.W.shape[1] for factor in self.factors)
        return self._price * (USUAL_WIDTH / width if width > WIDEST else 1)

    def step(self) -> None:
        """One step, or for real data and complex shifts two, the second with the conjugates."""
        if not self._keeps_shifts():
            if not (zeros := self.next_zeros()):
                return
            self.set_shifts(zeros, self.options)
            self._cost, self._uses = self._cost + self.price, 0
        if self.price and self._uses >= 2 * repeats_at(self.price):
            self._upcoming = []  # they were chosen to follow far fewer steps with this shift
        self._uses += 1
        factors, blocks = self.factors, 1 + (self.real and any(factor.zero.imag for factor in self.factors))
        places, allowances = self.places(blocks), self.allowances(blocks)
        steps = [self._solve(*arguments) for arguments in zip(factors, places, allowances, strict=True)]
        core = np.kron(steps[0].core(steps[0 if self.are_adjoints else -1]), self.S)
        updates = [np.kron(step.update[:, None], np.eye(step.width)) for step in steps]
        loop, radi = factors[0].side.loop, None
        if loop and not loop.is_held:
            radi = damped(factors[0].side, steps[0].new, factors[0].shift, core, updates[0], self.S)
            core, updates, self.S = radi.core, [radi.update], radi.S
        images = [factor.advance(step, update) for factor, step, update in zip(factors, steps, updates, strict=True)]
        if loop and radi:
            combine([images[0], factors[0].W], radi.gain, gained := np.empty_like(loop.K))
            loop.set(loop.K + gained, radi.weight)
        self.estimates.append(self.keep(steps, core))
        self._cost += 1
        self._watch()
        self.report()

    def next_zeros(self) -> list[complex]:
        """One for each side. A subclass that finds nothing left to gain returns none."""
        if not self._upcoming:
            spectra, repeats = self.spectra(), repeats_at(self.price)
            since = self.estimates[-1 - self._uses :]
            if self.factors[0].inverse and abs(math.log(since[0] / since[-1])) < LEAST_GAIN:
                # The last shift gained nothing: the Ritz values put the residual where it is not, and may again.
                zeros = np.array([factor.zero for factor in self.factors[: len(spectra)]])
                spectra = [
                    replace(s, weights=s.after(zeros[i], zeros[-1 - i], 2, self.real)) for i, s in enumerate(spectra)
                ]
            count = 1 if self.multigrid else max(1, min(len(s.values) for s in spectra) // self.values_per_shift)
            nearly_real = NEARLY_REAL_WITH_MULTIGRID if self.multigrid else NEARLY_REAL
            if not all(factor.side.pencil.takes_complex_shifts for factor in self.factors):
                nearly_real = math.inf
            with phase("shifts"):
                self._upcoming = self.group.decide(lambda: best_zeros(spectra, self.real, repeats, count, nearly_real))
        return self._upcoming.pop(0)

    def set_shifts(self, zeros: list[complex], options: Options) -> None:
        self.drop_shifts()
        if self.are_adjoints:
            zeros = [zeros[0], zeros[0].conjugate()]
        shelves = [factor.side.shelf for factor in reversed(self.factors)]
        zeros = [s.nearest(z.conjugate()).conjugate() if s else z for s, z in zip(shelves, zeros, strict=True)]
        for factor, zero, other in zip(self.factors, zeros, zeros if self.are_adjoints else zeros[::-1], strict=True):
            factor.set_shift(zero, other.conjugate(), options, self.factors[0].inverse if self.are_adjoints else None)

    def drop_shifts(self) -> None:
        for factor in reversed(self.factors):
            factor.drop_shift()

    def scratch(self, factor: ResidualFactor) -> np.ndarray:
        assert factor.inverse
        layout, solver = factor.side.layout, factor.inverse.solver
        if factor.inverse.parts * solver.own_vectors > self.room:
            raise Stop(Reason.MEM_MAX, "mem_max leaves no room for the inner solver: raise it")
        if solver.least_scratch and layout not in self._scratch:
            self._scratch[layout] = layout.allocate(self.room)
        return self._scratch[layout].array if solver.least_scratch else factor.W[:, :0]

    def _solve(self, factor: ResidualFactor, new: np.ndarray, allowed: np.ndarray | None) -> Step:
        try:
            return factor.solve(new, self.real, self.scratch(factor), allowed)
        finally:
            self.budget.hold(factor, self.vectors(factor, new))

    def _keeps_shifts(self) -> bool:
        """Whether the last step gained more than steps have on average, at a cost that counts factorisations too."""
        if not self.price or not self.factors[0].inverse:
            return False
        first, before, last = self.estimates[0], *self.estimates[-2:]
        # Far from normal, a residual must grow before it can fall. Waiting for that may cost half a factorisation.
        if before < last < TRANSIENT * before and self._uses < self.price / 2:
            return True
        # The next step will gain less than the last did, hence the margin.
        least = LEAST_GAIN * max(1, self._uses / LONG_USE)
        return math.log(before / last) > max(1.3 * math.log(first / last) / self._cost, least)

    def _watch(self) -> None:
        steps = len(self.estimates) - 1
        if steps >= PATIENCE and min(self.estimates) > 0.9 * min(self.estimates[:-PATIENCE]):
            raise Stop(Reason.STAGNATED, f"{PATIENCE} ADI steps brought no progress. {self.advice}")
        if steps >= self.most_steps:
            raise Stop(Reason.STAGNATED, f"ADI has not converged in {steps} steps. {self.advice}")

    @abstractmethod
    def spectra(self) -> list[Spectrum]:
        """What the next zeros are chosen from: one for each side, or one for two sides that are adjoints."""

    @abstractmethod
    def places(self, blocks: int) -> list[np.ndarray]:
        """For each side, where its new columns go: so many blocks of the width of its W."""

    @abstractmethod
    def allowances(self, blocks: int) -> Sequence[np.ndarray | None]:
        """With multigrid, the residual that each column of each side's solve may keep."""

    @abstractmethod
    def vectors(self, factor: ResidualFactor, new: np.ndarray) -> int:
        """Those that count against the budget while this side solves."""

    @abstractmethod
    def keep(self, steps: list[Step], core: np.ndarray) -> float:
        """Take the new columns, which add N `core` N* to X. Returns the measure of the residual."""

    @abstractmethod
    def report(self) -> None:
        """Show the progress, save a checkpoint if one is due, and raise `Stop` if there is cause."""


def _price(side: Side) -> float:
    return side.fill.cost_in_solves if side.pencil.has_entries else USERS_PRICE
