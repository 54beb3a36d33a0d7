"""The parts of one solve, as a method gets them. It passes on only those that its helpers need."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..records import Progress, Reason, Stop
from ..runtime.options import Options
from .account import Account
from .budget import Budget
from .clock import Clock
from .iterate import Iterate
from .journal import Journal
from .problem import Problem
from .requests import Requests
from .watchdog import Watchdog


class Run:
    """Collective."""

    def __init__(self, problem: Problem, options: Options, journal: Journal, clock: Clock) -> None:
        self.options, self.journal, self.clock = options, journal, clock
        self.problem = problem
        fixed = None if options.compress_tol is None else options.compress_tol / (problem.scale or 1.0)
        self.iterate = Iterate(problem.layouts, problem.form, Account(options.tol, problem.weight, fixed))
        self.iterate.replace_residual([[F] for F in problem.equation.factors], problem.equation.core, tol=0.0)
        self.budget = Budget(problem.layouts, self.iterate.width, options.mem_max, journal.stats)
        self.budget.set_aside = sum(side.mass_vectors for side in problem.sides)
        self.requests = Requests(problem.group, clock, options.callback)

        self.method = options.method
        #: The method that waits to take over, so that a slow one should give up early.
        self.next_method: str | None = None
        self.watchdog: Watchdog | None = None
        #: Called at each restart boundary, where the solution and the residual belong together.
        self.on_boundary: Callable[[bool], None] = lambda last: None
        #: For a method to which a boundary is a cost. Collective.
        self.boundary_is_due: Callable[[], bool] = lambda: False
        #: Those of earlier work, such as a checkpoint's, which `max_restarts` leaves out.
        self.restarts_before = journal.stats.restarts

    def linearize(self) -> None:
        """Give the sides the operators of the next correction."""
        self.problem.equation.linearize(self.problem.sides, self.iterate.solution)
        self.reweigh()

    def rescale(self, factor: float) -> None:
        self.problem.rescale(factor)
        for matrix in filter(None, (self.iterate.solution, self.iterate.residual)):
            matrix.core = matrix.core / factor
        self.iterate.rate(self.iterate.estimate / factor)

    def reweigh(self) -> None:
        """A feedback that has grown makes truncation dearer."""
        self.iterate.account.weight = self.problem.equation.weight(self.problem.sides)

    def record_estimate(self, estimate: float) -> None:
        if math.isfinite(estimate):
            self.iterate.estimate = math.hypot(estimate, self.iterate.account.deferred)
            self.journal.history.iterations.append(self.journal.stats.iterations)
            self.journal.history.residuals.append(self.iterate.estimate)

    def report_iteration(self, waiting_columns: int = 0) -> None:
        """Tell the observer and the callback, and raise `Stop` if any rank has asked for it.

        `waiting_columns` belong to the solution, but have not been compressed into it yet.
        """
        stats, iterate = self.journal.stats, self.iterate
        record = Progress(
            self.method,
            stats.iterations,
            stats.restarts,
            iterate.estimate,
            iterate.width,
            iterate.solution.rank + waiting_columns,
            self.clock.seconds,
        )
        self.journal.progress(record)
        self.requests.consult(record)

    def record_cycle(self) -> None:
        history, solution = self.journal.history, self.iterate.solution
        self.clock.end_cycle()
        history.cycle_ends.append(self.journal.stats.iterations)
        history.residual_ranks.append(self.iterate.width)
        history.solution_ranks.append(solution.rank)
        if self.problem.form.hermitian:
            history.min_eigenvalues.append(self.problem.scale * float(solution.values.min()) if solution.rank else 0.0)

    def is_worth_handing_on(self, residual: float, width: int, width_before: int) -> bool:
        """A method's work grows with the columns of its residual, and with the digits that they lack."""
        tol = self.iterate.account.tol
        return residual < 1 and width * math.log(max(residual / tol, 1.0)) < width_before * math.log(1 / tol)

    def restart_obstacle(self) -> Stop | None:
        limit = self.options.max_restarts
        if self.requests.pending is None and self.journal.stats.restarts - self.restarts_before >= limit:
            return Stop(Reason.MAX_RESTARTS, f"max_restarts={limit} is used up: raise it, or mem_max for longer cycles")
        return self.requests.pending
