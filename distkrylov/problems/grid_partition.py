"""Cut a cubic grid into boxes, one for each rank. Slabs would have more points on their faces than inside."""

from __future__ import annotations

import numpy as np

from ..backends import Layout


def box_order(n: int, layout: Layout) -> np.ndarray | None:
    """The points of this rank's box, where x varies fastest. None where slabs are as good."""
    return box_points(n, layout.offsets, layout.group.rank) if cuts(layout.group.size)[1] > 1 else None


def cuts(ranks: int) -> tuple[int, int, int]:
    """The parts along z, y and x that make the least surface."""
    divisors = [d for d in range(1, ranks + 1) if ranks % d == 0]
    choices = [(z, y, ranks // (z * y)) for z in divisors for y in divisors if ranks // z % y == 0]
    return min((parts for parts in choices if parts[0] >= parts[1] >= parts[2]), key=sum)


def box_points(n: int, offsets: tuple[int, ...], rank: int) -> np.ndarray:
    """Each cut sorts its part along one axis and divides it by the ranks' counts, so any n and any counts will do."""
    _, along_y, along_x = cuts(len(offsets) - 1)
    in_slab = along_y * along_x
    first = rank - rank % in_slab
    points = np.arange(offsets[first], offsets[first + in_slab])
    for stride, members in ((n, along_x), (1, 1)):
        points, own = points[np.argsort(points // stride % n, kind="stable")], rank - rank % members
        points, first = points[offsets[own] - offsets[first] : offsets[own + members] - offsets[first]], own
    return np.sort(points)
