"""ADI shifts, chosen among Ritz values to shrink the projected residual most."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .spectrum import Spectrum

#: Shifts closer to the real axis than this are made real: a pair would lose accuracy and gain nothing.
NEARLY_REAL = 0.05
#: With multigrid a complex solve costs more than two real ones, so it must gain more.
NEARLY_REAL_WITH_MULTIGRID = 0.7
#: Many Ritz values are costly and stay valid for longer, so they serve several shifts.
#: The candidates are capped because two sides try every pair.
VALUES_PER_SHIFT, MAX_CANDIDATES = 24, 48


def repeats_at(price: float) -> int:
    """The dearer a factorisation is, in steps, the more steps its shift is chosen to serve."""
    return 1 + int(price > 2) + int(price > 10)


def best_zeros(
    spectra: list[Spectrum], real: bool, repeats: int, count: int, nearly_real: float
) -> list[list[complex]]:
    """The next few choices of a Ritz value for each side, picked greedily.

    A step damps each side's residual near its own value, and solves with the other side's.
    """
    if spectra[0].sign == spectra[-1].sign:
        spectra = [spectrum.mirrored() for spectrum in spectra]
    grids = [grid.ravel() for grid in np.meshgrid(*[_candidates(spectrum, real, nearly_real) for spectrum in spectra])]
    choices = []
    for _ in range(count):
        weights = [s.after(grids[i], grids[-1 - i], repeats, real) for i, s in enumerate(spectra)]
        best = np.argmin(np.prod([side.sum(axis=0) for side in weights], axis=0))
        choices.append([complex(grid[best]) for grid in grids])
        spectra = [replace(s, weights=side[:, best]) for s, side in zip(spectra, weights, strict=True)]
    return choices


def _candidates(spectrum: Spectrum, real: bool, nearly_real: float) -> np.ndarray:
    values = spectrum.values[np.argsort(-spectrum.weights)[:MAX_CANDIDATES]]
    if nearly_real > NEARLY_REAL:
        rounded = np.copysign(abs(values), values.real)
        values = np.where(abs(values.imag) / nearly_real <= abs(values.real), rounded, values)
    values = np.where(abs(values.imag) <= NEARLY_REAL * abs(values.real), values.real, values)
    # A shift on the imaginary axis would change nothing.
    values = np.where(abs(values.real) < 1e-10 * abs(values), spectrum.sign * abs(values), values)
    return np.unique(np.where(real & (values.imag < 0), values.conj(), values))
