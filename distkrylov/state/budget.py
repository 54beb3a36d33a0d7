"""The memory budget: how many basis vectors may be held, and how many were."""

from __future__ import annotations

from collections.abc import Sequence

from ..backends import Layout
from ..errors import InputError
from ..linalg.running_sum import HEADROOM
from ..records import Stats
from ..runtime.machine import in_units, memory_share

#: Without a `mem_max`, a side gets the vectors that fit in these bytes, which any laptop can spare.
DEFAULT_BYTES = 256e6
#: But at least the paper's largest budget a side, and at most what rank 0 can solve in under a minute.
DEFAULT_LEAST, DEFAULT_MOST = 160, 2000


def storage_vectors(basis: int, width: int, rank: int) -> int:
    """The most vectors that one side holds: basis, solution and update, right-hand side and residual."""
    return basis + 2 * rank + 4 * width + HEADROOM


class Budget:
    """Each side gets an equal share of `mem_max`. Collective."""

    def __init__(self, layouts: Sequence[Layout], width: int, mem_max: int | None, stats: Stats) -> None:
        self.layouts, self.width, self.stats = layouts, width, stats
        self.given = mem_max is not None
        self._held: dict[object, int] = {}
        self.set_aside = 0
        group, itemsize = layouts[0].group, layouts[0].backend.dtype.itemsize
        self._row_bytes = [
            itemsize * max(b - a for a, b in zip(L.offsets, L.offsets[1:], strict=False)) for L in layouts
        ]
        own = memory_share(group.ranks_on_node)
        least = group.fold(own, min)
        #: Bytes free for each rank, on the tightest node.
        self.free = group.decide(lambda: least)
        self.modest_share = min(DEFAULT_MOST, int(DEFAULT_BYTES / (itemsize * sum(L.size for L in layouts))))
        if mem_max is None:
            affordable = self.free // (2 * sum(self._row_bytes))  # the other half is for the solution
            mem_max = len(layouts) * max(4 * width, min(affordable, max(self.modest_share, DEFAULT_LEAST, 12 * width)))
        self.mem_max = mem_max

    @property
    def share(self) -> int:
        return (self.mem_max - self.set_aside) // len(self.layouts)

    def require(self, method: str, blocks: int, width: int) -> None:
        if self.share < blocks * width:
            least = blocks * width * len(self.layouts) + self.set_aside
            raise InputError(
                f"mem_max={self.mem_max} is too small for one step of {method} "
                f"with a right-hand side of rank {width}: it needs at least {least}"
            )

    def columns(self, wanted: int, at_most: int | None = None) -> int:
        """Basis vectors for each side: the user's whole share, or else what the method wants of the default."""
        columns = self.share if self.given else min(self.share, wanted)
        columns = min(columns, at_most or columns)
        sizes = [self.fit(columns, layout) for layout in self.layouts]
        needed = sum(
            row_bytes * storage_vectors(size, self.width, rank=0)
            for size, row_bytes in zip(sizes, self._row_bytes, strict=True)
        )
        if needed > self.free:
            raise InputError(
                f"{sum(sizes)} basis vectors need {in_units(needed)} on each rank, but only "
                f"{in_units(self.free)} is available: lower mem_max, or use more nodes"
            )
        return columns

    def has_room_for(self, columns: int) -> bool:
        """Whether factors of so many columns leave a fifth of the memory free."""
        return columns * self._row_bytes[0] < 0.8 * self.free

    def fit(self, columns: int, layout: Layout) -> int:
        """No space needs more columns than this on so few rows."""
        return min(columns, 4 * layout.size + 64)

    def hold(self, holder: object, vectors: int) -> None:
        self._held[holder] = vectors
        self.stats.peak_vectors = max(self.stats.peak_vectors, self.set_aside + sum(self._held.values()))

    def clear(self) -> None:
        self._held.clear()
