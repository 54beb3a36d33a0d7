"""Heat conduction in the unit cube, by linear tetrahedral elements with a consistent mass matrix.

Heat enters through two patches of the bottom face, and leaves through the top. The outputs are the mean
temperatures of two boxes inside. Each cell of the grid is cut into six tetrahedra, and x varies fastest.
"""

from __future__ import annotations

import math
from itertools import permutations, product

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..readers.system import System
from ..runtime.options import checked_number

#: The Robin coefficient of the top face.
COOLING = 5.0
#: The centre and half the edge of each patch and box.
HEATERS = [((0.25, 0.25), 0.15), ((0.75, 0.75), 0.15)]
SENSORS = [((0.2, 0.5, 0.7), 0.1), ((0.8, 0.5, 0.7), 0.1)]

Offset = tuple[int, ...]


def heat_model(n: int = 12) -> System:
    """A 3-D finite-element model with n³ states, a mass matrix, two inputs and two outputs."""
    if (n := checked_number("n", n, "a whole number of at least 2", int, lambda x: x >= 2 and x == int(x))) is None:
        raise InputError("n must be a whole number of at least 2")
    rows = n, 0, n**3
    return System(A=conduction_rows(*rows), B=heater_rows(*rows), C=sensor_rows(*rows).T, E=mass_rows(*rows))


def mass_rows(n: int, start: int, stop: int) -> sp.csr_matrix:
    return _csr(n, start, stop, _assemble(_points(n, start, stop), n, stiffness=False))


def conduction_rows(n: int, start: int, stop: int) -> sp.csr_matrix:
    points = _points(n, start, stop)
    diagonals = _assemble(points, n, stiffness=True)
    for offset, values in _assemble(points[:2], n, stiffness=False).items():
        diagonals[(*offset, 0)] += COOLING * values * (points[2] == n - 1)
    return -_csr(n, start, stop, diagonals)


def heater_rows(n: int, start: int, stop: int) -> np.ndarray:
    points = _points(n, start, stop)
    return np.array([_shares(points, n, *patch) * (points[2] == 0) for patch in HEATERS]).T


def sensor_rows(n: int, start: int, stop: int) -> np.ndarray:
    """Rows of C*."""
    points = _points(n, start, stop)
    return np.array([_shares(points, n, centre, half) / (2 * half) ** 3 for centre, half in SENSORS]).T


def _points(n: int, start: int, stop: int) -> list[np.ndarray]:
    rows = np.arange(start, stop)
    return [(rows // n**axis % n).astype(np.int32) for axis in range(3)]


def _shares(points: list[np.ndarray], n: int, centre: tuple[float, ...], half: float) -> np.ndarray:
    """How much of the patch or box is nearer to each point than to any other."""
    step, total = 1 / (n - 1), np.ones(len(points[0]))
    for index, middle in zip(points, centre, strict=False):
        low, high = (np.clip(step * (index + side), middle - half, middle + half) for side in (-0.5, 0.5))
        total *= high - low
    return total


def _assemble(points: list[np.ndarray], n: int, stiffness: bool) -> dict[Offset, np.ndarray]:
    """The entries of these rows by the offset of their column, on a grid of two or three dimensions."""
    dimensions, step = len(points), 1 / (n - 1)
    volume = step**dimensions / math.factorial(dimensions)
    # The matrix of one cell, between its corners. A simplex goes from corner to corner, one axis at a time.
    cell: dict[tuple[Offset, Offset], float] = {}
    for axes in permutations(range(dimensions)):
        moves = np.eye(dimensions, dtype=int)[list(axes)]
        corners = [tuple(moves[:k].sum(axis=0).tolist()) for k in range(dimensions + 1)]
        gradients = -np.diff(np.pad(moves, ((1, 1), (0, 0))), axis=0) / step
        masses = (1 + np.eye(dimensions + 1)) / ((dimensions + 1) * (dimensions + 2))
        local = volume * (gradients @ gradients.T if stiffness else masses)
        for (i, own), (j, other) in product(enumerate(corners), repeat=2):
            cell[own, other] = cell.get((own, other), 0.0) + local[i, j]
    diagonals: dict[Offset, np.ndarray] = {}
    for corner in product((0, 1), repeat=dimensions):
        has_cell = np.all([index > 0 if far else index < n - 1 for index, far in zip(points, corner, strict=True)], 0)
        for (own, other), value in cell.items():
            if own == corner:
                offset = tuple(b - a for a, b in zip(own, other, strict=True))
                diagonals[offset] = diagonals.get(offset, 0.0) + value * has_cell
    return diagonals


def _csr(n: int, start: int, stop: int, diagonals: dict[Offset, np.ndarray]) -> sp.csr_matrix:
    offsets = sorted(diagonals, key=lambda offset: offset[::-1])
    values = np.stack([diagonals.pop(offset) for offset in offsets], axis=1)
    rows = np.arange(start, stop, dtype=np.int32 if n**3 + 2 * n * n < 2**31 else np.int64)
    present, jumps = values != 0, (np.array(offsets) @ [1, n, n * n]).astype(rows.dtype)
    starts = np.append(0, np.cumsum(present.sum(axis=1)))
    return sp.csr_matrix((values[present], (rows[:, None] + jumps)[present], starts), shape=(stop - start, n**3))
