"""The approximation so far, what is left to solve for, and what was dropped on the way."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..backends import Layout
from ..linalg.compress import Factor, LowRank, compress
from ..linalg.running_sum import Correction, RunningSum
from ..linalg.symmetry import Form
from ..linalg.tall import EPS
from ..runtime.meter import phase
from .account import Account

#: A copy of the solution is kept before an update this much worse than the best. Smaller setbacks are routine.
SETBACK = 3.0


class Iterate:
    """Collective."""

    def __init__(self, layouts: Sequence[Layout], form: Form, account: Account) -> None:
        self.layouts, self.form, self.account = layouts, form, account
        self.solution = RunningSum(layouts, form)
        #: What is left to solve for. None when only the true residual can tell.
        self.residual: LowRank | None = None
        #: The latest estimate of the relative residual.
        self.estimate = self._quality = self._best_quality = 1.0
        self._kept: tuple[LowRank, float] | None = None

    @property
    def width(self) -> int:
        return self.residual.rank if self.residual else 0

    @property
    def rounding_floor(self) -> float:
        """The residual that rounding the solution's entries may cause."""
        return EPS * (1 + self.account.weight * float(self.form.tails(self.solution.values)[0]))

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
            self.rate(self._kept[1])
            self._kept = None
            self.drop_residual()

    def rate(self, residual: float) -> None:
        self.estimate = self._quality = self._best_quality = residual
