"""The collectives over an mpi4py communicator."""

from __future__ import annotations

import math
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from ...errors import CollectiveError
from ...records import REQUESTS
from ...runtime.meter import phase
from ..group import Group

T = TypeVar("T")

#: Ranks that fail alike get here within milliseconds, even on an oversubscribed node.
GRACE_SECONDS = 2.0


class MpiGroup(Group):
    def __init__(self, comm: Any) -> None:
        super().__init__()
        self.rank, self.size = comm.rank, comm.size
        # Private copies: our messages never meet the caller's, and the failure barrier
        # never meets a collective in which the healthy ranks wait.
        self._comm, self._failures = comm.Dup(), comm.Dup()
        self._bulk = pkl5.Intracomm(self._comm)
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.ranks_on_node = node.size
        node.Free()

    def decide(self, compute: Callable[[], T]) -> T:
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = self._alone(compute)
            except CollectiveError as error:
                outcome = error
        outcome = self._comm.bcast(outcome)
        if isinstance(outcome, CollectiveError):
            raise outcome
        return outcome

    def reduce(self, local: np.ndarray, then: Callable[[np.ndarray], T]) -> T:
        self.reductions += 1
        wish = self.poll()
        message = np.concatenate([local.ravel(), [float(wish is reason) for reason in REQUESTS]])
        total = np.empty_like(message)
        with phase("communication"):
            self._comm.Reduce(message, total)

        def conclude() -> tuple[T, Any]:
            wishes = [reason for reason, votes in zip(REQUESTS, total[local.size :], strict=True) if votes]
            return then(total[: local.size].reshape(local.shape)), wishes[0] if wishes else None

        result, request = self.decide(conclude)
        self.request = self.request or request
        return result

    def fold(self, local: T, merge: Callable[[T, T], T]) -> T:
        self.reductions += 1
        distance = 1
        while distance < self.size:
            if self.rank & distance:
                self._comm.send(local, self.rank - distance)
                break
            if self.rank + distance < self.size:
                local = merge(local, self._comm.recv(source=self.rank + distance))
            distance *= 2
        return local

    def allgather(self, item: T) -> list[T]:
        return self._comm.allgather(item)

    def alltoall(self, items: list[T]) -> list[T]:
        return self._comm.alltoall(items)

    def broadcast(self, item: Any, root: int) -> Any:
        return self._bulk.bcast(item, root)

    def exchange(self, piece_for: Callable[[int], Any], targets: list[int], sources: list[int]) -> list[Any]:
        sends = [self._bulk.isend(piece_for(rank), rank) for rank in targets if rank != self.rank]
        pieces = [piece_for(rank) if rank == self.rank else self._bulk.recv(source=rank) for rank in sources]
        for send in sends:
            send.wait()
        return pieces

    @contextmanager
    def together(self) -> Iterator[None]:
        failure = None
        try:
            yield
        except CollectiveError as error:
            failure = error
        first = self._comm.allreduce(self.rank if failure else self.size, MPI.MIN)
        if first < self.size:
            raise self._comm.bcast(failure, first)

    def end_unless_shared(self, error: BaseException) -> None:
        # The lowest failing rank runs out of patience first, so one traceback is printed.
        deadline = time.monotonic() + GRACE_SECONDS + 0.4 * math.log2(1 + self.rank)
        everyone = self._failures.Ibarrier()
        while not everyone.Test():
            if time.monotonic() > deadline:
                trace = "".join(traceback.format_exception(error))
                sys.stderr.write(f"distkrylov: rank {self.rank} failed, so the job ends.\n{trace}")
                sys.stderr.flush()
                MPI.COMM_WORLD.Abort(1)
            time.sleep(0.01)

    def close(self) -> None:
        self._comm.Free()
        self._failures.Free()
