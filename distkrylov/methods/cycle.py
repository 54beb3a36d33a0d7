"""One cycle of a projection method: grow the spaces, and solve the projected equation now and then."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..equations.projection import SINGULAR, Projection
from ..krylov.schedule import Schedule
from ..krylov.space import PolynomialSpace
from ..linalg.compress import LowRank, factored_norm
from ..records import Reason, Stop
from ..runtime.meter import phase
from ..state.run import Run

#: A Galerkin residual has spikes. A cycle that ends on one this high falls back to its best step.
SPIKE = 10.0
#: A basis that has lost its rank goes on until this share of its steps has brought no gain.
STALL = 0.2
#: The share of the target that an iterative solve of the projected equation may leave: too little to matter.
PROJECTED_SHARE = 0.01


class Cycle:
    """Rank 0 solves the projections. Every rank knows their estimates."""

    def __init__(
        self, run: Run, spaces: Sequence[PolynomialSpace], residual: LowRank, width: int, schedule: Schedule
    ) -> None:
        """It works on the first `width` columns of the residual, which get their `share` of the target."""
        self.run, self.spaces, self.schedule = run, spaces, schedule
        self.width, self.share, self.core = width, width / residual.rank, residual.core[:width, :width]
        self.target = run.iterate.account.target * self.share**0.5
        self.waiting_core = residual.core[width:, width:]
        self.waiting = run.problem.form.size(self.waiting_core)
        self.starts = [space.start(rows[:, :width]) for space, rows in zip(spaces, residual.factors, strict=True)]
        self.estimate = self._best_estimate = math.inf
        self._projection: Projection
        self._best: Projection
        self._checked, self._is_over = True, False
        self._steps = self._best_step = self._checked_at = 0

    @property
    def can_step(self) -> bool:
        growing = [space for space in self.spaces if space.width]
        return bool(growing) and all(space.has_room for space in growing) and not self._is_over

    def advance(self) -> Stop | None:
        """Step until the target is met or the spaces are full. Returns what else ended the cycle."""
        run, schedule = self.run, self.schedule
        try:
            while self.can_step and self.estimate > self.target:
                for space in self.spaces:
                    if space.width:  # an invariant side waits for the other
                        space.step()
                        self._checked = False
                run.journal.stats.iterations += 1
                self._steps += 1
                size = max(space.closed for space in self.spaces)
                if not self.can_step or schedule.is_due(run.journal.stats.iterations, size):
                    steps, self._checked_at = self._steps - self._checked_at, self._steps
                    cost = self._cost(self._check())
                    schedule.record(run.journal.stats.iterations, self.estimate, self.target, cost)
                    if run.watchdog:
                        dearer = max(self.width / run.budget.width, 1.0)  # a restart widens the blocks
                        run.watchdog.look(self.estimate, self.target, dearer * (steps + cost))
                run.report_iteration()
        except Stop as stop:
            if not self._checked and all(space.closed for space in self.spaces):
                self._check()
            return stop
        if self.estimate == math.inf and not any(space.width for space in self.spaces):
            return Stop(Reason.SINGULAR, run.problem.equation.singular_advice)
        return None

    def conclude(self, last: bool, tol: float, residual_tol: float) -> tuple | None:
        """The correction and its residual, each as `Projection` gives it. None if every projection was singular."""
        if self._best_estimate == math.inf:
            return None
        fall_back = self.estimate > (1.0 if last or self._is_over else SPIKE) * self._best_estimate
        if fall_back:
            self.estimate = self._best_estimate

        def finish() -> tuple:
            projection = self._best if fall_back else self._projection
            projection.refine()
            return projection.correction(tol), projection.truncated_residual(residual_tol)

        with phase("projected"):
            return self.run.problem.group.decide(finish)

    def _check(self) -> float:
        """Returns its work."""
        problem, spaces = self.run.problem, self.spaces
        steps_left = max(self.schedule.steps_left, 1.0) if self.can_step else 0.0
        for space in spaces:
            space.settle(steps_left)
        # The projected equation is in E⁻¹ A, so the mass matrices come back into its residual.
        stretch = problem.sides[0].of_E.norm * problem.sides[-1].of_E.norm
        accuracy = PROJECTED_SHARE * self.target / stretch
        with phase("projected"):
            self._projection = projection = problem.equation.project(problem.form, spaces, self.starts, self.core)
            self.estimate, self._is_over, work = problem.group.decide(
                lambda: (projection.solve(accuracy), projection.is_dear, projection.work)
            )
            self.estimate *= max(space.caution for space in spaces)
            if any(side.E for side in problem.sides) and 0 < self.estimate < SINGULAR:
                self.estimate = self._weighted_norm() * max(space.caution for space in spaces)
        if self.estimate < self._best_estimate:
            self._best_estimate, self._best, self._best_step = self.estimate, self._projection, self._steps
        elif self._best_step < (1 - STALL) * self._steps:
            for space in spaces:
                if space.has_lost_rank:
                    space.widen()
                    self._is_over = True
        self._checked = True
        self.run.record_estimate(math.hypot(self.estimate, self.waiting))
        return work

    def _weighted_norm(self) -> float:
        """The norm of the residual with its mass matrices."""
        problem = self.run.problem
        coordinates, core = problem.group.decide(self._projection.residual)
        factors = [[space.weighted(own)] for space, own in zip(self.spaces, coordinates, strict=True)]
        return factored_norm(problem.group, problem.form, factors, core)

    def _cost(self, work: float) -> float:
        """The time of a check over that of a step."""
        step = 1e7  # in flops at the speed of dgemm: Python's overhead, and below a sparse product
        for space in self.spaces:
            per_entry = 300 * (1 + space.step_cost) + (0 if space.is_short else 8 * space.size)
            step += space.side.layout.size * (space.width + 2) * per_entry
        return work / step
