"""Centred finite differences on the unit square and cube, with zero boundary values. x varies fastest."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

#: The paper's.
VISCOSITY = 0.01

Wind = Callable[..., Sequence[np.ndarray | float]]


def wind_a(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Sequence[np.ndarray | float]:
    return x * np.sin(x), y * np.cos(y), np.exp(z * z - 1)


def wind_b(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Sequence[np.ndarray | float]:
    return y * z * (1 - x * x), 0.0, np.exp(z)


def convection_diffusion_rows(n: int, wind: Wind, start: int, stop: int) -> sp.csr_matrix:
    """Rows of -ε Δ + w · ∇ on n³ points."""
    return _stencil_rows(n, 3, VISCOSITY, wind, start, stop)


def laplacian_rows(n: int, start: int, stop: int) -> sp.csr_matrix:
    """Rows of Δ on n² points. This sign is stable, so that the solution is positive semidefinite."""
    return _stencil_rows(n, 2, -1.0, lambda x, y: (0.0, 0.0), start, stop)


def _stencil_rows(n: int, dimensions: int, viscosity: float, wind: Wind, start: int, stop: int) -> sp.csr_matrix:
    size, step = n**dimensions, 1 / (n + 1)
    rows: np.ndarray = np.arange(start, stop, dtype=np.int32 if size + n * n < 2**31 else np.int64)
    indices = [rows // n**axis % n for axis in range(dimensions)]
    velocity = wind(*[step * (index + 1) for index in indices])
    diffusion = viscosity / step**2
    # One slot for each neighbour, in the order of their columns.
    shape = (len(rows), 2 * dimensions + 1)
    values, present, offsets = np.empty(shape), np.ones(shape, bool), np.zeros(shape[1], rows.dtype)
    values[:, dimensions] = 2 * dimensions * diffusion
    for axis, index in enumerate(indices):
        for direction, boundary in ((-1, 0), (1, n - 1)):
            slot = dimensions + direction * (axis + 1)
            offsets[slot] = direction * n**axis
            values[:, slot] = direction * velocity[axis] / (2 * step) - diffusion
            present[:, slot] = index != boundary
    starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
    return sp.csr_matrix((values[present], (rows[:, None] + offsets)[present], starts), shape=(len(rows), size))
