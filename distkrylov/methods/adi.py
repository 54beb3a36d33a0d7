"""Low-rank ADI for Lyapunov and Sylvester equations.

With the residual W S T*, a zero z for the left side and y for the right, and γ = z + ȳ, one step is

    V = (A + ȳ E)⁻¹ W,    U = (B* + z̄ E)⁻¹ T,
    X ← X - γ V S U*,     W ← W - γ E V,     T ← T - γ̄ E U.

A Lyapunov equation has one side, so y = z, U = V and T = W.
"""

from __future__ import annotations

import math
from contextlib import ExitStack

import numpy as np
import scipy.linalg as la

from ..backends.base import Resource
from ..coefficients.inverse import Inverse, inner_kind
from ..coefficients.modes import NullWatch, has_null_vector
from ..coefficients.side import Side
from ..linalg.compress import factored_norm
from ..linalg.running_sum import Correction
from ..linalg.tall import accumulate
from ..records import Reason, Stop
from ..runtime.meter import phase
from ..runtime.options import Options
from ..state.budget import Budget
from ..state.run import Run
from .shifts import VALUES_PER_SHIFT, best_zeros, kept_from_zero, repeats_at, ritz_spectrum

#: The residual's factor, and the two blocks of a double step.
LEAST_BLOCKS = 3
#: New columns between compressions: about a solution's rank, so that neither part dominates the cost.
#: Real shifts are taken from a quarter of them.
BUFFER, RITZ_COLUMNS = 96, 24
#: Steps without a tenth of progress, and the growth over the best residual, that end the iteration.
#: A lightly damped system gains little until each of hundreds of modes has had its shift; 1e8 is 1/√ε.
PATIENCE, DIVERGENCE = 500, 1e8
#: A guard against running forever, and the steps that cost about as much as a dense solve of a thousand rows.
MAX_STEPS, MAX_STEPS_BEFORE_DENSE = 20_000, 300


def adi(run: Run) -> None:
    with ExitStack() as stack:
        iteration = _Iteration(run, stack)
        try:
            while iteration.estimate > run.iterate.account.target:
                iteration.choose_shifts()
                iteration.step()
                while iteration.estimate > run.iterate.account.target and reuse_pays(
                    iteration.estimates, iteration.cost, iteration.price
                ):
                    iteration.step()
        except Stop:
            iteration.flush()
            raise
        iteration.flush()
    if all(factor.watch.suspicious for factor in iteration.factors):
        for side in run.problem.sides:
            side.is_singular = side.is_singular or has_null_vector(side)


def reuse_pays(residuals: list[float], cost: float, price: float) -> bool:
    """Whether the last step gained more than steps have on average, at a `cost` that counts factorisations too."""
    gain, average = math.log(residuals[-2] / residuals[-1]), math.log(residuals[0] / residuals[-1]) / cost
    # The next step will gain less than the last did, hence the margin.
    return price > 0 and gain > max(1.3 * average, 0.02)


class _Factor(Resource):
    """One side's residual factor, its buffer of new solution columns, and its current shifted solver."""

    def __init__(
        self, side: Side, budget: Budget, options: Options, rows: np.ndarray, buffer: int, scratch: int
    ) -> None:
        super().__init__(side.backend)
        self.side, self.budget, self.options, self.W, self.room = side, budget, options, rows, scratch
        self.buffer = side.layout.allocate(buffer)
        self.filled = self._used = 0
        self._held, self.watch = ExitStack(), NullWatch(side)

    def release(self) -> None:
        self._held.close()
        self.buffer.free()
        self.budget.hold(self, 0)

    def recent_columns(self) -> np.ndarray:
        """A real spectrum needs only a few to place the next shift. Any other gains from all that we have."""
        self._used = max(self._used, self.filled)
        if self.side.hermitian:
            return self.buffer.array[:, max(0, self.filled - max(RITZ_COLUMNS, 2 * self.W.shape[1])) : self.filled]
        return self.buffer.array[:, : self._used]

    def set_shift(self, shift: complex) -> None:
        self._held.close()
        self.shift = shift
        self.inverse = self._held.enter_context(Inverse(self.side, self.options, shift))
        self.watch.look(self.inverse)
        solver = self.inverse.solver
        self._parts = self.inverse.layout.size // self.side.layout.size
        if self._parts * solver.own_vectors > self.room:
            raise Stop(Reason.MEM_MAX, "mem_max leaves no room for the inner solver: raise it")
        columns = self.room // self._parts if solver.least_scratch else 0
        self.scratch = self._held.enter_context(self.inverse.layout.allocate(columns))

    def solve(self, double: bool) -> tuple[np.ndarray, np.ndarray]:
        """Put a step's new columns in the buffer. Returns them, and V's coordinates in their blocks.

        A double step also has V₂ = (A + conj(shift) E)⁻¹ W and the same solve with E V, in a real basis.
        """
        width, scratch = self.W.shape[1], self.scratch.array
        new = self.buffer.array[:, self.filled : self.filled + (1 + double) * width]
        first, second = new[:, :width], new[:, width:]
        try:
            if self._parts == 2:
                rhs, V = (np.zeros((2 * len(new), width), order="F") for _ in range(2))
                rhs[::2] = self.W
                self.inverse.solve(rhs, V, scratch)
                first[:], second[:] = V[::2], V[1::2] / -self.shift.imag
                return new, np.array([1, -1j * self.shift.imag])
            self.inverse.solve(self.W, first, scratch)
            if double:
                self.inverse.solve(self.side.times_mass(first), second, scratch)
            return new, np.array([1, 0] if double else [1])
        finally:
            solver = self.inverse.solver
            inner = self._parts * (solver.own_vectors + solver.used_scratch)
            self.budget.hold(self, width + self.filled + new.shape[1] + inner)


