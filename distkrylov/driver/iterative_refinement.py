"""Run the chosen methods, certify what they return, and go on from the true residual if it misses."""

from __future__ import annotations

import numpy as np

from ..equations.base import UNDRIVEN
from ..methods import METHODS, auto
from ..records import REQUESTS, Reason, Stop
from ..runtime.machine import return_freed_memory
from ..solution import is_far_from_psd, wrong_sign
from ..state.run import Run
from ..state.watchdog import Outrun
from .certificate import Certificate
from .singularity import has_no_solution, is_driven_at_rest

#: No other method could do better after these.
FINAL = (*REQUESTS, Reason.SINGULAR, Reason.MAX_RESTARTS, Reason.INDEFINITE, Reason.ROUNDING, Reason.UNSTABLE)
#: A singular equation shows as any of these.
SYMPTOMS = (Reason.STAGNATED, Reason.ROUNDING, Reason.MEM_MAX, Reason.INNER_SOLVE, Reason.INDEFINITE)
#: Restarts from the true residual that may fail to gain a tenth.
PATIENCE = 3
#: The rounding floor is a first-order estimate, which the attainable residual may exceed by this factor.
FLOOR_MARGIN = 30


class Refinement:
    """Each method of the plan in turn works on the residual that the one before it left. Collective."""

    certificate: Certificate
    feedback_error: float | None = None
    #: A regulator's notes: on rows of K that are zero, and on what was shown of its loop.
    zero_rows = shown = ""
    #: Whether its solution was found in other units.
    is_carried_back = False

    def __init__(self, run: Run) -> None:
        #: The caller's options. The run's are those of the method at work.
        self.run, self.options, self.tol = run, run.options, run.options.tol
        self.stop: Stop | None = None
        self._plan = auto.plan(run)

    @property
    def wanted_columns(self) -> np.ndarray:
        values = self.run.iterate.solution.values
        return np.flatnonzero(values > 0) if self.run.options.psd else np.arange(len(values))

    def certify(self) -> float:
        """The true residual of the columns that would be returned."""
        self.certificate = Certificate(self.run.problem, self.run.iterate)
        return self.certificate.residual_of(self.wanted_columns)

    def solve(self) -> None:
        """Ends with a certificate, and with `stop` set unless the tolerance is met."""
        run = self.run
        if is_driven_at_rest(run.problem):
            run.method, self.stop = self._plan[0].method, self._singular
            self.certify()
            return
        while True:
            self._begin(*self._plan[:2])
            is_first = not run.iterate.solution.rank
            with run.problem.backend.stage(run.method):
                stop = self._first_step() or self._refine()
            self.stop = stop = self._explained(stop) if stop and not self._is_own_fault(stop) else stop
            if stop and stop.reason is Reason.INNER_SOLVE and not run.next_method and run.problem.is_singular:
                self._plan[1:] = auto.without_inverse(run)
            if stop is None or stop.reason in FINAL or not self._has_successor(stop):
                return
            self._hand_on(self._plan.pop(0), stop, is_first)

    def tighten(self, tol: float) -> None:
        """Go on to a lower tolerance, with the method that met the last."""
        self.tol = self.run.iterate.account.tol = tol
        self._restart(self.run.method, forecast_failed=False)
        self.solve()

    def conclude(self, trims: bool = True) -> float:
        """Drop the columns that the solution does not need, and return the true residual of the rest."""
        return self._keep_needed(trims)

    def reported(self, residual: float) -> float:
        """As the caller is told it."""
        return residual

    @property
    def _singular(self) -> Stop:
        return Stop(Reason.SINGULAR, self.run.problem.equation.singular_advice)

    def _first_step(self) -> Stop | None:
        """Anything that a method must do before it works on the residual."""
        return None

    def _is_own_fault(self, stop: Stop) -> bool:
        """Then the next method tells more cheaply than a search whether the equation is singular."""
        is_multigrid = stop.reason is Reason.INNER_SOLVE and self._plan[0].multigrid and len(self._plan) > 1
        return is_multigrid or isinstance(stop, Outrun)

    def _explained(self, stop: Stop) -> Stop:
        is_singular = self._may_be_singular(stop) and has_no_solution(self.run.problem, self.run.iterate, self.options)
        return self._singular if is_singular else stop

    def _keep_needed(self, trims: bool) -> float:
        iterate, certificate, stop = self.run.iterate, self.certificate, self.stop
        indefinite = stop is not None and stop.reason is Reason.INDEFINITE
        columns = np.arange(iterate.solution.rank) if indefinite else self.wanted_columns
        residual = certificate.residual_of(columns)
        if stop is None and iterate.account.fixed is None and trims:
            columns, residual = certificate.trim(columns, residual, self.tol)
        elif not residual <= 1:  # no approximation at all is better than this one
            columns = columns[:0]
            residual = certificate.residual_of(columns)
        iterate.solution.keep(columns)
        return residual

    def _begin(self, choice: auto.Choice, successor: auto.Choice | None = None) -> None:
        run = self.run
        run.method, run.options = choice.method, choice.applied_to(self.options)
        run.clock.update_share = METHODS[choice.method].update_share
        run.next_method = successor.method if successor and self.options.method == "auto" else None
        run.watchdog = choice.watchdog(successor)
        for text in choice.notes(self.options):
            run.journal.note(text)

    def _may_be_singular(self, stop: Stop) -> bool:
        """Looking takes several factorisations, which is too much where a basis has only run out of room."""
        residuals = self.run.journal.history.residuals
        recent = len(residuals) * 3 // 4
        falling = recent > 0 and min(residuals[recent:]) < 0.5 * min(residuals[:recent])
        if stop.reason is Reason.MEM_MAX and falling and not METHODS[self.run.method].can_checkpoint:
            return False
        return stop.reason in SYMPTOMS and not self.certificate.residual < UNDRIVEN

    def _has_successor(self, stop: Stop) -> bool:
        """A named method changes its inner solver only if that was at fault."""
        at_fault = stop.reason is Reason.INNER_SOLVE or self._plan[0].is_gamble
        return len(self._plan) > 1 and (self.options.method == "auto" or at_fault)

    def _hand_on(self, failed: auto.Choice, stop: Stop, is_first: bool) -> None:
        """What a method has found from nothing is dropped again, unless it leaves the next one less to do."""
        run, reached = self.run, self.certificate.residual
        if not run.iterate.solution.rank:
            reached = run.iterate.estimate
        self._restart(self._plan[0].method, forecast_failed=False)
        helps = run.is_worth_handing_on(self.certificate.residual, run.iterate.width, run.budget.width)
        if run.iterate.solution.rank and not helps and (is_first or not self.certificate.residual <= 1):
            run.iterate.solution.keep(np.arange(0))
            self.certify()
            self._restart(self._plan[0].method, forecast_failed=False)
        cause = stop.advice if stop.reason is Reason.INNER_SOLVE or isinstance(stop, Outrun) else stop.reason
        outcome = "hands it on" if run.iterate.solution.rank else "the next method starts afresh"
        run.journal.note(f"{failed.label} stopped at a residual of {reached:.1e} ({cause}), and {outcome}")

    def _refine(self) -> Stop | None:
        """Run the method until the true residual meets the tolerance, or say why it cannot."""
        run, account = self.run, self.run.iterate.account
        misses: list[float] = []
        while True:
            stop, ran = None, bool(run.iterate.width)
            try:
                if ran:
                    METHODS[run.method].run(run)
            except Stop as early:
                stop = early
                run.iterate.restore_best()
            run.budget.clear()
            if run.journal.stats.restarts:  # or the certificate may fill an old solution's hole, beside the basis's
                return_freed_memory()
            residual = self.certify()
            if residual <= self.tol and not (stop and stop.reason is Reason.SINGULAR):
                return None
            misses.append(residual)
            if (
                stop
                and stop.reason is Reason.STAGNATED
                and not isinstance(stop, Outrun)
                and self._at_rounding(residual)
            ):
                stop = self._diagnose(residual)
            if stop := stop or self._lack_of_progress(misses) or run.restart_obstacle():
                return stop
            run.journal.stats.restarts += 1
            if self.certificate.residual < 0.9 * residual:  # the projection costs accuracy, so aim lower
                account.tol = min(account.tol, self.certificate.residual) * self.tol / residual / 2
            self._restart(run.method, forecast_failed=ran)

    def _restart(self, method: str, forecast_failed: bool) -> None:
        iterate, budget = self.run.iterate, self.run.budget
        iterate.account.reopen(forecast_failed)
        # Rounding errors and truncations have full rank, but a Krylov method gains only on a narrow block.
        widest = max(1, min(budget.share // 4, 4 * budget.width + 24))
        self.certificate.restart(0.5 * iterate.account.tol, None if method == "dense" else widest)
        iterate.rate(self.certificate.residual)

    def _lack_of_progress(self, misses: list[float]) -> Stop | None:
        if self.run.options.psd and is_far_from_psd(self.certificate.values, self.certificate.residual):
            return Stop(Reason.INDEFINITE, f"psd was asked for, but {wrong_sign(self.run.problem.equation.name)}")
        patience = 1 if self._at_rounding(misses[-1]) and not self.run.iterate.account.deferred else PATIENCE
        if len(misses) > patience and min(misses[-patience:]) > 0.9 * min(misses[:-patience]):
            return self._diagnose(misses[-1])
        return None

    def _at_rounding(self, residual: float) -> bool:
        return residual <= FLOOR_MARGIN * self.run.iterate.rounding_floor

    def _diagnose(self, residual: float) -> Stop:
        account = self.run.iterate.account
        if self._at_rounding(residual):
            return Stop.at_rounding(residual)
        if account.fixed is not None:
            return Stop(Reason.STAGNATED, "compress_tol drops too much for this tolerance: lower it, or leave it out")
        if account.deferred:
            return Stop(Reason.MEM_MAX, "the rank of the residual has outgrown the budget: raise mem_max, or use adi")
        return Stop(
            Reason.STAGNATED,
            "restarts from the true residual no longer lower it: lower inner_tol, or try another method",
        )
