"""ADI on one Gramian or on both, whose columns are kept as they come, in factors Z with the Gramian Z Z*.

Each row of Z follows the unit of its state, rounding included, because nothing is orthogonalised or truncated.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..adi.iteration import ROUGHEST, Adi
from ..adi.residual_factor import ResidualFactor, Step
from ..adi.spectrum import MOST_RECENT, RITZ_COLUMNS, Spectrum, importance
from ..equations.base import UNDRIVEN
from ..linalg.tall import BLUR, row_norms
from ..linear_solvers.multigrid_solver import multigrid_scratch
from ..pencils.inverse import LEAST_INNER_TOL
from ..pencils.modes import mode_near, ritz_pairs
from ..records import Reason, Stop
from ..runtime.meter import phase
from ..runtime.options import Options
from ..state.watchdog import Watchdog
from .adi_factor import AdiFactor
from .gramian_problem import GramianProblem
from .lasting_modes import Lasting
from .slow_modes import slowest_rate

#: The most that one step counts for: the logarithm of 1/ε.
FULL_GAIN = 36.0
#: Steps without a halving of the residual, or its growth, after which its slowest mode is examined.
SUSPICIOUS_STEPS, SUSPICIOUS_GROWTH = 20, 1e4
#: Units and non-normality explain much growth, but not this.
DIVERGENCE = 1e60
#: Rank 0 decomposes a square matrix of this size at each check, which then takes about a minute.
MAX_COLUMNS = 6000
#: Vectors that an iterative solver gets, as for an equation.
SCRATCH = 192
#: An inexact solve perturbs B, which the values feel in full. So it gets this share of their tolerance.
INNER_SHARE = 1e-3
#: With multigrid, that share is for the slowest shifts, and on finite elements leaves a hundredth of the tolerance.
MULTIGRID_SHARE = 0.02
#: Each solve's part in the Gramian's true residual, as for an equation.
GAP_SHARE = 0.08
#: A solve that is less accurate than this no longer makes an ADI step.
ROUGH = 0.01
#: Ritz values off the real axis serve a shift for every so many of each Gramian.
COMPLEX_VALUES_PER_SHIFT = 8


class FactorAdi(Adi):
    """If the pencil is Hermitian, both Gramians share one side, and so every solve. Collective."""

    name, advice = "adi", "The system may be undamped"
    _is_searched = False

    def __init__(self, problem: GramianProblem, options: Options, watchdog: Watchdog | None = None) -> None:
        """The `options` say how to solve. Their `tol` is what the factors are to reach, relative to their size."""
        super().__init__(problem.sides[: 1 if problem.hermitian else 2], options, problem.budget, problem.real)
        self.problem, self._watchdog, self.S = problem, watchdog, np.ones((1, 1))
        for factor in self.factors:  # each step takes products with all its new columns
            factor.side.compile()
        self.gramians = [AdiFactor(*pair, problem.discrete) for pair in zip(problem.sides, problem.blocks, strict=True)]
        #: The Gramians that each side works for.
        self._served = [self.gramians] if problem.hermitian else [[gramian] for gramian in self.gramians]
        self.values_per_shift = len(self.gramians) * (RITZ_COLUMNS if problem.hermitian else COMPLEX_VALUES_PER_SHIFT)
        width = sum(block.shape[1] for block in problem.blocks)
        wanted = multigrid_scratch(problem.sides[0].suits_cg, width) if self.multigrid else SCRATCH
        self.room = max(0, min(wanted, problem.budget.share - width))
        self.initial = self.group.sum([np.vdot(block, block).real for block in problem.blocks])
        #: 0 if all solves so far were exact, 1 if some were iterative, and 2 if by multigrid.
        self.roughest_solves = 2 if self.multigrid else 0 if self.direct else 1
        #: Called after each step.
        self.on_step: Callable[[], None] = lambda: None
        self.start_anew()

    def start_anew(self) -> None:
        """From the factors as they are, with no record of how they came about."""
        squares = self.group.sum([np.vdot(gramian.W, gramian.W).real for gramian in self.gramians])
        #: Each ‖W‖² over that of its block.
        self.residuals = np.divide(squares, self.initial, out=np.zeros(len(squares)), where=self.initial > 0)
        #: At the start and after each step: the columns of the first and the last Gramian; and minus the logarithm
        #: of three measures of what is left, which are each W where it matters, and the response to the first.
        self.counts = [[self.gramians[0].Z.count, self.gramians[-1].Z.count]]
        self.gains = [np.array([0.0, 0.0, -(FULL_GAIN**2)])]
        self.estimates, self._examined = [self._mean_residual()], (0, self._mean_residual())
        self._inherited = {gramian: gramian.Z.count for gramian in self.gramians}
        self._take_residuals()

    def release(self) -> None:
        super().release()
        for gramian in self.gramians:
            gramian.Z.free()

    @property
    def blocks(self) -> list[list[np.ndarray]]:
        return [gramian.Z.blocks() or [gramian.W[:, :0]] for gramian in self.gramians]

    def step(self) -> None:
        if not self.residuals.any():  # the factors are exact
            self.counts.append(self.counts[-1])
            self.gains.append(np.maximum(self.gains[-1], [-np.inf, -np.inf, 0]) + FULL_GAIN)
            return
        try:
            super().step()
        except Stop as failure:
            if failure.reason is Reason.INNER_SOLVE:
                self._examine()
            raise

    def _take_residuals(self) -> None:
        """Give each side the columns that it is to work on."""
        self._squares = [row_norms(gramian.W) ** 2 for gramian in self.gramians]
        for factor, served in zip(self.factors, self._served, strict=True):
            factor.W = np.asfortranarray(np.hstack([gramian.W[:, : gramian.active] for gramian in served]))

    def spectra(self) -> list[Spectrum]:
        """One for both Gramians, in which each residual counts alike, however small it is."""
        spectra, squares = [], dict(zip(self.gramians, self.residuals * self.initial, strict=True))
        for factor, served in zip(self.factors, self._served, strict=True):
            if not any(squares[gramian] for gramian in served):
                continue
            sizes = np.concatenate([np.full(g.active, squares[g] and squares[g] ** -0.5) for g in served])
            latest = RITZ_COLUMNS if self.problem.hermitian else MOST_RECENT
            recent = [X for g in served for X in g.Z.blocks(max(0, g.Z.count - max(latest, 2 * g.active)))]
            spectrum = factor.spectrum(recent, [*served[0].hints, factor.W], sizes)
            spectra.append(spectrum if factor is self.factors[0] else replace(spectrum, values=spectrum.values.conj()))
        return [
            Spectrum(np.concatenate([s.values for s in spectra]), np.concatenate([*map(importance, spectra)]), -1.0)
        ]

    def next_zeros(self) -> list[complex]:
        (zero,), slowest = super().next_zeros(), BLUR * self.problem.sides[0].speed
        if -zero.real > slowest:
            return [zero]
        if rate := self._slow_rate(zero):
            return [zero if -zero.real > BLUR * abs(zero) > BLUR * rate / 2 else complex(-max(abs(zero), rate))]
        if max(self.residuals) <= UNDRIVEN:  # what is left lies in modes at rest, and is rounding
            self.residuals[:] = 0
            return []
        self._examine()
        return [complex(-slowest, zero.imag)]

    def _slow_rate(self, value: complex) -> float | None:
        """The slowest rate, if this value may have drowned in the rounding of the fast modes, and none is at rest."""
        return self._slowest_rate if abs(value) <= BLUR**0.5 * self.problem.sides[0].speed else None

    @cached_property
    def _slowest_rate(self) -> float | None:
        return slowest_rate(self.problem.sides[0]) if self.direct and not self.problem.discrete else None

    def set_shifts(self, zeros: list[complex], options: Options) -> None:
        # As W shrinks, a solve may be less accurate relative to it (Kürschner and Freitag).
        relaxed = min(max(INNER_SHARE * options.tol / max(self.residuals) ** 0.5, LEAST_INNER_TOL), ROUGH)
        super().set_shifts(zeros, replace(options, inner_tol=options.inner_tol or relaxed))

    def places(self, blocks: int) -> list[np.ndarray]:
        return [np.empty((len(f.W), blocks * f.W.shape[1]), f.W.dtype, order="F") for f in self.factors]

    def allowances(self, blocks: int) -> Sequence[np.ndarray | None]:
        """For the values each is a share of the block, which grows with a real shift over the slowest rate.

        For the Gramian's own residual it grows as W shrinks.
        """
        if not self.multigrid or self.options.inner_tol:
            return [None] * len(self.factors)
        found, shift, tol = {}, self.factors[0].shift, self.options.tol
        relief = 1.0 if shift.imag else max(1.0, abs(shift) / self.factors[0].side.hierarchy.slowest_rate)
        for gramian, initial in zip(self.gramians, self.initial, strict=True):
            norms = np.sqrt(self.group.sum(row_norms(gramian.W[:, : gramian.active].T) ** 2))
            for_gramian = GAP_SHARE * tol * initial**0.5 / (np.linalg.norm(norms) or 1.0)
            share = min(MULTIGRID_SHARE * tol * relief, for_gramian) * (initial / len(norms)) ** 0.5
            found[gramian] = np.clip(share, LEAST_INNER_TOL * norms, ROUGHEST * norms)
        return [np.concatenate([found[gramian] for gramian in served]) for served in self._served]

    def vectors(self, factor: ResidualFactor, new: np.ndarray) -> int:
        """The sides take turns in one scratch. Z does not count, as no solution does."""
        own = sum(gramian.W.shape[1] for gramian in self._served[self.factors.index(factor)])
        return own + factor.solver_vectors * (factor is self.factors[0])

    def keep(self, steps: list[Step], core: np.ndarray) -> float:
        added = [self._take(*arguments) for arguments in zip(self.factors, self._served, steps, strict=True)]
        self._measure()
        self._take_residuals()
        for factor, served, new in zip(self.factors, self._served, added, strict=True):
            if factor.recycler:  # each Gramian's new columns stand after its old ones
                widths = [parts[0].shape[1] for parts in new]
                places = np.repeat(
                    np.cumsum([g.Z.count - self._inherited[g] for g in served]) - np.cumsum(widths), widths
                )
                blocks = [X for gramian in served for X in gramian.Z.blocks(self._inherited[gramian])]
                factor.recycler.add(blocks, [*map(np.hstack, zip(*new, strict=True))], factor.W, places)
        self.problem.count(len(steps[0].gammas), list(self.residuals))
        if not max(self.residuals) < DIVERGENCE:
            raise self.problem.unstable()
        return self._mean_residual()

    def _mean_residual(self) -> float:
        return max(float(np.exp(np.mean(np.log(self.residuals + 1e-300)))), 1e-300)

    def _take(self, factor: ResidualFactor, served: list[AdiFactor], step: Step) -> list[list[np.ndarray]]:
        factor.side.multiply(step.new, product := np.empty_like(step.new))
        owners = np.repeat(np.arange(len(served)), [gramian.active for gramian in served])

        def share(X: np.ndarray, index: int) -> np.ndarray:
            return X if len(served) == 1 else X.T[np.resize(owners, X.shape[1]) == index].T

        parts = step.new, product, step.image, factor.W
        return [g.take(step, factor.shift, [share(X, i) for X in parts], self.multigrid) for i, g in enumerate(served)]

    def _measure(self) -> None:
        """A row of W matters as much as the other Gramian says, so that the gains do not depend on the units."""
        sums = []
        for gramian, other, old in zip(self.gramians, reversed(self.gramians), self._squares, strict=True):
            own, new = gramian.Z.squares, row_norms(gramian.W) ** 2
            weights = np.divide(np.sqrt(other.Z.squares), np.sqrt(own), out=np.zeros_like(own), where=own > 0)
            sums.append([old.sum(), new.sum(), weights @ old, weights @ new])
            with phase("compression"):
                gramian.compress(weights, self.real)
        with phase("hankel"):
            left = self.gramians[-1].response(self.gramians[0].W)
        totals = self.group.sum(sums)
        old, new = np.where(totals[:, 2:3] > 0, totals[:, 2:], totals[:, :2]).T
        with np.errstate(all="ignore"):
            gains = self.gains[-1][:2] + np.where(new > 0, np.minimum(np.log(old / new) / 2, FULL_GAIN), FULL_GAIN)
            self.residuals = np.where(self.initial > 0, totals[:, 1] / self.initial, 0.0)
        self.gains.append(np.append(gains, -math.log(left) if left > 0 else max(self.gains[-1][-1], 0.0) + FULL_GAIN))
        self.counts.append([self.gramians[0].Z.count, self.gramians[-1].Z.count])

    def report(self) -> None:
        self.on_step()
        self.problem.report(self.name, self.gramians[0].active, self.gramians[0].Z.count)
        steps, latest, (examined_at, then) = len(self.estimates) - 1, self.estimates[-1], self._examined
        if latest < then / 2:
            self._examined = steps, latest
        elif steps >= 2 * examined_at + SUSPICIOUS_STEPS or latest > SUSPICIOUS_GROWTH * then:
            self._examined = steps, latest
            self._examine()
        if self._watchdog:
            self._watchdog.look(max(self.residuals), self.options.tol)
        columns = [gramian.Z.count for gramian in self.gramians]
        if max(columns) > MAX_COLUMNS or not self.budget.has_room_for(sum(columns)):
            advice = f"the Gramians' factors have grown to {sum(columns)} columns, and are not of low rank"
            raise Stop(Reason.MEM_MAX, advice)

    def _examine(self) -> None:
        """Raise if the residual rests on a mode that does not decay."""
        worst = int(np.argmax(self.residuals))
        side, W, Z = self.gramians[worst].side, self.gramians[worst].W, self.gramians[worst].Z
        if self.multigrid and not side.sparse and not self._is_searched:
            self._is_searched = True
            if Lasting(self.problem, 0, [self.options]).grow:
                raise self.problem.unstable()
        if not self.direct or self.residuals[worst] <= UNDRIVEN:
            return
        values, vectors = ritz_pairs(side, [W, *Z.blocks(max(0, Z.count - RITZ_COLUMNS))])
        least_damped = np.argmax(values.real)
        mode = mode_near(side, values[least_damped], vectors[:, [least_damped]])
        if not mode or np.linalg.norm(side.group.sum(mode.left.conj().T @ W)) ** 2 <= UNDRIVEN * self.initial[worst]:
            return
        if self._slow_rate(mode.value):  # if it grows, ADI will diverge
            return
        if mode.value.real > BLUR * side.speed:
            raise self.problem.unstable((1 + mode.value) / (1 - mode.value) if self.problem.discrete else mode.value)
        if mode.value.real >= -BLUR * side.speed:
            raise Stop(Reason.SINGULAR, self.problem.equations[0].singular_advice)
