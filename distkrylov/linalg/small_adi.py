"""The projected equation by ADI, since its right side has low rank.

That costs a small part of the cubic dense solvers. We measured a tenth on the 700 banded rows of a short recurrence,
and a third on 160 full ones.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, islice, zip_longest

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .small_solvers import dense_solver, is_hermitian
from .symmetry import sandwich
from .tall import adjoint

#: Dense solvers win on fewer rows. Six shifts, used in turn, cover the spectrum of a projected PDE.
LEAST_ROWS, SHIFTS = 100, 6
#: For banded and for full matrices: the steps that cost as much as a dense solver, and the widest spectrum to try.
BANDED_LIMITS, FULL_LIMITS = (300, 1e12), (72, 1e5)
#: On full matrices, a gain of more than this is left to the dense solver, which refines its result.
FINEST = 1e-10


@dataclass(frozen=True)
class Frame:
    """A full H is the square part of R `relation` R⁻¹, for a banded relation and a triangle R."""

    relation: np.ndarray
    R: np.ndarray

    def square(self) -> np.ndarray:
        """R⁻¹ H R: a band, with a full last block column."""
        size = self.relation.shape[1]
        square, below = self.relation[:size].copy(), self.relation[size:]
        last = np.flatnonzero(below.any(axis=0))
        if last.size:
            square[:, last] += la.solve_triangular(self.R[:size, :size], self.R[:size, size:] @ below[:, last])
        return square


def solve_by_adi(
    matrices: list[np.ndarray],
    starts: list[np.ndarray],
    core: np.ndarray,
    accuracy: float,
    b: np.ndarray | None = None,
    frames: Sequence[Frame | None] = (),
) -> list[np.ndarray] | None:
    """L and R with ‖H Y + Y G* + start core start*‖ ≤ accuracy for Y = L R*, or None where a dense solver must do.

    With `b`, the equation has the term -Y b b* Y too, and the steps are RADI's. A side works in its frame, if any.
    """
    if min(map(len, matrices)) < LEAST_ROWS:
        return None
    bands = [_Band(H, frame) for H, frame in zip_longest(matrices, frames)]
    residuals = [band.enter(start) for band, start in zip(bands, starts, strict=True)]

    def size() -> float:
        grams = [adjoint(W) @ W for W in (band.leave(W) for band, W in zip(bands, residuals, strict=True))]
        return float(abs(np.vdot(core, grams[0] @ core @ grams[-1])) ** 0.5)

    initial, are_narrow = size(), all(band.is_narrow for band in bands)
    if not are_narrow and (accuracy < FINEST * initial or (b is None and all(map(is_hermitian, matrices)))):
        return None
    most_steps, widest = BANDED_LIMITS if are_narrow else FULL_LIMITS
    lowest = min(band.smallest_modulus(W) for band, W in zip(bands, residuals, strict=True))
    highest = max(band.norm for band in bands)
    if b is not None:  # a strong feedback makes some modes faster than any of H's
        highest = max(highest, float(np.linalg.norm(b)) * initial**0.5)
        b = b if bands[0].R is None else adjoint(bands[0].R) @ b
    # Close to singular, which the dense solver can tell.
    if not highest / widest < lowest <= highest:
        return None
    sign = np.sign(matrices[0].trace().real) if b is None else -1.0
    shifts = sign * np.geomspace(lowest, highest, 2 * SHIFTS + 1)[1::2]
    solvers = [(shift, [band.solver(shift) for band in bands]) for shift in shifts]

    columns: list[list[np.ndarray]] = []
    weighted, K = [], None if b is None else np.zeros_like(b)
    for step, (shift, solves) in enumerate(islice(cycle(solvers), most_steps), 1):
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
        if step % SHIFTS:
            continue
        if (left := size()) <= accuracy:
            return [bands[0].leave(np.hstack(weighted)), bands[-1].leave(np.hstack([new[-1] for new in columns]))]
        if not left < 1e3 * initial:  # a Ritz value on the wrong side
            break
    if b is not None or 2 * len(columns) * len(core) > min(map(len, matrices)) or not np.isfinite(left):
        return None
    spans = [band.leave(np.hstack(side)) for band, side in zip(bands, zip(*columns, strict=True), strict=True)]
    return _by_projection(matrices, starts, core, accuracy, spans)


def _by_projection(
    matrices: list[np.ndarray], starts: list[np.ndarray], core: np.ndarray, accuracy: float, spans: list[np.ndarray]
) -> list[np.ndarray] | None:
    """ADI's columns span a good space also where a stray eigenvalue, such as a sketch may add, spoils their sum."""
    starts = [np.pad(start, ((0, len(H) - len(start)), (0, 0))) for H, start in zip(matrices, starts, strict=True)]
    bases = [np.linalg.qr(np.hstack(columns))[0] for columns in zip(starts, spans, strict=True)]
    images = [H @ Q for H, Q in zip(matrices, bases, strict=True)]
    squares = [adjoint(Q) @ HQ for Q, HQ in zip(bases, images, strict=True)]
    Y = dense_solver(squares)(sandwich([adjoint(Q) @ start for Q, start in zip(bases, starts, strict=True)], core))
    rests = [HQ - Q @ square for HQ, Q, square in zip(images, bases, squares, strict=True)]
    left = np.hypot(np.linalg.norm(rests[0] @ Y), np.linalg.norm(rests[-1] @ adjoint(Y)))
    return [bases[0] @ Y, bases[-1]] if left <= accuracy else None


