"""When to solve the projected equation. Rank 0 does that alone, so it is done sparingly."""

from __future__ import annotations

import math

#: Up to this size the projected equation costs next to nothing.
ALWAYS_UP_TO = 24


class Schedule:
    """Spaces the checks by the observed rate of convergence. It reads no clock, so runs repeat exactly."""

    def __init__(self, every: int | None) -> None:
        self.every = every
        self._checks: list[tuple[int, float]] = []
        self._next = 0

    def again(self) -> Schedule:
        """For a like problem, whose first check can wait until just before this one's last."""
        like = Schedule(self.every)
        if self._checks and not self.every:
            (first, _), (last, _) = self._checks[0], self._checks[-1]
            like._next = last + round(0.8 * (last - first))
        return like

    def is_due(self, iteration: int, size: int) -> bool:
        # Cycles that all stay this small would otherwise check at every step for ever.
        return iteration >= self._next or (self.every is None and size <= ALWAYS_UP_TO and len(self._checks) < 50)

    def record(self, iteration: int, estimate: float, target: float, cost_in_steps: float) -> None:
        if 0 < estimate < math.inf:
            self._checks.append((iteration, math.log(estimate / target)))
        self._next = iteration + (self.every or self._gap(iteration, cost_in_steps))

    def _gap(self, iteration: int, cost_in_steps: float) -> int:
        if not self._checks:
            return 1
        taken = iteration - self._checks[0][0] + 1
        remaining = self.steps_left
        # Checks every g steps waste (steps / g) · cost + g / 2, which is least at this g.
        balanced = math.sqrt(2 * cost_in_steps * min(remaining, taken))
        # Convergence tends to speed up, so a far prediction is trusted only in part.
        gap = max(balanced, min(remaining / 6, taken / 2))
        # A check that comes just too early costs another, so the last is a little late.
        return max(1, round(min(remaining + balanced / 3, gap)))

    @property
    def steps_left(self) -> float:
        """After the last check, at the present rate."""
        if not self._checks:
            return math.inf
        now, distance = self._checks[-1]
        then, before = next((check for check in reversed(self._checks) if check[0] <= now - 3), self._checks[0])
        recent, overall = (
            max(distance, 0.0) * (now - step) / (earlier - distance) if earlier > distance else math.inf
            for step, earlier in ((then, before), self._checks[0])
        )
        return min(recent, 3 * overall)  # a Galerkin residual has spikes, which say nothing of what is left
