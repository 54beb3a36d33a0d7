"""Low-rank ADI, for every kind of equation.

With the residual W S T*, a zero z for the left side and y for the right, and γ = z + ȳ, one step is

    V = (A + ȳ E)⁻¹ W,    U = (B* + z̄ E)⁻¹ T,
    X ← X - γ V S U*,     W ← W - γ E V,     T ← T - γ̄ E U.

A Lyapunov equation has one side, so y = z, U = V and T = W. A Stein equation is solved as its Lyapunov equation.
For a Riccati equation this is RADI: A is the closed loop, and the quadratic term damps each step.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
import scipy.linalg as la

from ..linalg.compress import factored_norm
from ..linalg.running_sum import Correction
from ..linalg.tall import row_norms
from ..pencils.inverse import LEAST_INNER_TOL, inner_kind, uses_multigrid
from ..pencils.modes import has_null_vector
from ..pencils.multigrid_solver import ROUGHEST, multigrid_scratch
from ..pencils.side import Side
from ..records import Reason, SingularMatrix, Stop
from ..runtime.meter import phase
from ..state.budget import Budget
from ..state.run import Run
from .adi_side import AdiSide
from .radi import damped
from .shifts import VALUES_PER_SHIFT, best_zeros, kept_from_zero, repeats_at

NOT_SEPARATED = "The equation is singular, or its spectra are not separated as ADI needs: try eksm"
#: The residual's factor, and the two blocks of a double step.
LEAST_BLOCKS = 3
#: New columns between compressions: about a solution's rank, so that neither part dominates the cost.
#: Multigrid takes a new shift at every step, and so about half as many.
BUFFER, MULTIGRID_BUFFER = 96, 56
#: Steps without a tenth of progress, and the growth over the best residual, that end the iteration.
#: A lightly damped system gains little until each of hundreds of modes has had its shift; 1e8 is 1/√ε.
PATIENCE, DIVERGENCE = 500, 1e8
#: A guard against running forever, and the steps that cost about as much as a dense solve of a thousand rows.
MAX_STEPS, MAX_STEPS_BEFORE_DENSE = 20_000, 300


def adi(run: Run) -> None:
    account = run.iterate.account
    run.linearize()
    with ExitStack() as stack:
        iteration = _Iteration(run, stack)
        try:
            while iteration.estimate > account.target:
                iteration.choose_shifts()
                iteration.step()
                while iteration.estimate > account.target and reuse_pays(
                    iteration.estimates, iteration.cost, iteration.price
                ):
                    iteration.step()
        except Stop:
            iteration.conclude()
            raise
        iteration.conclude()
    if all(factor.watch.suspicious for factor in iteration.factors):
        for side in run.problem.continuous.sides:
            side.is_singular = side.is_singular or has_null_vector(side)


def reuse_pays(residuals: list[float], cost: float, price: float) -> bool:
    """Whether the last step gained more than steps have on average, at a `cost` that counts factorisations too."""
    gain, average = math.log(residuals[-2] / residuals[-1]), math.log(residuals[0] / residuals[-1]) / cost
    # The next step will gain less than the last did, hence the margin.
    return price > 0 and gain > max(1.3 * average, 0.02)


class _Iteration:
    def __init__(self, run: Run, stack: ExitStack) -> None:
        self.run, sides, width = run, run.problem.continuous.sides, run.iterate.width
        self.real = run.problem.backend.dtype.kind != "c"
        direct = all(inner_kind(side, run.options) == "direct" for side in sides)
        self.multigrid = all(uses_multigrid(side, run.options) for side in sides)
        own, scratch = _share_out(run.budget, width, direct, sides if self.multigrid else [])
        residual = run.iterate.narrowed_residual(own // LEAST_BLOCKS)
        self.S, self.estimate = residual.core, run.problem.form.size(residual.core)
        self.factors = [
            stack.enter_context(AdiSide(side, run.budget, run.options, rows, own - residual.rank, scratch))
            for side, rows in zip(sides, residual.factors, strict=True)
        ]
        #: What a new shift costs, in steps.
        self.price = max(side.fill.cost_in_solves for side in sides) if direct else 0.0
        self.cores: list[np.ndarray] = []
        self.upcoming: list[list[complex]] = []
        self.estimates, self.cost = [self.estimate], 0.0

    def choose_shifts(self) -> None:
        if not self.upcoming:
            sizes, problem = np.sqrt(abs(self.S.diagonal())), self.run.problem
            spectra = [factor.spectrum(sizes) for factor in self.factors]
            if len(spectra) == 2 and problem.is_singular:
                spectra = kept_from_zero(spectra)
            count = 1 if self.multigrid else max(1, min(len(s.values) for s in spectra) // VALUES_PER_SHIFT)
            with phase("shifts"):
                self.upcoming = problem.group.decide(
                    lambda: best_zeros(spectra, self.real, repeats_at(self.price), count, self.multigrid)
                )
        self.zeros = self.upcoming.pop(0)
        for factor, other in zip(self.factors, reversed(self.zeros), strict=True):
            try:
                factor.set_shift(other.conjugate())
            except SingularMatrix as failure:
                raise Stop(
                    Reason.INNER_SOLVE, f"with the shift {other.conjugate():.3g}, {failure.advice}. {NOT_SEPARATED}"
                ) from None
        self.cost += self.price

    def step(self) -> None:
        """One step, or for real data and complex shifts two, the second with the conjugates."""
        run, zeros, identity = self.run, self.zeros, np.eye(len(self.S))
        double = self.real and any(zero.imag for zero in zeros)
        if self.factors[0].filled + (1 + double) * len(self.S) > self.factors[0].buffer.array.shape[1]:
            self.flush()
        allowances = self._allowances(double)
        solves = [factor.solve(double, allowed) for factor, allowed in zip(self.factors, allowances, strict=True)]
        gammas = [zero + other.conjugate() for zero, other in zip(zeros, reversed(zeros), strict=True)]
        steps, updates = [], []
        for (_, first), gamma in zip(solves, gammas, strict=True):
            steps.append(np.column_stack([first, first.conj() - [0, gamma]]) if double else first[:, None])
            update = self._cast(steps[-1] @ [gamma, gamma.conjugate()][: 1 + double])
            updates.append(-np.kron(update[:, None], identity))
        weights = np.diag([gammas[0], gammas[0].conjugate()][: 1 + double])
        core = np.kron(self._cast(-steps[0] @ weights @ steps[-1].conj().T), self.S)
        loop = run.problem.loop if run.problem.loop and not run.problem.loop.is_held else None
        if loop:
            core, updates[0], gain = damped(loop, solves[0][0], self.factors[0].shift, core, updates[0])
        images = [f.accept(new, update) for f, (new, _), update in zip(self.factors, solves, updates, strict=True)]
        self.cores.append(core)

        self.estimate = factored_norm(run.problem.group, run.problem.form, [[f.W] for f in self.factors], self.S)
        if loop:
            loop.trail.append((self.estimate, loop.add(images[0] @ gain)))
        self.estimates.append(self.estimate)
        self.cost += 1
        run.journal.stats.iterations += 1 + double
        run.record_estimate(self.estimate)
        self._watch()
        run.report_iteration()
        if run.boundary_is_due():
            self._save()

    def flush(self) -> None:
        """Compress the buffers into the solution."""
        iterate, cores, self.cores = self.run.iterate, self.cores, []
        if cores and math.isfinite(self.estimate):
            self.run.reweigh()
            corrections = [Correction(f.buffer.array, f.filled) for f in self.factors]
            dropped = iterate.add(corrections, la.block_diag(*cores), iterate.account.solution_tol, self.estimate)
            iterate.account.charge_solution(dropped)
            self.run.record_cycle()
        for factor in self.factors:
            factor.empty()

    def conclude(self) -> None:
        for factor in self.factors:
            factor.drop_solvers()
        self.flush()
        if (loop := self.run.problem.loop) and math.isfinite(self.estimate):
            untruncated = loop.K
            self.run.linearize()
            loop.lost = loop.norm(loop.K - untruncated)
        if self.run.options.checkpoint and math.isfinite(self.estimate):
            self._save()

    def _save(self) -> None:
        """A checkpoint's residual has orthonormal factors, so that any method can go on from it."""
        iterate, started = self.run.iterate, time.monotonic()
        self.flush()
        iterate.replace_residual([[factor.W] for factor in self.factors], self.S, tol=0.0)
        assert iterate.residual is not None
        self.S = iterate.residual.core
        for factor, rows in zip(self.factors, iterate.residual.factors, strict=True):
            factor.W = rows
        self.run.clock.update_seconds = max(self.run.clock.update_seconds, time.monotonic() - started)
        self.run.on_boundary(True)

    def _allowances(self, double: bool) -> Sequence[np.ndarray | None]:
        """The residual that each column of each side's solve may keep, which the account is charged for.

        A residual r changes the equation's by γ r S (E U)*, and γ E U is about as large as the other side's W.
        So the solves get easier as W shrinks (Kürschner and Freitag).
        """
        if not self.multigrid or self.run.options.inner_tol:
            return [None] * len(self.factors)
        account, values = self.run.iterate.account, abs(self.S.diagonal())
        norms = np.sqrt(self.run.problem.group.sum([row_norms(factor.W.T) ** 2 for factor in self.factors]))
        gap = account.take_for_inexact_step()
        with np.errstate(divide="ignore"):
            allowed = gap / (len(values) ** 0.5 * values * norms[::-1])
        return list(np.clip(allowed / (1 + double), LEAST_INNER_TOL * norms, ROUGHEST * norms))

    def _cast(self, M: np.ndarray) -> np.ndarray:
        return M.real if self.real else M

    def _watch(self) -> None:
        best, steps = min(self.estimates), len(self.estimates) - 1
        if not self.estimate < DIVERGENCE * best:
            trouble = "ADI diverges"
        elif steps >= PATIENCE and best > 0.9 * min(self.estimates[:-PATIENCE]):
            trouble = f"{PATIENCE} ADI steps brought no progress"
        elif steps >= (MAX_STEPS_BEFORE_DENSE if self.run.next_method == "dense" else MAX_STEPS):
            trouble = f"ADI has not converged in {steps} steps"
        else:
            return
        raise Stop(Reason.STAGNATED, f"{trouble}. {NOT_SEPARATED}")


def _share_out(budget: Budget, width: int, direct: bool, multigrid_sides: Sequence[Side]) -> tuple[int, int]:
    """The columns for W and the buffer, and those for the inner solver."""
    own = width + max(BUFFER, 4 * width)
    if direct:
        return budget.columns(own, at_most=own), 0
    if multigrid_sides:
        scratch = multigrid_scratch(multigrid_sides, width)
        own = width + max(MULTIGRID_BUFFER, 8 * width)
        columns = budget.columns(own + scratch, at_most=own + scratch)
        if columns - scratch >= (LEAST_BLOCKS + 1) * width:
            return columns - scratch, scratch
    else:
        columns = budget.columns(3 * own, at_most=3 * own)
    own = max(columns // 3, min(LEAST_BLOCKS * width, columns - 8), LEAST_BLOCKS)
    return own, columns - own
