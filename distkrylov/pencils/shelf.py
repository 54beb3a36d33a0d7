"""Factorisations that wait, by their shift, for a later cycle."""

from __future__ import annotations

from ..backends import Backend, Resource

#: A step at the shift s leaves |s - t| / |s + t̄| of the mode that t would have removed. For real shifts this is a
#: factor of two, so that a dozen cover seven decades.
NEAR = 1 / 3


class Shelf(Resource):
    """Beyond its `room`, the one that has waited longest is freed. Collective."""

    def __init__(self, backend: Backend, room: int) -> None:
        super().__init__(backend)
        self.room, self._kept = room, dict[complex, Resource]()

    def release(self) -> None:
        while self._kept:
            self._kept.popitem()[1].free()

    def put(self, shift: complex, solver: Resource) -> None:
        self._kept[shift] = solver
        if len(self._kept) > self.room:
            self._kept.pop(next(iter(self._kept))).free()

    def take(self, shift: complex) -> Resource | None:
        return self._kept.pop(shift, None)

    def nearest(self, shift: complex) -> complex:
        """One that is kept and does nearly as well, or else this."""
        gaps = {kept: abs(shift - kept) / (abs(shift + kept.conjugate()) or 1e-300) for kept in self._kept}
        return min((kept for kept in gaps if gaps[kept] <= NEAR), key=gaps.__getitem__, default=shift)
