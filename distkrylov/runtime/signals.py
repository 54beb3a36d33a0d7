"""Turn signals into requests that a solve honours at its next step."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ..records import Reason

CTRL_C = {signal.SIGINT: Reason.INTERRUPTED}
BATCH = {signal.SIGTERM: Reason.TIME_LIMIT, signal.SIGUSR1: Reason.TIME_LIMIT}
# mpiexec kills its ranks on Ctrl-C but passes SIGUSR2 on, so a wrapper can send that instead.
RELAYED_CTRL_C = {signal.SIGUSR2: Reason.INTERRUPTED}

_received: list[Reason] = []


def requested() -> Reason | None:
    return _received[0] if _received else None


@contextmanager
def listening(meanings: dict[signal.Signals, Reason]) -> Iterator[None]:
    """Handle these signals for a while, except those that the program handles or ignores itself."""

    def handle(number: int, _frame: object) -> None:
        reason = meanings[signal.Signals(number)]
        if number == signal.SIGINT and reason in _received:
            raise KeyboardInterrupt
        _received.append(reason)

    replaced = {}
    if threading.current_thread() is threading.main_thread():
        for number in meanings:
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                replaced[number] = signal.signal(number, handle)
    try:
        yield
    finally:
        for number, handler in replaced.items():
            signal.signal(number, handler)
        if replaced:
            _received.clear()


@contextmanager
def kept_through() -> Iterator[None]:
    """Around the start of MPI or PETSc, which put their own handlers in place of Python's.

    PETSc does so for SIGTERM on any MPI but Open MPI, and some MPICH devices for SIGUSR1. Meanwhile both wait.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers = {number: signal.getsignal(number) for number in (*CTRL_C, *BATCH, *RELAYED_CTRL_C)}
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [number for number in BATCH if callable(handlers[number])])
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if callable(handler):
                signal.signal(number, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
