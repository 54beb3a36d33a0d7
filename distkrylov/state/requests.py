"""Requests to stop: from the clock, from signals and from the user's callback."""

from __future__ import annotations

from collections.abc import Callable

from ..backends.group import Group
from ..errors import CollectiveError
from ..records import Progress, Reason, Stop
from ..runtime import signals
from .clock import Clock


class Requests:
    """Puts this rank's wish on every reduction of the group, so that all ranks hear it at once. Collective."""

    def __init__(self, group: Group, clock: Clock, callback: Callable[[Progress], object] | None) -> None:
        self.group, self.clock, self.callback = group, clock, callback
        self._callback_stops = False
        self._any_callback = bool(group.sum([float(callback is not None)])[0])
        group.poll = self._wish

    @property
    def pending(self) -> Stop | None:
        return Stop.on_request(self.group.request) if self.group.request else None

    def consult(self, record: Progress) -> None:
        """Ask the callback, and raise `Stop` if any rank wants that for any reason."""
        if self._any_callback:
            try:
                self._callback_stops = bool(self.callback and self.callback(record))
            except CollectiveError as error:  # from a call of the user's own, so perhaps on this rank alone
                self.group.end_unless_shared(error)
                raise
            self.group.sum([0.0])  # the answer rides on this reduction
        if self.group.request:
            raise Stop.on_request(self.group.request)

    def _wish(self) -> Reason | None:
        if self.clock.is_late():
            return Reason.TIME_LIMIT
        return signals.requested() or (Reason.CALLBACK if self._callback_stops else None)
