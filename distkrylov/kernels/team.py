"""The threads of one solve. Their number alone sets how the rows are cut, so the same number gives the same bits."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np

from ..runtime.machine import current_core
from .library import SCRATCH, Loops, loops

#: Waking a thread takes about as long as a sweep over this many entries.
LEAST_SHARE = 100_000


class Team:
    def __init__(self, form: str, threads: int) -> None:
        self.loops: Loops | None = loops(form)
        self.threads = threads
        #: The direction of the last sweep.
        self.went_backward = False
        self._workers: list[int] = []
        self._pool = ThreadPoolExecutor(threads - 1, "distkrylov", self._enlist) if threads > 1 else None
        self._avoided: tuple[int, int] | None = None
        self._scratch: dict[int, tuple[np.ndarray, int]] = {}

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()

    def count(self, entries: int, parts: int) -> int:
        """The threads that are worth waking for work on so many entries, in so many parts."""
        return max(1, min(self.threads, parts, entries // LEAST_SHARE))

    def each(self, count: int, work: Callable[[int], None], shared: bool = False) -> None:
        """Call `work` on so many threads, with the number of each.

        One call finishes `shared` work if no other has begun, so that none waits for a thread to wake.
        """
        if count == 1 or not self._pool:
            return work(0)
        self._spread()
        others = [self._pool.submit(work, thread) for thread in range(1, count)]
        try:
            work(0)
        finally:
            begun = [other for other in others if not (shared and other.cancel())]
            for other in wait(begun).done:  # they write to arrays that the caller is about to free
                other.result()

    def _enlist(self) -> None:
        self._workers.append(threading.get_native_id())

    def _spread(self) -> None:
        """Keep the workers off the caller's core. Linux wakes a thread where its waker runs, and may leave it there."""
        if (now := (current_core(), len(self._workers))) != self._avoided and now[0] >= 0:
            self._avoided, cores = now, os.sched_getaffinity(0)
            for worker in self._workers if len(cores) >= self.threads else []:
                with suppress(OSError):
                    os.sched_setaffinity(worker, cores - {now[0]})

    def scratch(self, thread: int) -> int:
        """The address of that thread's working space."""
        if thread not in self._scratch:
            memory = np.empty(SCRATCH + 8)
            self._scratch[thread] = memory, -(-memory.ctypes.data // 64) * 64
        return self._scratch[thread][1]


_active: ContextVar[Team | None] = ContextVar("team", default=None)


@contextmanager
def teamed(form: str, threads: int) -> Iterator[Team]:
    team = Team(form, threads)
    token = _active.set(team)
    try:
        yield team
    finally:
        _active.reset(token)
        team.close()


def current() -> Team | None:
    return _active.get()
