"""What surrounds all work on an equation: one BLAS thread, signal handlers, and the meters."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

from ..backends.base import Backend
from ..records import Stats
from ..runtime import signals
from ..runtime.machine import user_set_threads
from ..runtime.meter import metered
from ..runtime.options import Options
from ..state.journal import Observer


@contextmanager
def working(backend: Backend, options: Options, stats: Stats, observer: Observer | None) -> Iterator[None]:
    with ExitStack() as stack:
        # Ranks already fill the cores, and threads slow the narrow products down. A user's own setting stands.
        if not user_set_threads():
            stack.enter_context(ThreadpoolController().limit(limits=1, user_api="blas"))
        stack.enter_context(signals.listening(signals.CTRL_C | (signals.BATCH if options.checkpoint else {})))
        stack.enter_context(metered(stats, backend.event, observer.pulse if observer else None))
        stack.callback(backend.group.forget_requests)  # the group outlives the requests that it polls
        reductions = backend.group.reductions
        yield
        stats.reductions += backend.group.reductions - reductions
