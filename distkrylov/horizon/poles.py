"""Where the space should grow: at the rates z for which it solves (z E - A) x = C worst.

Up to the time T, X is made of those solutions for Re z ≥ 1/T. So an A that is unstable or undamped is no special case.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..linalg.tall import EPS, adjoint, sketch
from ..pencils.shelf import NEAR
from .space import PROBES, Projected

#: What a sweep aims to leave of the worst residual.
SWEEP_GAIN = 0.1


@dataclass
class Sweep:
    #: The worst relative residual now.
    worst: float
    #: Shifts of A + shift · E, each with the coefficients of the leak that it is to be solved for.
    solves: list[tuple[complex, np.ndarray]]


def next_sweep(
    small: Projected,
    ends: np.ndarray,
    rates: tuple[float, float],
    real: bool,
    shift_for: Callable[[complex], complex],
    room: int,
) -> Sweep:
    """For the right-hand sides E V `ends`, and `rates` from 1/T to the fastest. It adds at most `room` columns."""
    T, U = la.schur(small.H)
    T, U = la.rsf2csf(T, U) if T.diagonal(-1).any() else (T, U)
    U = U.astype(complex)
    points, tried = _points(T.diagonal(), *rates, real)
    ends, negated = adjoint(U) @ sketch(ends, PROBES), np.asfortranarray(-T, complex)
    solutions = []
    for point, z in zip(points, tried, strict=True):
        np.fill_diagonal(negated, np.where(z == T.diagonal(), EPS * z, z - T.diagonal()))
        Y = U @ la.solve_triangular(negated, ends, check_finite=False)
        # For real data, a real pole takes both parts, and any other brings its conjugate.
        solutions.append(np.hstack([Y, 0 * Y] if point.imag else [Y.real, Y.imag]) if real else Y)
    found = [np.linalg.svd(small.leak @ Y, full_matrices=False)[1:] for Y in solutions]
    sizes, directions = np.array([s for s, _ in found]), [V for _, V in found]
    # A smaller residual is the rounding of its terms.
    sizes[sizes <= 4 * EPS * abs(T).max() * np.linalg.norm(small.mass @ solutions, axis=(1, 2))[:, None]] = 0
    sweep, left = Sweep(float(sizes.max()), []), sizes[:, 0].copy()
    while room > 0 and left.max() > SWEEP_GAIN * sweep.worst:
        j = int(np.argmax(left))
        shift, wanted = shift_for(-complex(points[j])), sizes[j] * left[j] / sizes[j, 0] > SWEEP_GAIN * sweep.worst / 2
        Y = solutions[j] @ adjoint(directions[j][wanted])
        if real and not shift.imag:
            Y = np.hstack([Y.real, Y.imag]) if points[j].imag else Y.real
        each = 1 + (real and bool(shift.imag))
        if not (Y := Y[:, : room // each]).size:
            break
        sweep.solves.append((shift, Y))
        room -= each * Y.shape[1]
        # As in ADI, a pole damps the residual at other rates too. Where it is near, it has done what one solve can.
        for pole in {-shift, -shift.conjugate() if real else -shift}:
            factors = abs((points - pole) / (points + pole.conjugate()))
            left *= factors * (factors > NEAR)
        left[j] = 0
    return sweep


def _points(values: np.ndarray, slowest: float, fastest: float, real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Poles, and for each the z at which it is tried: one for each octave, and for each Ritz value that oscillates.

    It is frequencies that bound a response in time. On the real axis, the errors of inexact solves could hide.
    """
    octaves = math.log2(max(fastest, abs(values).max(), slowest) / slowest)
    frequencies = slowest * 2.0 ** np.arange(math.ceil(octaves) + 1)
    frequencies = frequencies if real else np.append(frequencies, -frequencies)
    mirrored = slowest + abs(values.real) + 1j * values.imag
    # A real spectrum is further from a frequency than zero is. A nearer one needs a pole beside it.
    gaps = abs(mirrored - 1j * frequencies[:, None]).min(axis=1)
    poles = np.where(gaps < 2 * NEAR * abs(frequencies), gaps + 1j * frequencies, abs(frequencies))
    modes = mirrored[(mirrored.imag if real else abs(mirrored.imag)) > NEAR * mirrored.real]
    return np.append(poles, modes), np.append(slowest + 1j * frequencies, modes)
