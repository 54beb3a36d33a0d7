"""The feedback that makes A - K G* of A. In a Riccati equation, K is E X G."""

from __future__ import annotations

import numpy as np

from ..backends import Layout
from ..linalg.tall import accumulate, inner
from ..runtime.meter import phase

#: The feedback's error is taken to fall as the residual does. On finite elements, beams and random systems it was
#: up to ten times more than that.
MARGIN = 30.0
#: It is judged from the steps whose residual was this many times the last.
NEAREST, FARTHEST = 10.0, 100.0


class Feedback:
    """`G`, the `gain` K and a feedback to `start` from are this rank's rows. Collective."""

    def __init__(
        self, layout: Layout, G: np.ndarray, start: np.ndarray | None = None, gain: np.ndarray | None = None
    ) -> None:
        self.group, self.G, self.start = layout.group, G, start
        self.input_norm = self.norm(G)
        #: While K is held, the equation is the linear one of that closed loop.
        self.is_held = False
        #: Counts the changes of K, for those who keep something that depends on it.
        self.version = 0
        #: On rank 0: each estimate of the residual, and by how much K has changed since the one before.
        self.trail: list[tuple[float, float]] = []
        #: What truncating the solution has changed in K, where a method can tell.
        self.lost = 0.0
        self.set(np.zeros_like(G) if gain is None else gain)

    def set(self, K: np.ndarray) -> None:
        self.K, self.version = np.asfortranarray(K), self.version + 1
        self.size = self.norm(K)

    @property
    def is_open(self) -> bool:
        return not self.size

    def add(self, change: np.ndarray) -> float:
        """Returns the norm of the change."""
        self.set(self.K + change)
        return self.norm(change)

    def seen(self, X: np.ndarray) -> np.ndarray:
        """G* X."""
        return self.group.sum(inner(self.G, X))

    def subtract(self, X: np.ndarray, out: np.ndarray) -> None:
        """out -= K G* X."""
        if not self.is_open and X.shape[1]:
            with phase("products"):
                accumulate(out, self.K, -self.seen(X))

    def norm(self, rows: np.ndarray) -> float:
        return float(self.group.sum([np.linalg.norm(rows) ** 2])[0] ** 0.5)

    def error(self, residual: float) -> float | None:
        """An estimate of K's absolute error at this residual, from how it has settled. None if it has no past."""

        def estimate() -> float | None:
            found, since = list[float](), 0.0
            for earlier, change in reversed(self.trail):
                if found and earlier > FARTHEST * residual:
                    break
                if earlier >= NEAREST * residual and since:
                    found.append(since * residual / earlier)
                since += change
            return MARGIN * max(found) if found else None

        return self.group.decide(estimate)
