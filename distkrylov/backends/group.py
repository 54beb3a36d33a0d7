"""The collectives, for one process. `petsc.mpi.MpiGroup` is the same over a communicator."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from ..records import Reason

T = TypeVar("T")


class Group:
    """The ranks of one solve. Rank 0 takes every decision, so that they cannot drift apart."""

    rank, size, ranks_on_node = 0, 1, 1

    def __init__(self) -> None:
        self.reductions = 0
        #: What rank 0 has computed for all, while any others waited.
        self.serial_seconds = 0.0
        self.forget_requests()

    def forget_requests(self) -> None:
        """One group may serve several solves."""
        #: Asked at each reduction whether this rank wants the solve to stop.
        self.poll: Callable[[], Reason | None] = lambda: None
        #: A request that all ranks have heard. It rides on reductions that happen anyway.
        self.request: Reason | None = None

    def decide(self, compute: Callable[[], T]) -> T:
        """Rank 0 computes, and every rank gets the result or the `CollectiveError`."""
        return self._alone(compute)

    def reduce(self, local: np.ndarray, then: Callable[[np.ndarray], T]) -> T:
        """Sum over the ranks, and `decide` on the sum."""
        self.reductions += 1
        self.request = self.request or self.poll()
        return self._alone(lambda: then(local))

    def _alone(self, compute: Callable[[], T]) -> T:
        started, before = time.perf_counter(), self.serial_seconds
        try:
            return compute()
        finally:
            self.serial_seconds = before + time.perf_counter() - started

    def sum(self, local: Any) -> np.ndarray:
        return self.reduce(np.asarray(local), lambda total: total)

    def fold(self, local: T, merge: Callable[[T, T], T]) -> T:
        """Merge the ranks' items pairwise up a binary tree. Only rank 0's result is whole."""
        self.reductions += 1
        return local

    def allgather(self, item: T) -> list[T]:
        return [item]

    def alltoall(self, items: list[T]) -> list[T]:
        return items

    def broadcast(self, item: Any, root: int) -> Any:
        """For bulk data, which may exceed 2 GB."""
        return item

    def exchange(self, piece_for: Callable[[int], Any], targets: list[int], sources: list[int]) -> list[Any]:
        """Send `piece_for(rank)` to each target, and return what the sources sent here."""
        return [piece_for(0) for _ in sources]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run rank-local work, then raise the lowest rank's `CollectiveError` on all."""
        yield

    def end_unless_shared(self, error: BaseException) -> None:
        """Abort the job after an unexpected error, unless every rank has met one."""

    def close(self) -> None:
        """Release the communicators."""
