"""What is freed at a known moment."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeVar

from ..errors import CollectiveError

if TYPE_CHECKING:
    from .backend import Backend

R = TypeVar("R", bound="Resource")


class Resource:
    """Something that is freed at a known moment, in the same order on every rank."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        backend.resources[id(self)] = self

    def release(self) -> None:
        """Give back what the resource holds."""

    @property
    def is_held(self) -> bool:
        """False once it has been freed, as by the end of the `scope` in which it was made."""
        return id(self) in self.backend.resources

    def free(self) -> None:
        if self.backend.resources.pop(id(self), None) is not None:
            self.release()

    def __enter__(self: R) -> R:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        # Freeing can be collective. After an error on this rank alone, the back end does it later.
        if error is None or isinstance(error, CollectiveError):
            self.free()
