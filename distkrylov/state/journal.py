"""What a solve writes down for its report, and tells an observer on the way."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

from ..records import History, Progress, Stats


class Observer(Protocol):
    def progress(self, record: Progress) -> None: ...

    def note(self, text: str) -> None: ...

    def pulse(self, phase: str) -> None: ...


@dataclass
class Journal:
    observer: Observer | None = None
    stats: Stats = field(default_factory=Stats)
    history: History = field(default_factory=History)
    notes: list[str] = field(default_factory=list)
    #: The iteration of the checkpoint that was continued, and whether one holds the latest boundary that was due.
    resumed_from: int | None = None
    checkpointed: bool = False
    shows_notes: bool = True

    def note(self, text: str) -> None:
        if text in self.notes:
            return
        self.notes.append(text)
        if self.observer and self.shows_notes:
            self.observer.note(text)

    def progress(self, record: Progress) -> None:
        if self.observer:
            self.observer.progress(record)
