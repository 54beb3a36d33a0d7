"""ADI on an equation: its columns wait in a buffer, and are compressed into the solution."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from ..adi.iteration import LEAST_BLOCKS, ROUGHEST, Adi
from ..adi.residual_factor import ResidualFactor, Step
from ..adi.spectrum import RITZ_COLUMNS, Spectrum, by_importance, kept_from_zero
from ..linalg.compress import factored_norm
from ..linalg.running_sum import Correction
from ..linalg.tall import row_norms
from ..linear_solvers.multigrid_solver import multigrid_scratch
from ..pencils.inverse import LEAST_INNER_TOL
from ..pencils.modes import NullWatch, has_null_vector
from ..records import Reason, SingularMatrix, Stop
from ..runtime.options import Options
from ..state.account import ROUGH_RESIDUAL
from ..state.run import Run

#: New columns between compressions: about a solution's rank, so that neither part dominates the cost.
#: Multigrid takes a new shift at every step, and so about half as many.
BUFFER, MULTIGRID_BUFFER = 96, 56
#: The growth over the best residual that ends the iteration: 1/√ε.
DIVERGENCE = 1e8


def adi(run: Run) -> None:
    run.linearize()
    with SolutionAdi(run) as iteration:
        try:
            while iteration.estimate > run.iterate.account.target:
                iteration.step()
        except Stop:
            iteration.conclude()
            raise
        iteration.conclude()
    if all(watch.suspicious for watch in iteration.null_watches):
        for side in run.problem.continuous.sides:
            side.is_singular = side.is_singular or has_null_vector(side)


class SolutionAdi(Adi):
    advice = "The equation is singular, or its spectra are not separated as ADI needs: try eksm"

    def __init__(self, run: Run) -> None:
        sides = run.problem.continuous.sides
        super().__init__(sides, run.options, run.budget, real=run.problem.backend.dtype.kind != "c")
        self.run, self.null_watches = run, [NullWatch(side) for side in sides]
        self._buffers, self._cores = [], list[np.ndarray]()
        own, self.room = self._share_out(run.iterate.width)
        self._take_residual(own // LEAST_BLOCKS)
        self._buffers = [side.layout.allocate(own - len(self.S)) for side in sides]
        self._filled = self._ever_filled = 0
        self.estimate = run.problem.form.size(self.S)
        self.estimates = [self.estimate]

    def release(self) -> None:
        super().release()
        while self._buffers:
            self._buffers.pop().free()

    def spectra(self) -> list[Spectrum]:
        """A real spectrum needs only a few columns to place the next shift. Any other gains from all that we have."""
        sizes, filled, found = np.sqrt(abs(self.S.diagonal())), self._filled, []
        self._ever_filled = max(self._ever_filled, filled)
        latest = slice(max(0, filled - max(RITZ_COLUMNS, 2 * len(sizes))), filled)
        for factor, buffer in zip(self.factors, self._buffers, strict=True):
            recent = buffer.array[:, latest if factor.side.hermitian else slice(self._ever_filled)]
            found.append(factor.spectrum([recent], [factor.W], sizes))
        found = [*map(by_importance, found)] if self.run.problem.loop else found
        return kept_from_zero(found) if len(found) == 2 and self.run.problem.is_singular else found

    def set_shifts(self, zeros: list[complex], options: Options) -> None:
        try:
            super().set_shifts(zeros, options)
        except SingularMatrix as failure:
            shift = zeros[-1 if self.factors[0].inverse is None else 0].conjugate()
            raise Stop(Reason.INNER_SOLVE, f"with the shift {shift:.3g}, {failure.advice}. {self.advice}") from None
        for factor, watch in zip(self.factors, self.null_watches, strict=True):
            if factor.inverse and not factor.side.loop:
                watch.look(factor.inverse)

    def places(self, blocks: int) -> list[np.ndarray]:
        if self._filled + blocks * len(self.S) > self._buffers[0].array.shape[1]:
            self._compress()
        return [buffer.array[:, self._filled : self._filled + blocks * len(self.S)] for buffer in self._buffers]

    def allowances(self, blocks: int) -> Sequence[np.ndarray | None]:
        """The account is charged for them.

        A residual r changes the equation's by γ r S (E U)*, and γ E U is about as large as the other side's W.
        So the solves get easier as W shrinks (Kürschner and Freitag).
        """
        if not self.multigrid or self.options.inner_tol:
            return [None] * len(self.factors)
        norms = np.sqrt(self.group.sum([row_norms(factor.W.T) ** 2 for factor in self.factors]))
        gap, values = self.run.iterate.account.take_for_inexact_step(), abs(self.S.diagonal())
        with np.errstate(divide="ignore"):
            allowed = gap / (len(values) ** 0.5 * values * norms[::-1])
        return list(np.clip(allowed / blocks, LEAST_INNER_TOL * norms, ROUGHEST * norms))

    def vectors(self, factor: ResidualFactor, new: np.ndarray) -> int:
        return len(self.S) + self._filled + new.shape[1] + factor.solver_vectors

    def keep(self, steps: list[Step], core: np.ndarray) -> float:
        run = self.run
        self._cores.append(core)
        self._filled += len(core)
        if run.iterate.account.is_rough:
            self._narrow()
        for factor, buffer, step in zip(self.factors, self._buffers, steps, strict=True):
            if factor.recycler:
                factor.recycler.add([buffer.array[:, : self._filled]], [step.new, None, step.image], factor.W)
        self.estimate = factored_norm(self.group, run.problem.form, [[f.W] for f in self.factors], self.S)
        run.journal.stats.iterations += len(steps[0].gammas)
        run.record_estimate(self.estimate)
        if not self.estimate < DIVERGENCE * min(self.estimates):
            raise Stop(Reason.STAGNATED, f"ADI diverges. {self.advice}")
        return self.estimate

    def report(self) -> None:
        self.run.report_iteration(waiting_columns=self._filled)
        if self.run.watchdog:
            self.run.watchdog.look(self.estimate, self.run.iterate.account.target)
        if self.run.boundary_is_due():
            self._save()

    def conclude(self) -> None:
        self.drop_solvers()
        self._compress()
        if self.options.checkpoint and math.isfinite(self.estimate):
            self._save()

    def _compress(self) -> None:
        iterate, cores, self._cores = self.run.iterate, self._cores, []
        if cores and math.isfinite(self.estimate):
            self.run.reweigh()
            corrections = [Correction(buffer.array, self._filled) for buffer in self._buffers]
            dropped = iterate.add(corrections, la.block_diag(*cores), iterate.account.solution_tol, self.estimate)
            iterate.account.charge_solution(dropped)
            self.run.record_cycle()
        self._filled = 0
        for factor in self.factors:
            if factor.recycler:
                factor.recycler.clear()

    def _save(self) -> None:
        """A checkpoint's residual has orthonormal factors, so that any method can go on from it."""
        run, started = self.run, time.monotonic()
        self._compress()
        run.iterate.replace_residual([[factor.W] for factor in self.factors], self.S, tol=0.0)
        self._take_residual(len(self.S))
        run.clock.update_seconds = max(run.clock.update_seconds, time.monotonic() - started)
        run.on_boundary(True)

    def _narrow(self) -> None:
        """Most columns of a rough cycle's residual are small, and done after a step or two. The next cycle has them."""
        iterate, spent = self.run.iterate, self.run.iterate.account.spent
        iterate.replace_residual([[factor.W] for factor in self.factors], self.S, ROUGH_RESIDUAL * iterate.account.tol)
        iterate.account.spent = spent
        self._take_residual(len(self.S))

    def _take_residual(self, widest: int) -> None:
        residual = self.run.iterate.narrowed_residual(widest)
        self.S = residual.core
        for factor, rows in zip(self.factors, residual.factors, strict=True):
            factor.W = rows

    def _share_out(self, width: int) -> tuple[int, int]:
        """The columns for W and the buffer, and those for the inner solver."""
        own, budget = width + max(BUFFER, 4 * width), self.budget
        if self.direct:
            return budget.columns(own, at_most=own), 0
        if self.multigrid:
            scratch = multigrid_scratch(all(factor.side.suits_cg for factor in self.factors), width)
            own = width + max(MULTIGRID_BUFFER, 8 * width)
            columns = budget.columns(own + scratch, at_most=own + scratch)
            if columns - scratch >= (LEAST_BLOCKS + 1) * width:
                return columns - scratch, scratch
        else:
            columns = budget.columns(3 * own, at_most=3 * own)
        own = max(columns // 3, min(LEAST_BLOCKS * width, columns - 8), LEAST_BLOCKS)
        return own, columns - own
