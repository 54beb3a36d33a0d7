"""The state of one solve, which the methods advance and the driver certifies."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from . import signals
from .account import Account
from .budget import Budget
from .equation import Equation, Side
from .errors import CollectiveError, InputError
from .inner.mass import MassSolver
from .linalg.compress import Factor, LowRank, compress, factored_norm
from .linalg.running_sum import Correction, RunningSum
from .linalg.symmetry import Form
from .linalg.tall import EPS
from .meter import phase
from .options import Options
from .records import History, Progress, Reason, Stats, Stop

#: A copy of the solution is kept before an update that is this much worse than the best so far.
SETBACK = 3.0
SMALLEST = 1e-290


class Observer(Protocol):
    def progress(self, record: Progress) -> None: ...

    def note(self, text: str) -> None: ...


class State:
    """The right-hand side is scaled to norm 1, so every residual here is relative. Collective."""

    def __init__(
        self, equation: Equation, options: Options, stats: Stats, observer: Observer | None, started: float
    ) -> None:
        self.equation, self.options, self.stats, self.observer = equation, options, stats, observer
        self.layouts, self.group = equation.layouts, equation.backend.group
        self.form = Form(equation.is_lyapunov, options.norm)
        self.history, self.notes = History(), list[str]()
        self.sides = [Side(name, A, equation.mass, stats) for name, A in zip("AB", equation.operators, strict=False)]
        self.mass = MassSolver(self.sides[0], equation.mass) if equation.mass else None
        with phase("setup"):
            self.scale = factored_norm(self.group, self.form, [[F] for F in equation.factors], equation.core)
        if not math.isfinite(self.scale) or (self.scale < SMALLEST and self._has_tiny_factor()):
            raise InputError("the norm of the right-hand side overflows or underflows: rescale it")
        self.rhs_core = equation.core / (self.scale or 1.0)
        weight = sum(side.traits.norm * side.mass_traits.norm for side in (self.sides[0], self.sides[-1]))
        fixed = None if options.compress_tol is None else options.compress_tol / (self.scale or 1.0)
        self.account = Account(options.tol, weight, fixed)
        self.solution = RunningSum(self.layouts, self.form)
        #: What is left to solve for. None when only the true residual can tell.
        self.residual: LowRank | None = None
        self.replace_residual([[F] for F in equation.factors], self.rhs_core, tol=0.0)
        self.budget = Budget(self.layouts, self.width, options.mem_max, stats)
        self.budget.set_aside = self.mass.vectors if self.mass else 0

        self.method = options.method
        #: The method that waits to take over, so that a slow one should give up early.
        self.next_method: str | None = None
        self.estimate = 1.0
        #: Called at each restart boundary, where the solution and the residual belong together.
        self.on_boundary: Callable[[bool], None] = lambda last: None
        #: Whether a checkpoint holds the latest boundary that was due, and the restarts that it came with.
        self.checkpointed, self.restarts_before = False, 0
        self._quality = self._best_quality = 1.0
        self._kept: tuple[LowRank, float] | None = None

        self._started = started
        self._last_update = time.monotonic()
        #: The longest that an update of the solution and a checkpoint have taken.
        self.update_seconds = self.save_seconds = 0.0
        self._callback_stops = False
        self._any_callback = bool(self.group.sum([float(options.callback is not None)])[0])
        self.group.poll = self._wish

    @property
    def width(self) -> int:
        return self.residual.rank if self.residual else 0

    @property
    def rounding_floor(self) -> float:
        """The residual that rounding the solution's entries may cause."""
        return EPS * (1 + self.account.weight * float(self.form.tails(self.solution.values)[0]))

    def _has_tiny_factor(self) -> bool:
        """Tells a product that has underflowed from one that is zero."""
        sizes = self.group.sum([abs(F).sum() for F in self.equation.factors])
        return bool(self.scale or (sizes.all() and sizes[0] * sizes[-1] < SMALLEST))

    def note(self, text: str) -> None:
        self.notes.append(text)
        if self.observer:
            self.observer.note(text)

    def replace_residual(
        self, factors: Sequence[Factor], core: np.ndarray, tol: float, max_rank: int | None = None
    ) -> None:
        with phase("compression"):
            residual, dropped = compress(self.layouts, self.form, factors, core, tol, max_rank)
        self.drop_residual()
        self.residual = residual
        self.account.charge_residual(dropped, tol)

    def drop_residual(self) -> None:
        if self.residual:
            self.residual.free()
        self.residual = None

    def narrowed_residual(self, max_rank: int) -> LowRank:
        """The dominant part of the residual. The rest is deferred."""
        assert self.residual is not None
        if self.width > max_rank:
            rest = self.form.tails(self.residual.core.diagonal())[max_rank]
            self.account.charge_residual(float(rest), 0.0)
            self.residual.core = self.residual.core[:max_rank, :max_rank]
        return self.residual

    def add(self, corrections: Sequence[Correction], core: np.ndarray, tol: float, estimate: float) -> float:
        """Update the solution to one whose residual is about `estimate`. Returns the truncation error."""
        quality = math.hypot(estimate, self.account.deferred)
        if self._kept is None and quality > SETBACK * self._best_quality:
            self._kept = self.solution.copy(), self._quality
        elif self._kept is not None and quality < self._kept[1]:
            self._kept[0].free()
            self._kept = None
        self._quality, self._best_quality = quality, min(quality, self._best_quality)
        return self.solution.add(corrections, core, tol)

    def restore_best(self) -> None:
        """Go back to an earlier solution if the method has since made things worse."""
        if self._kept is not None:
            self.solution.become(self._kept[0])
            self.rate_solution(self._kept[1])
            self._kept = None
            self.drop_residual()

    def rate_solution(self, residual: float) -> None:
        self.estimate = self._quality = self._best_quality = residual

    def record_estimate(self, estimate: float) -> None:
        if math.isfinite(estimate):
            self.estimate = math.hypot(estimate, self.account.deferred)
            self.history.iterations.append(self.stats.iterations)
            self.history.residuals.append(self.estimate)

    def report_iteration(self) -> None:
        """Tell the observer and the callback, and raise `Stop` if any rank has asked for it."""
        stats, seconds = self.stats, time.monotonic() - self._started
        record = Progress(
            self.method,
            stats.iterations,
            stats.restarts,
            self.estimate,
            self.width,
            self.solution.rank,
            seconds,
        )
        if self.observer:
            self.observer.progress(record)
        if self._any_callback:
            try:
                self._callback_stops = bool(self.options.callback and self.options.callback(record))
            except CollectiveError as error:  # from a call of the user's own, so perhaps on this rank alone
                self.group.end_unless_shared(error)
                raise
            self.group.sum([0.0])  # the answer rides on this reduction
        if self.group.request:
            raise Stop.on_request(self.group.request)

    def record_cycle(self) -> None:
        history, self._last_update = self.history, time.monotonic()
        history.cycle_ends.append(self.stats.iterations)
        history.residual_ranks.append(self.width)
        history.solution_ranks.append(self.solution.rank)
        if self.form.hermitian:
            values = self.solution.values
            history.min_eigenvalues.append(self.scale * float(values.min()) if len(values) else 0.0)

    def restart_obstacle(self) -> Stop | None:
        limit = self.options.max_restarts
        if self.group.request:
            return Stop.on_request(self.group.request)
        if self.stats.restarts - self.restarts_before >= limit:
            return Stop(
                Reason.MAX_RESTARTS,
                f"max_restarts={limit} is used up: raise it, or mem_max for longer cycles",
            )
        return None

    def _wish(self) -> Reason | None:
        limit = self.options.max_time
        if limit is not None:
            # Stopping takes an update, a check of the residual and a checkpoint. A second pass costs
            # about as much as the first; any other update, until one is timed, a small part of its cycle.
            now = time.monotonic()
            share = 0.6 if self.method == "two-pass" else 0.0 if self.update_seconds else 0.06
            update = max(self.update_seconds, share * (now - self._last_update))
            if now - self._started + 2.5 * update + 2 * self.save_seconds >= limit:
                return Reason.TIME_LIMIT
        return signals.requested() or (Reason.CALLBACK if self._callback_stops else None)
