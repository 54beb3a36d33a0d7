"""What surrounds all work on an equation: threads, signal handlers, the meters, and a good order of its rows."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

from ..backends import Backend
from ..equations.base import Equation
from ..kernels import library
from ..kernels.team import teamed
from ..pencils.reordering import better_order
from ..records import Stats
from ..runtime import signals
from ..runtime.machine import blas_threads, usable_threads
from ..runtime.meter import metered, phase
from ..runtime.options import Options
from ..state.journal import Observer

_blas_lock = threading.Lock()


@contextmanager
def working(backend: Backend, options: Options, stats: Stats, observer: Observer | None) -> Iterator[None]:
    with ExitStack() as stack:
        _limit_blas(stack)
        stack.enter_context(teamed(library.chosen(), thread_count(backend, options)))
        stack.enter_context(signals.listening(signals.CTRL_C | (signals.BATCH if options.checkpoint else {})))
        stack.enter_context(metered(stats, backend.event, observer.pulse if observer else None))
        stack.callback(backend.group.forget_requests)  # the group outlives the requests that it polls
        reductions, serial_seconds = backend.group.reductions, backend.group.serial_seconds
        yield
        stats.reductions += backend.group.reductions - reductions
        stats.serial_seconds += backend.group.serial_seconds - serial_seconds


def _limit_blas(stack: ExitStack) -> None:
    """Ranks already fill the cores, and threads slow the narrow products down.

    A limit that is there already is left alone. It may be that of a solve in another thread, and so end before ours.
    """
    with _blas_lock:
        controller = ThreadpoolController().select(user_api="blas")
        for blas in controller.info():
            if (blas["num_threads"] or 0) > (most := blas_threads(f"{blas['internal_api'].upper()}_NUM_THREADS")):
                stack.enter_context(controller.select(filepath=blas["filepath"]).limit(limits=most))


def thread_count(backend: Backend, options: Options) -> int:
    """Under MPI the ranks fill the cores."""
    return 1 if backend.name == "petsc" else options.threads or usable_threads()


def in_better_order(equations: Sequence[Equation]) -> list[Equation]:
    """All in the order that suits the first. Collective."""
    with phase("ordering"):
        orders = [better_order(A, E) for A, E in zip(equations[0].operators, equations[0].masses, strict=True)]
        return [equation.reordered(orders) for equation in equations]
