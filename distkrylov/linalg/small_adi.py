"""The projected equation by ADI, since its right side has low rank.

That costs a small part of the cubic dense solvers. We measured a tenth on the 700 banded rows of a short recurrence,
and a third on 160 full ones.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import cycle, islice

import numpy as np
import scipy.linalg as la

from .small_solvers import is_hermitian
from .tall import adjoint

#: Dense solvers win on fewer rows. Six shifts, used in turn, cover the spectrum of a projected PDE.
LEAST_ROWS, SHIFTS = 100, 6
#: For banded and for full matrices: the steps that cost as much as a dense solver, and the widest spectrum to try.
BANDED_LIMITS, FULL_LIMITS = (300, 1e12), (72, 1e5)
#: On full matrices, a gain of more than this is left to the dense solver, which refines its result.
FINEST = 1e-10


def solve_by_adi(
    matrices: list[np.ndarray], starts: list[np.ndarray], core: np.ndarray, accuracy: float, b: np.ndarray | None = None
) -> list[np.ndarray] | None:
    """L and R with ‖H Y + Y G* + start core start*‖ ≤ accuracy for Y = L R*, or None where a dense solver must do.

    With `b`, the equation has the term -Y b b* Y too, and the steps are RADI's.
    """
    if min(map(len, matrices)) < LEAST_ROWS:
        return None
    residuals = [np.pad(start, ((0, len(H) - len(start)), (0, 0))) for H, start in zip(matrices, starts, strict=True)]

    def size() -> float:
        grams = [adjoint(W) @ W for W in residuals]
        return float(abs(np.vdot(core, grams[0] @ core @ grams[-1])) ** 0.5)

    bands, initial = [_Band(H) for H in matrices], size()
    are_narrow = all(band.is_narrow for band in bands)
    if not are_narrow and (accuracy < FINEST * initial or (b is None and all(map(is_hermitian, matrices)))):
        return None
    most_steps, widest = BANDED_LIMITS if are_narrow else FULL_LIMITS
    lowest = min(band.smallest_modulus(W) for band, W in zip(bands, residuals, strict=True))
    highest = max(band.norm for band in bands)
    if b is not None:  # a strong feedback makes some modes faster than any of H's
        highest = max(highest, float(np.linalg.norm(b)) * initial**0.5)
    # Close to singular, which the dense solver can tell.
    if not highest / widest < lowest <= highest:
        return None
    sign = np.sign(matrices[0].trace().real) if b is None else -1.0
    shifts = sign * np.geomspace(lowest, highest, 2 * SHIFTS + 1)[1::2]
    solvers = [(shift, [band.solver(shift) for band in bands]) for shift in shifts]

    columns: list[list[np.ndarray]] = []
    weighted, K = [], None if b is None else np.zeros_like(b)
    for shift, solves in islice(cycle(solvers), most_steps):
        new, damping = [solve(W) for solve, W in zip(solves, residuals, strict=True)], np.eye(len(core))
        if b is not None and K is not None:
            Z = solves[0](K)
            try:
                new[0] += Z @ np.linalg.solve(np.eye(b.shape[1]) - adjoint(b) @ Z, adjoint(b) @ new[0])
                seen = adjoint(new[0]) @ b
                damping = np.linalg.inv(damping + core @ seen @ adjoint(seen))
            except la.LinAlgError:
                break
            K += new[0] @ (-2 * shift * damping @ core @ seen)
        columns.append(new)
        weighted.append(new[0] @ (-2 * shift * damping @ core))
        residuals = [W - V @ (2 * shift * damping) for W, V in zip(residuals, new, strict=True)]
        if (left := size()) <= accuracy:
            return [np.hstack(weighted), np.hstack([step[-1] for step in columns])]
        if not left < 1e3 * initial:  # a Ritz value on the wrong side
            break
    return None


class _Band:
    def __init__(self, H: np.ndarray) -> None:
        self.rows = len(H)
        self.lower, self.upper = la.bandwidth(np.ascontiguousarray(H))
        self._H, self.is_narrow = H, 4 * (self.lower + self.upper) <= self.rows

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
        return float(abs(self.packed if self.is_narrow else self._H).sum(axis=0).mean())

    def solver(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        if not self.is_narrow:
            return self._full_solver(shift)
        shifted = self.packed.copy(order="F")
        shifted[self.lower + self.upper] += shift
        factor, solve = la.get_lapack_funcs(("gbtrf", "gbtrs"), (shifted,))
        packed, pivots, _ = factor(shifted, self.lower, self.upper, overwrite_ab=True)
        return lambda B: solve(packed, self.lower, self.upper, B, pivots)[0]

    def _full_solver(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        shifted = self._H.copy(order="F")
        np.fill_diagonal(shifted, shifted.diagonal() + shift)
        factor, solve = la.get_lapack_funcs(("getrf", "getrs"), (shifted,))
        factors, pivots, _ = factor(shifted, overwrite_a=True)
        return lambda B: solve(factors, pivots, B)[0]

    def smallest_modulus(self, start: np.ndarray) -> float:
        solve, x = self.solver(0.0), start[:, :1]
        for _ in range(4):
            x = solve(x / np.linalg.norm(x))
        return float(1 / np.linalg.norm(x))
