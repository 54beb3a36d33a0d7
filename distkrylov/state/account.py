"""How the tolerance is shared between the iteration and the two kinds of truncation."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..linalg.tall import EPS

#: The estimate and the truncations together aim at this share of the tolerance, which leaves room for rounding.
AIM = 0.95
#: The share that all truncations may take, and the part of what is left that one residual gets.
#: Summed in squares, 0.6 leaves the iteration three quarters of the tolerance, which costs it a step or two.
TRUNCATIONS, RESIDUAL_PART = 0.6, 0.2
#: The least share of one residual, and the share of one solution update: room for hundreds of cycles.
RESIDUAL_LEAST, SOLUTION = 0.015, 0.05
#: The final update takes half of the truncations' share.
FINAL_UPDATE = 6.0
#: The part of what is left that one step's inexact solves get. On finite elements, twice this saved 3% of the
#: cycles, and sometimes cost a restart.
INEXACT_PART = 0.17
#: In a rough cycle: the shares of an update, and of the residual after an ADI step. What inexact solves leave has full
#: rank and widens the next cycle, so they get only this much of their part. Finite elements took least time with these.
ROUGH_SOLUTION, ROUGH_RESIDUAL, ROUGH_INEXACT = 0.4, 0.3, 0.1


@dataclass
class Account:
    """All figures are relative to the right-hand side.

    Dropping δ from the residual costs δ, and dropping δ from the solution costs up to `weight` · δ.
    The dropped parts are close to orthogonal, so they are summed in squares. That is a forecast:
    the true residual is computed at the end, and the solve goes on from it if it misses.
    """

    tol: float
    #: ‖A‖ + ‖B‖, or 2 ‖A‖ ‖E‖.
    weight: float
    #: The paper's single δ, if the user gave one.
    fixed: float | None = None
    spent: float = 0.0
    #: The part of the residual that did not fit in the memory budget, and waits for the next check.
    deferred: float = 0.0
    #: Lowered whenever the forecast proves wrong.
    trust: float = 1.0
    #: The sum of the paper's bounds on all truncations.
    worst_case: float = 0.0
    #: Whether this is one of a few rough cycles, each of which ends in the true residual.
    is_rough: bool = False

    @property
    def lost(self) -> float:
        return math.hypot(self.spent, self.deferred)

    @property
    def left(self) -> float:
        """What truncations may still take."""
        return math.sqrt(max((TRUNCATIONS * self.tol) ** 2 - self.lost**2, 0.0))

    @property
    def target(self) -> float:
        """The iteration stops when its estimate is below this."""
        if self.fixed is not None:
            own = self.tol * self.trust
        else:
            own = math.sqrt(max((AIM * self.tol) ** 2 - self.lost**2, (0.3 * self.tol) ** 2))
        # Solving far below what was deferred gains nothing.
        return max(own, 0.5 * self.deferred, EPS)

    @property
    def residual_tol(self) -> float:
        if self.fixed is not None:
            return self.fixed
        return max(RESIDUAL_PART * self.left, RESIDUAL_LEAST * self.tol * self.trust, 0.05 * self.deferred)

    @property
    def solution_tol(self) -> float:
        if self.fixed is not None:
            return self.fixed
        return (
            (ROUGH_SOLUTION if self.is_rough else SOLUTION) * self.tol * self.trust / self.weight
            if self.weight
            else 0.0
        )

    def update_tol(self, share: float) -> float:
        """For each of an update's two truncations, of its core and of the sum.

        The final update of a `share` of the residual gets more, since none after it needs room. Others have no share.
        """
        return self.solution_tol * (max(FINAL_UPDATE * share**0.5 / 2, 1.0) if self.fixed is None else 0.5)

    def settle(self, residual: float) -> None:
        """A part of the right-hand side is done, and leaves this."""
        self.spent = math.hypot(self.spent, residual)

    def charge_residual(self, dropped: float, allowed: float) -> None:
        self.worst_case += max(dropped, allowed)
        if dropped <= max(allowed, 100 * EPS) and (self.fixed is not None or not self.deferred):
            self.spent = math.hypot(self.spent, dropped)
        else:
            self.deferred = math.hypot(self.deferred, dropped)

    def charge_solution(self, dropped: float) -> None:
        self.worst_case += self.weight * max(dropped, self.solution_tol)
        self.spent = math.hypot(self.spent, min(self.weight * dropped, SOLUTION * self.tol))

    def take_for_inexact_step(self) -> float:
        """What the inexact solves of one ADI step may add to the residual. It counts as spent."""
        gap = max(INEXACT_PART * self.left, RESIDUAL_LEAST * self.tol) * self.trust
        gap *= ROUGH_INEXACT if self.is_rough else 1.0
        self.spent, self.worst_case = math.hypot(self.spent, gap), self.worst_case + 4 * gap
        return gap

    def reopen(self, forecast_failed: bool) -> None:
        """The true residual has been computed, and holds all that was dropped so far."""
        if forecast_failed and not self.deferred:
            self.trust = max(0.25 * self.trust, 1e-6)
        self.spent = self.deferred = self.worst_case = 0.0
