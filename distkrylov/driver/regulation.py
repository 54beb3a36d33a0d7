"""Solve for a regulator: stabilise first, then solve, and go on until the gain and its loop pass their checks."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ..linalg.compress import factored_norm
from ..linalg.tall import adjoint
from ..methods import METHODS
from ..pencils.feedback import Feedback
from ..pencils.mode_space import Modes
from ..records import REQUESTS, Reason, Stop
from ..runtime.meter import phase
from ..state.run import Run
from .gain_check import checked_gain, column_norms, proven_gain, rated
from .iterative_refinement import FLOOR_MARGIN, Refinement
from .stabiliser import Stabiliser, Unreachable, least_reached
from .stability import BY_DAMPING

#: A residual within this factor of the rounding floor cannot be lowered with any confidence.
NEAR_ROUNDING = 3.0
#: Where nothing tells how much lower the residual must be, it is lowered by this.
TIGHTER = 1e-4
#: A loop that is still unstable after so many rounds of moving its modes has no stabilising solution in reach.
MOST_MOVES = 3
LIMITED = "the residual can be lowered no further, so raise tol to its square, or scale the problem better"
WIDE = "rounding hides C* Q C in this equation, so the residual is relative to {}"


class Regulation(Refinement):
    """Collective."""

    _has_begun = False
    #: Whether the residual can be lowered no further, and the rounds in which modes were moved.
    _is_exhausted, _moves = False, 0
    #: In discrete time E* X E can dwarf both terms of the cost, and its rounding errors with it.
    _is_by_solution = False

    def __init__(self, run: Run) -> None:
        assert run.problem.loop
        self.loop, self.problem = run.problem.loop, run.problem
        self._stabiliser, self._found = Stabiliser(run), list[Modes]()
        super().__init__(run)

    def solve(self) -> None:
        if not self._has_begun:
            self._has_begun = True
            self._begin(*self._plan[:2])
            try:
                with phase("stability"):
                    self._stabiliser.prepare()
            except Stop as stop:
                self.stop = stop
                self.certify()
                return
            if self.run.iterate.solution.rank and self._stabiliser.has_mirrored or not self.problem.scale:
                self.certify()
                if self.run.iterate.rounding_floor > self.options.tol:
                    self.widen()
                self._restart(self.run.method, forecast_failed=False)
        super().solve()
        if self.stop and self.stop.reason is Reason.ROUNDING and self.widen() <= self.tol:
            self.stop = None

    def certify(self) -> float:
        problem = self.problem
        if problem.scale != problem.constant_norm or not problem.scale:
            self._measure_with_gain()
        residual = super().certify()
        is_rounding = self.options.tol < residual <= NEAR_ROUNDING * self.run.iterate.rounding_floor
        return self.widen() if is_rounding and not self.is_carried_back else residual

    def widen(self) -> float:
        """If the residual misses the tolerance, measure it against C* Q C + K* R K."""
        if self.certificate.residual > self.options.tol:
            self._measure_with_gain()
            super().certify()
        if self.loop.cost.discrete and self.certificate.residual > self.options.tol and not self._is_by_solution:
            self._is_by_solution = self.certificate.residual <= FLOOR_MARGIN * self.run.iterate.rounding_floor
            self._measure_with_gain()
            super().certify()
        return self.certificate.residual

    def conclude(self, trims: bool = True) -> float:
        asked = self.tol
        residual = self._keep_needed(trims)
        while not (self.stop or self.is_carried_back) and (obstacle := self._next_obstacle()):
            self.stop, residual = self._overcome(obstacle, residual, asked), self._keep_needed(trims)
        self.tol = asked
        return residual

    def reported(self, residual: float) -> float:
        """Relative to C* Q C, unless only the wider measure meets the tolerance."""
        problem = self.problem
        plain = residual * problem.scale / problem.constant_norm if problem.constant_norm else np.inf
        if problem.scale == problem.constant_norm or plain <= self.options.tol:
            return plain if problem.scale else residual
        self.run.journal.note(WIDE.format("E* X E" if self._is_by_solution else "C* Q C + K* R K"))
        return residual

    def take_verdict(self, other: Regulation) -> Stop | None:
        """That of the same X in other units, with what carrying it here has done to the gain and the residual."""
        own, judged, self.zero_rows, self.shown = self.gain(), other._rating.judged, other.zero_rows, other.shown
        changes = column_norms(self.run, own - other.gain())[judged] / column_norms(self.run, own)[judged]
        self.feedback_error = (other.feedback_error or 0.0) + 2 * float(changes.max(initial=0))
        if not self.feedback_error <= self.options.tol**0.5:
            return self._inaccurate()
        return None if (residual := self.widen()) <= self.options.tol else Stop.at_rounding(residual)

    def _inaccurate(self) -> Stop:
        return Stop(Reason.ROUNDING, f"a row of K may be off by {self.feedback_error:.0e} of its size: {LIMITED}")

    def gain(self) -> np.ndarray:
        """This rank's rows of the caller's K*."""
        self.run.linearize()
        return self.loop.units * (self.loop.K @ self.loop.cost.unweighting) * (self.problem.scale or 1.0) ** 0.5

    def _measure_with_gain(self) -> None:
        problem, loop = self.problem, self.loop
        self.run.linearize()
        core = la.block_diag(loop.cost.constant, loop.cost.weight)
        size = factored_norm(problem.group, problem.form, [[problem.equation.factors[0], loop.K]], core)
        if self._is_by_solution:
            X = self.run.iterate.solution
            size = factored_norm(problem.group, problem.form, [[problem.sides[0].times_mass(X.factors[0])]], X.core)
        if problem.constant_norm / (problem.scale or 1.0) < size < np.inf:
            self.run.rescale(size)

    def _keep_needed(self, trims: bool) -> float:
        """The residual cannot tell that a column mirrors a mode, nor that it matters in the dense method's units."""
        return super()._keep_needed(trims and not self._stabiliser.has_mirrored and self.run.method != "dense")

    def _lack_of_progress(self, misses: list[float]) -> Stop | None:
        """The dense method has refined its X already."""
        return Stop.at_rounding(misses[-1]) if self.run.method == "dense" else super()._lack_of_progress(misses)

    def _explained(self, stop: Stop) -> Stop:
        with phase("stability"):
            return self._stabiliser.explained(stop)

    def _first_step(self) -> Stop | None:
        """Make X the cost of the feedback to start from. Its own feedback stabilises too (Kleinman)."""
        run, loop, iterate, cost = self.run, self.loop, self.run.iterate, self.loop.cost
        if loop.start is None or iterate.solution.rank or run.method == "dense":
            return None
        loop.set(loop.start)
        core = np.block([[cost.constant, -cost.cross], [-adjoint(cost.cross), cost.weight]])
        if not self.problem.scale:
            run.rescale(loop.size**2 or 1.0)
        iterate.replace_residual([[self.problem.equation.factors[0], loop.K]], core, tol=0.0)
        iterate.rate(self.problem.form.size(iterate.residual.core) if iterate.residual else 0.0)
        # Meanwhile the residual is that of another equation, so no checkpoint is saved.
        saving, stop = (run.on_boundary, run.boundary_is_due), None
        run.on_boundary, run.boundary_is_due = lambda last: None, lambda: False
        try:
            with loop.held():
                if iterate.width:
                    METHODS[run.method].run(run)
        except Stop as early:  # part of that cost need not stabilise
            iterate.restore_best()
            iterate.solution.keep(np.arange(0))
            stop = early
        run.on_boundary, run.boundary_is_due = saving
        run.budget.clear()
        self.certify()
        self._restart(run.method, forecast_failed=False)
        return stop

    def _next_obstacle(self) -> Stop | None:
        """Check the gain and the loop. Sets `feedback_error`, and if all is well notes what was shown."""
        self.run.linearize()
        self.feedback_error, self._found = None, []
        try:
            error, shown, failure = self._checked()
        except Stop as stop:
            return stop
        if self._found or failure:
            return _unseen(self._found[0], self.loop) if self._found else failure
        self._rating = rating = rated(self.run, error, self.options.tol**0.5 * self._is_exhausted)
        self.feedback_error, self.zero_rows, self.shown = rating.error, rating.zero_rows, shown
        return None if rating.error <= self.options.tol**0.5 else self._inaccurate()

    def _checked(self) -> tuple[np.ndarray, str, Stop | None]:
        """As `checked_gain`, with the verdict on the loop. It sets the modes that were found."""
        run, stabiliser, searched = self.run, self._stabiliser, ""
        if stabiliser.needs_search:
            with phase("gain"):
                error = proven_gain(run, self.certificate, next(stabiliser.ways(for_search=True), None))
            if error is not None:
                return error, f"the closed loop is stable: {BY_DAMPING}", None
            with phase("stability"):
                searched, self._found = stabiliser.verdict(None)
            if self._found:
                return self.loop.K, searched, None
        with phase("gain"):
            ways = stabiliser.ways(for_search=False)
            error, shown, failure = checked_gain(run, self.certificate, ways, stabiliser.can_hide_errors)
        if not (shown := shown or searched):
            with phase("stability"):
                shown, self._found = stabiliser.verdict(None if failure else error)
        return error, shown, failure

    def _overcome(self, obstacle: Stop, residual: float, asked: float) -> Stop | None:
        """Work on, so that the check may pass. Returns why that cannot help."""
        run, solution = self.run, self.run.iterate.solution
        if obstacle.reason in REQUESTS or isinstance(obstacle, Unreachable):
            self.certify()
            return obstacle
        self._moves += (has_moved := any(modes.grow for modes in self._found))
        if has_moved and self._moves <= MOST_MOVES:
            self.certify()
            self.tighten(self.tol)
            return self.stop
        if self._is_exhausted or has_moved:
            self.certify()
            return self._explained(obstacle)
        lower = self.options.tol**0.5 / self.feedback_error / 3 if (self.feedback_error or 1) < 0.3 else TIGHTER
        least = NEAR_ROUNDING * run.iterate.rounding_floor
        self._is_exhausted = run.method == "dense" or residual * lower <= least
        if run.method == "dense" or residual <= 2 * least:
            self.certify()
            return None
        before, scale = solution.copy(), self.problem.scale
        self.certify()
        self.tighten(max(residual * lower, least))
        stop, self._is_exhausted = self.stop, self._is_exhausted or self.stop is not None
        if self.certificate.residual_of(self.wanted_columns) <= asked:
            before.free()
        else:
            before.core = before.core * scale / self.problem.scale
            solution.become(before)
            self.certify()
        self.stop = None
        self.tol = max(self.tol, self.certificate.residual)
        return stop if stop and stop.reason in REQUESTS else None


def _unseen(modes: Modes, loop: Feedback) -> Stop:
    return Stop(
        Reason.UNSTABLE,
        f"the closed loop keeps the eigenvalue {least_reached(modes, loop)[0]}, so X is not stabilising. The cost does "
        "not see that mode, or only below rounding: add an output that does",
    )
