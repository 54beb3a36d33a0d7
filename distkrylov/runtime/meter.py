"""Time, flops and memory traffic by phase of a solve."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

from ..records import Stats

#: Hears the name of each phase that is taken up again, as a sign of life.
Pulse = Callable[[str], None]


class Meter:
    """Charges each moment to the innermost open phase, so that the phases sum to the whole."""

    def __init__(self, stats: Stats, event: Callable[[str], AbstractContextManager], pulse: Pulse | None) -> None:
        self.stats, self.event, self.pulse = stats, event, pulse
        self.current = "other"
        self._since = time.perf_counter()

    def switch(self, name: str) -> str:
        now, previous, seconds = time.perf_counter(), self.current, self.stats.phase_seconds
        seconds[previous] = seconds.get(previous, 0.0) + now - self._since
        self.stats.seconds += now - self._since
        self.current, self._since = name, now
        return previous


_active: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def metered(
    stats: Stats, event: Callable[[str], AbstractContextManager] = nullcontext, pulse: Pulse | None = None
) -> Iterator[Meter]:
    meter = Meter(stats, event, pulse)
    token = _active.set(meter)
    try:
        yield meter
    finally:
        meter.switch("other")
        _active.reset(token)


@contextmanager
def phase(name: str) -> Iterator[None]:
    meter = _active.get()
    if meter is None:
        yield
        return
    outer = meter.switch(name)
    try:
        with meter.event(name):
            yield
    finally:
        meter.switch(outer)
        if meter.pulse:
            meter.pulse(name if outer == "other" else outer)


def count_work(flops: float, traffic: float) -> None:
    """Record a kernel's flops, and the bytes that it must move at least, on this rank."""
    if meter := _active.get():
        stats, name = meter.stats, meter.current
        stats.phase_flops[name] = stats.phase_flops.get(name, 0.0) + flops
        stats.phase_bytes[name] = stats.phase_bytes.get(name, 0.0) + traffic
