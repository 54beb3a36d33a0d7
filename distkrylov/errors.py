"""The exceptions. Each is raised on every rank at once."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .solution import Solution


class CollectiveError(Exception):
    """An error that all ranks raise together, so that none is left waiting."""


class InputError(CollectiveError, ValueError):
    """The input, an option or a file is wrong. The message names the cause."""


class StorageError(CollectiveError, OSError):
    """A result or checkpoint could not be written. The earlier one is intact."""


class ConvergenceError(CollectiveError, RuntimeError):
    """The tolerance was missed. `solution` holds the best approximation and the reason."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.solution,)
