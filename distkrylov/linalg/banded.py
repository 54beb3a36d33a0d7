"""The projected equation of a short recurrence, whose matrices are banded and whose right side has low rank.

ADI with banded solves costs a small part of the cubic dense solvers: we measured a tenth at 700 rows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import cycle, islice

import numpy as np
import scipy.linalg as la

from .tall import adjoint

#: Dense solvers win on fewer rows. Six shifts, used in turn, cover the spectrum of a projected PDE.
LEAST_ROWS, SHIFTS, MAX_STEPS = 120, 6, 300


def solve_banded_equation(
    matrices: list[np.ndarray], starts: list[np.ndarray], core: np.ndarray, accuracy: float
) -> np.ndarray | None:
    """Y with ‖H Y + Y G* + start core start*‖ ≤ accuracy, or None where a dense solver must do it."""
    if min(map(len, matrices)) < LEAST_ROWS:
        return None
    bands = [_Band(H) for H in matrices]
    if any(4 * (band.lower + band.upper) > band.rows for band in bands):
        return None
    residuals = [np.pad(start, ((0, len(H) - len(start)), (0, 0))) for H, start in zip(matrices, starts, strict=True)]
    lowest = min(band.smallest_modulus(W) for band, W in zip(bands, residuals, strict=True))
    highest = max(band.norm for band in bands)
    # Close to singular, which the dense solver can tell.
    if not 1e-12 * highest < lowest <= highest:
        return None
    shifts = np.sign(matrices[0].trace().real) * np.geomspace(lowest, highest, 2 * SHIFTS + 1)[1::2]
    solvers = [(shift, [band.solver(shift) for band in bands]) for shift in shifts]

    def size() -> float:
        grams = [adjoint(W) @ W for W in residuals]
        return float(abs(np.sum((grams[0] @ core @ grams[-1]) * core.conj())) ** 0.5)

    columns: list[list[np.ndarray]] = []
    weighted, initial = [], size()
    for shift, solves in islice(cycle(solvers), MAX_STEPS):
        columns.append([solve(W) for solve, W in zip(solves, residuals, strict=True)])
        weighted.append(columns[-1][0] @ (-2 * shift * core))
        residuals = [W - 2 * shift * V for W, V in zip(residuals, columns[-1], strict=True)]
        if (left := size()) <= accuracy:
            return np.hstack(weighted) @ adjoint(np.hstack([step[-1] for step in columns]))
        if not left < 1e3 * initial:  # a Ritz value on the wrong side
            break
    return None


class _Band:
    def __init__(self, H: np.ndarray) -> None:
        self.rows = len(H)
        self.lower, self.upper = la.bandwidth(np.ascontiguousarray(H))
        self._H = H

    @cached_property
    def packed(self) -> np.ndarray:
        """LAPACK's band storage, with room for the fill of pivoting."""
        packed = np.zeros((2 * self.lower + self.upper + 1, self.rows), self._H.dtype, order="F")
        for offset in range(-self.lower, self.upper + 1):
            columns = slice(max(offset, 0), self.rows + min(offset, 0))
            packed[self.lower + self.upper - offset, columns] = self._H.diagonal(offset)
        return packed

    @property
    def norm(self) -> float:
        return float(abs(self.packed).sum(axis=0).mean())

    def solver(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        shifted = self.packed.copy(order="F")
        shifted[self.lower + self.upper] += shift
        factor, solve = la.get_lapack_funcs(("gbtrf", "gbtrs"), (shifted,))
        packed, pivots, _ = factor(shifted, self.lower, self.upper, overwrite_ab=True)
        return lambda B: solve(packed, self.lower, self.upper, B, pivots)[0]

    def smallest_modulus(self, start: np.ndarray) -> float:
        solve, x = self.solver(0.0), start[:, :1]
        for _ in range(4):
            x = solve(x / np.linalg.norm(x))
        return float(1 / np.linalg.norm(x))