class _Iteration:
    def __init__(self, run: Run, stack: ExitStack) -> None:
        self.run, self.real = run, run.problem.backend.dtype.kind != "c"
        direct = all(inner_kind(side, run.options) == "direct" for side in run.problem.sides)
        wanted = (run.iterate.width + max(BUFFER, 4 * run.iterate.width)) * (1 if direct else 3)
        columns = run.budget.columns(wanted, at_most=wanted)
        own = columns if direct else max(columns // 3, min(LEAST_BLOCKS * run.iterate.width, columns - 8), LEAST_BLOCKS)
        residual = run.iterate.narrowed_residual(own // LEAST_BLOCKS)
        self.S, self.estimate = residual.core, run.problem.form.size(residual.core)
        self.factors = [
            stack.enter_context(_Factor(side, run.budget, run.options, rows, own - residual.rank, columns - own))
            for side, rows in zip(run.problem.sides, residual.factors, strict=True)
        ]
        #: What a new shift costs, in steps.
        self.price = max(side.fill.cost_in_solves for side in run.problem.sides) if direct else 0.0
        self.cores: list[np.ndarray] = []
        self.upcoming: list[list[complex]] = []
        self.estimates, self.cost = [self.estimate], 0.0

    def choose_shifts(self) -> None:
        if not self.upcoming:
            sizes = np.sqrt(abs(self.S.diagonal()))
            spectra = [ritz_spectrum(f.side, [f.recent_columns()], f.W, sizes) for f in self.factors]
            if len(spectra) == 2 and self.run.problem.is_singular:
                spectra = kept_from_zero(spectra)
            count = max(1, min(len(spectrum.values) for spectrum in spectra) // VALUES_PER_SHIFT)
            with phase("shifts"):
                self.upcoming = self.run.problem.group.decide(
                    lambda: best_zeros(spectra, self.real, repeats_at(self.price), count)
                )
        self.zeros = self.upcoming.pop(0)
        for factor, other in zip(self.factors, reversed(self.zeros), strict=True):
            try:
                factor.set_shift(other.conjugate())
            except Stop as failure:
                if failure.reason is not Reason.INNER_SOLVE:
                    raise
                raise Stop(
                    Reason.INNER_SOLVE,
                    f"with the shift {other.conjugate():.3g}, {failure.advice}. "
                    "The equation is singular, or its spectra are not separated as ADI needs: try eksm",
                ) from None
        self.cost += self.price

    def step(self) -> None:
        """One step, or for real data and complex shifts two, the second with the conjugates."""
        run, zeros, identity = self.run, self.zeros, np.eye(len(self.S))
        double = self.real and any(zero.imag for zero in zeros)
        if self.factors[0].filled + (1 + double) * len(self.S) > self.factors[0].buffer.array.shape[1]:
            self.flush()
        solves = [factor.solve(double) for factor in self.factors]
        gammas = [zero + other.conjugate() for zero, other in zip(zeros, reversed(zeros), strict=True)]
        steps = []
        for factor, (new, first), gamma in zip(self.factors, solves, gammas, strict=True):
            coordinates = np.column_stack([first, first.conj() - [0, gamma]]) if double else first[:, None]
            update = self._cast(coordinates @ [gamma, gamma.conjugate()][: 1 + double])
            accumulate(factor.W, factor.side.times_mass(new), -np.kron(update[:, None], identity))
            factor.filled += new.shape[1]
            steps.append(coordinates)
        weights = np.diag([gammas[0], gammas[0].conjugate()][: 1 + double])
        self.cores.append(np.kron(self._cast(-steps[0] @ weights @ steps[-1].conj().T), self.S))

        self.estimate = factored_norm(run.problem.group, run.problem.form, [[f.W] for f in self.factors], self.S)
        self.estimates.append(self.estimate)
        self.cost += 1
        run.journal.stats.iterations += 1 + double
        run.record_estimate(self.estimate)
        self._watch()
        run.report_iteration()

    def flush(self) -> None:
        """Compress the buffers into the solution."""
        run, cores, self.cores = self.run, self.cores, []
        if cores and math.isfinite(self.estimate):
            corrections = [Correction(f.buffer.array, f.filled) for f in self.factors]
            dropped = run.iterate.add(
                corrections, la.block_diag(*cores), run.iterate.account.solution_tol, self.estimate
            )
            run.iterate.account.charge_solution(dropped)
            run.record_cycle()
        for factor in self.factors:
            factor.filled = 0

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
        raise Stop(
            Reason.STAGNATED,
            f"{trouble}. The equation is singular, or its spectra are not separated as ADI needs: try eksm",
        )