class _Band:
    def __init__(self, H: np.ndarray, frame: Frame | None) -> None:
        self.rows, self.R = len(H), None
        self.lower, self.upper = la.bandwidth(np.ascontiguousarray(frame.relation if frame else H))
        self._H, self.is_narrow = H, 4 * (self.lower + self.upper) <= self.rows
        self.norm = float(abs(H).sum(axis=0).mean())
        if frame and self.is_narrow:
            self._H, self.R = sp.csc_matrix(frame.square()), np.ascontiguousarray(frame.R[: len(H), : len(H)])
            self.norm = float(abs(frame.relation).sum(axis=0).mean())

    def enter(self, start: np.ndarray) -> np.ndarray:
        if self.R is not None:
            start = la.solve_triangular(self.R[: len(start), : len(start)], start)
        return np.pad(start, ((0, self.rows - len(start)), (0, 0)))

    def leave(self, X: np.ndarray) -> np.ndarray:
        return X if self.R is None else self.R @ X

    @cached_property
    def packed(self) -> np.ndarray:
        """LAPACK's band storage, with room for the fill of pivoting."""
        packed = np.zeros((2 * self.lower + self.upper + 1, self.rows), self._H.dtype, order="F")
        for offset in range(-self.lower, self.upper + 1):
            columns = slice(max(offset, 0), self.rows + min(offset, 0))
            packed[self.lower + self.upper - offset, columns] = self._H.diagonal(offset)
        return packed

    def solver(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        if self.R is not None:
            return self._bordered_solver(shift)
        if not self.is_narrow:
            return self._full_solver(shift)
        shifted = self.packed.copy(order="F")
        shifted[self.lower + self.upper] += shift
        factor, solve = la.get_lapack_funcs(("gbtrf", "gbtrs"), (shifted,))
        packed, pivots, _ = factor(shifted, self.lower, self.upper, overwrite_ab=True)
        return lambda B: solve(packed, self.lower, self.upper, B, pivots)[0]

    def _bordered_solver(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        """The band alone may be nearly singular, so a correction of low rank would not do."""
        from scipy.sparse.linalg import splu

        try:
            return splu(self._H + shift * sp.identity(self.rows, format="csc"), "NATURAL").solve
        except RuntimeError:  # singular, which LAPACK too would show only in the solution
            return lambda B: B * np.nan

    def _full_solver(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        shifted = self._H.copy(order="F")
        np.fill_diagonal(shifted, shifted.diagonal() + shift)
        factor, solve = la.get_lapack_funcs(("getrf", "getrs"), (shifted,))
        factors, pivots, _ = factor(shifted, overwrite_a=True)
        return lambda B: solve(factors, pivots, B)[0]

    def smallest_modulus(self, start: np.ndarray) -> float:
        solve, x = self.solver(0.0), start[:, :1]
        for _ in range(4):
            x = solve(x / np.linalg.norm(self.leave(x)))
        return float(1 / np.linalg.norm(self.leave(x)))
