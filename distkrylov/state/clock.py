"""The time budget."""

from __future__ import annotations

import time
import timeit
from functools import cache, partial

import numpy as np

#: Until an update has been timed, it is taken for this part of its cycle, a little above what convdiff shows.
UPDATE_SHARE = 0.06
#: Stopping takes an update and a check of the residual, which costs about as much, and perhaps a save. Both with room.
UPDATES_TO_STOP, SAVES_TO_STOP = 2.5, 2.0


@cache
def flop_rate() -> float:
    """Of this core in a product of matrices."""
    M = np.ones((300, 300))
    return 2 * len(M) ** 3 / min(timeit.repeat(partial(np.matmul, M, M.copy()), number=1, repeat=3))


class Clock:
    """This rank's own time, so only a reduction may act on it."""

    def __init__(self, limit: float | None, started: float | None = None) -> None:
        """`started` is the `time.monotonic()` from which `limit` counts."""
        self.limit, self._cycle_started = limit, time.monotonic()
        self._started = self._cycle_started if started is None else started
        #: The longest update of the solution so far, and the latest save of a checkpoint.
        self.update_seconds = self.save_seconds = 0.0
        #: The part of its cycle that an update takes, for a method that knows it.
        self.update_share = 0.0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def end_cycle(self) -> None:
        self._cycle_started = time.monotonic()

    def is_late(self) -> bool:
        """Whether stopping now would just keep the limit."""
        if self.limit is None:
            return False
        share = self.update_share or (0.0 if self.update_seconds else UPDATE_SHARE)
        update = max(self.update_seconds, share * (time.monotonic() - self._cycle_started))
        return self.seconds + UPDATES_TO_STOP * update + SAVES_TO_STOP * self.save_seconds >= self.limit
