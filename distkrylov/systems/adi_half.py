"""One Gramian's part of the factored ADI: its factor Z, its residual factor W, and what its solves left over."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg as la

from ..methods.adi import BUFFER
from ..methods.shifts import RITZ_COLUMNS, Spectrum, recycled_spectrum, ritz_spectrum
from ..pencils.recycling import Recycler
from ..pencils.side import Side
from ..runtime.meter import phase
from .columns import Columns
from .hankel_estimate import overlap


class Half:
    """Collective."""

    def __init__(self, side: Side, block: np.ndarray, inexact: bool, discrete: bool) -> None:
        self.side, self.W, self.Z, self.inexact = side, block.copy(order="F"), Columns(side.layout), inexact
        self.discrete = discrete
        #: The solves' residuals, summed with alternating signs so that they add as independent errors do. They are
        #: kept apart by the rate below which their effect is damped, in decades; 0 if it is not.
        self.defects: dict[float, np.ndarray] = {}
        #: For each column of Z: the factor that gives back its V, and the modulus of its shift.
        self._to_solves: list[float] = []
        self._rates: list[float] = []
        #: Columns from outside the iteration that the shifts should know of.
        self.hints: list[np.ndarray] = []

    def step(self, V: np.ndarray, shift: complex, real: bool) -> list[np.ndarray]:
        """Returns the new columns of Z, and their products with A and E.

        For real data, a complex shift takes the step of its conjugate too (Benner, Kürschner and Saak).
        """
        side, rate = self.side, 0.0
        side.count(1, V.shape[1] * (1 + (V.dtype != self.W.dtype)))
        with phase("products"):
            parts = [V, side.A.times(V), side.E.times(V) if side.E else V]
            defect = self.W - parts[1] - (shift if shift.imag else shift.real) * parts[2]
        if real and shift.imag:
            slope, weight = shift.real / shift.imag, 2 * math.sqrt(-shift.real)
            parts = [np.hstack([X.real + slope * X.imag, math.hypot(slope, 1) * X.imag]) for X in parts]
            defect = 2 * (defect.real + math.hypot(slope, 1) * defect.imag)
        else:
            weight = math.sqrt(-2 * shift.real)
        parts = [np.asfortranarray(weight * (X.real if real else X), self.W.dtype) for X in parts]
        self.W += weight * parts[2][:, : V.shape[1]]
        if self.inexact and not shift.imag:
            # The defect reaches W twofold in the modes slower than the shift, and not in the faster ones. The slow
            # ones make the Hankel singular values, so this moves it to the others.
            self.W -= 2 * defect
            rate = 10.0 ** round(math.log10(abs(shift)))
        self.defects[rate] = defect - self.defects.get(rate, 0.0)
        self.Z.append(parts[0])
        # The response at z = (1 + s)/(1 - s) is (1 - s)/√2 times that of the equation in continuous time.
        self._to_solves += [((1 + abs(shift)) / 2**0.5 if self.discrete else 1) / weight] * parts[0].shape[1]
        self._rates += [abs(shift)] * parts[0].shape[1]
        return parts

    def response(self, block: np.ndarray, damped_below: float = 0.0) -> float:
        """About the Hankel norm of the system with this `block` for its other port.

        V* `block` is that system's response at the shift of V, and the shifts cover the frequencies that matter.
        """
        weights = np.array(self._to_solves) * np.minimum(1, np.array(self._rates) / damped_below if damped_below else 1)
        samples = self.side.group.sum(overlap(self.Z.blocks(), block)) * weights[:, None]
        return float(la.norm(samples.ravel(), check_finite=False)) if samples.size else 0.0

    def spectrum(self, hermitian: bool, recycler: Recycler | None) -> Spectrum:
        sizes = np.ones(self.W.shape[1])
        if recycler:
            return recycled_spectrum(recycler, [*self.hints, self.W], sizes)
        recent = max(RITZ_COLUMNS if hermitian else BUFFER, 2 * self.W.shape[1])
        return ritz_spectrum(self.side, [*self.hints, *self.Z.blocks(max(0, self.Z.count - recent))], self.W, sizes)
