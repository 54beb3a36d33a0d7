"""One cycle of a projection method: grow the spaces, and solve the projected equation now and then."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..krylov.projected import Projection
from ..krylov.schedule import Schedule
from ..krylov.small_solvers import SINGULAR_ADVICE
from ..krylov.space import PolynomialSpace
from ..linalg.compress import LowRank, factored_norm
from ..linalg.symmetry import Truncation
from ..meter import phase
from ..records import Reason, Stop
from ..state import State

#: A Galerkin residual has spikes. A cycle that ends on one this high falls back to its best step.
SPIKE = 10.0


class Cycle:
    """The projections live on rank 0. Every rank knows their estimates."""

    def __init__(self, state: State, spaces: Sequence[PolynomialSpace], residual: LowRank) -> None:
        self.state, self.spaces, self.core = state, spaces, residual.core
        self.starts = [space.start(rows) for space, rows in zip(spaces, residual.factors, strict=True)]
        self.estimate = self._best_estimate = math.inf
        self._projection: Projection
        self._best: Projection
        self._checked = True

    @property
    def can_step(self) -> bool:
        growing = [space for space in self.spaces if space.width]
        return bool(growing) and all(space.has_room for space in growing)

    def run(self, schedule: Schedule) -> Stop | None:
        """Step until the target is met or the spaces are full. Returns what else ended the cycle."""
        state = self.state
        try:
            while self.can_step and self.estimate > state.account.target:
                for space in self.spaces:
                    if space.width:  # an invariant side waits for the other
                        space.step()
                        self._checked = False
                state.stats.iterations += 1
                size = max(space.closed for space in self.spaces)
                if not self.can_step or schedule.is_due(state.stats.iterations, size):
                    self._check()
                    schedule.record(state.stats.iterations, self.estimate, state.account.target, self._cost())
                state.report_iteration()
        except Stop as stop:
            if not self._checked and all(space.closed for space in self.spaces):
                self._check()
            return stop
        if self.estimate == math.inf and not any(space.width for space in self.spaces):
            return Stop(Reason.SINGULAR, SINGULAR_ADVICE)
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
            return self.state.group.decide(finish)

    def _check(self) -> None:
        state = self.state

        for space in self.spaces:
            space.settle()
        accuracy = 0.01 * state.account.target / state.sides[0].mass_traits.norm ** 2

        def solve() -> float:
            relations = [space.relation for space in self.spaces]
            self._projection = Projection(state.form, relations, self.starts, self.core, accuracy)
            return self._projection.estimate * max(space.caution for space in self.spaces)

        with phase("projected"):
            self.estimate = state.group.decide(solve)
            if state.mass and 0 < self.estimate < math.inf:
                self.estimate = self._with_mass(self.estimate)
        if self.estimate < self._best_estimate:
            self._best_estimate = self.estimate
            if state.group.rank == 0:
                self._best = self._projection
        self._checked = True
        state.record_estimate(self.estimate)

    def _with_mass(self, estimate: float) -> float:
        """The norm of E R E*, where R is the residual of the equation in E⁻¹ A."""
        state, space = self.state, self.spaces[0]
        coordinates, core = state.group.decide(lambda: self._projection.residual())
        factor = space.peek(coordinates[0])
        if factor is None:
            return estimate * space.side.mass_traits.norm**2
        return factored_norm(state.group, state.form, [[space.side.times_mass(factor)]], core)

    def _cost(self) -> float:
        """The time of a check over that of a step, from operation counts."""
        check, step = 0.0, 1e7
        for space in self.spaces:
            dense = (15 if space.side.traits.hermitian else 100) * space.closed**3
            check += min(dense, 1e5 * space.closed * (space.width + 1)) if space.short_recurrence else dense
            per_entry = 300 * (1 + space.step_cost) + (0 if space.short_recurrence else 8 * space.size)
            step += space.side.layout.size * (space.width + 2) * per_entry
        return check / step
