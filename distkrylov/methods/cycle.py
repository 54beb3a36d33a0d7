"""One cycle of a projection method: grow the spaces, and solve the projected equation now and then."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..equations.projection import SINGULAR, Projection
from ..krylov.schedule import Schedule
from ..krylov.space import PolynomialSpace
from ..linalg.compress import LowRank, factored_norm
from ..linalg.symmetry import Truncation
from ..records import Reason, Stop
from ..runtime.meter import phase
from ..state.run import Run

#: A Galerkin residual has spikes. A cycle that ends on one this high falls back to its best step.
SPIKE = 10.0
#: The share of the target that an iterative solve of the projected equation may leave: too little to matter.
PROJECTED_SHARE = 0.01
#: A projected Riccati equation takes this many times as long as a linear one: twice by ADI, and eight times if dense.
RICCATI_COST = 4


class Cycle:
    """Rank 0 solves the projections. Every rank knows their estimates."""

    def __init__(self, run: Run, spaces: Sequence[PolynomialSpace], residual: LowRank) -> None:
        self.run, self.spaces, self.core = run, spaces, residual.core
        self.starts = [space.start(rows) for space, rows in zip(spaces, residual.factors, strict=True)]
        self.estimate = self._best_estimate = math.inf
        self._projection: Projection
        self._best: Projection
        self._checked, self._is_dear = True, False

    @property
    def can_step(self) -> bool:
        growing = [space for space in self.spaces if space.width]
        return bool(growing) and all(space.has_room for space in growing) and not self._is_dear

    def advance(self, schedule: Schedule) -> Stop | None:
        """Step until the target is met or the spaces are full. Returns what else ended the cycle."""
        run = self.run
        try:
            while self.can_step and self.estimate > run.iterate.account.target:
                for space in self.spaces:
                    if space.width:  # an invariant side waits for the other
                        space.step()
                        self._checked = False
                run.journal.stats.iterations += 1
                size = max(space.closed for space in self.spaces)
                if not self.can_step or schedule.is_due(run.journal.stats.iterations, size):
                    self._check()
                    schedule.record(
                        run.journal.stats.iterations, self.estimate, run.iterate.account.target, self._cost()
                    )
                run.report_iteration()
        except Stop as stop:
            if not self._checked and all(space.closed for space in self.spaces):
                self._check()
            return stop
        if self.estimate == math.inf and not any(space.width for space in self.spaces):
            return Stop(Reason.SINGULAR, run.problem.equation.singular_advice)
        return None

    def conclude(self, last: bool, tol: float) -> tuple[Truncation, list[np.ndarray], np.ndarray] | None:
        """The correction, and the coordinates and core of its residual. None if every projection was singular."""
        if self._best_estimate == math.inf:
            return None
        fall_back = self.estimate > (1.0 if last else SPIKE) * self._best_estimate
        if fall_back:
            self.estimate = self._best_estimate

        def finish() -> tuple[Truncation, list[np.ndarray], np.ndarray]:
            projection = self._best if fall_back else self._projection
            projection.refine()
            return projection.correction(tol), *projection.residual()

        with phase("projected"):
            return self.run.problem.group.decide(finish)

    def _check(self) -> None:
        problem, spaces = self.run.problem, self.spaces
        for space in spaces:
            space.settle()
        # The projected equation is in E⁻¹ A, so the mass matrices come back into its residual.
        stretch = problem.sides[0].of_E.norm * problem.sides[-1].of_E.norm
        accuracy = PROJECTED_SHARE * self.run.iterate.account.target / stretch
        with phase("projected"):
            self._projection = projection = problem.equation.project(problem.form, spaces, self.starts, self.core)
            self.estimate, self._is_dear = problem.group.decide(
                lambda: (projection.solve(accuracy), projection.is_dear)
            )
            self.estimate *= max(space.caution for space in spaces)
            if any(side.E for side in problem.sides) and 0 < self.estimate < SINGULAR:
                weighted = self._weighted_norm()
                self.estimate = self.estimate * stretch if weighted is None else weighted
        if self.estimate < self._best_estimate:
            self._best_estimate, self._best = self.estimate, self._projection
        self._checked = True
        self.run.record_estimate(self.estimate)

    def _weighted_norm(self) -> float | None:
        """The norm of the residual with its mass matrices, if the bases are at hand."""
        problem, factors = self.run.problem, []
        coordinates, core = problem.group.decide(self._projection.residual)
        for space, coefficients in zip(self.spaces, coordinates, strict=True):
            if (factor := space.peek(coefficients)) is None:
                return None
            factors.append([space.side.times_mass(factor)])
        return factored_norm(problem.group, problem.form, factors, core)

    def _cost(self) -> float:
        """The time of a check over that of a step, from operation counts."""
        # In flops at the speed of dgemm: Python's overhead a step, an eigensolver or Schur form, a sparse product.
        check, step = 0.0, 1e7
        for space in self.spaces:
            dense = (15 if space.side.of_A.hermitian else 100) * space.closed**3
            check += min(dense, 1e5 * space.closed * (space.width + 1)) if space.short_recurrence else dense
            per_entry = 300 * (1 + space.step_cost) + (0 if space.short_recurrence else 8 * space.size)
            step += space.side.layout.size * (space.width + 2) * per_entry
        return check / step * (RICCATI_COST if self.run.problem.loop else 1)
