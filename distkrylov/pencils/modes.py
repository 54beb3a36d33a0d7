"""Single eigenvalues of (A, E), found well enough to tell a singular equation from a hard one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..linalg.tall import BLUR, adjoint, gram, inner, probe_block, whitening
from ..records import Stop
from ..runtime.options import Options
from .inverse import Inverse
from .side import Side

#: The shift stays this far off its eigenvalue, as a share of the norm, so that the factorisation exists.
OFFSET = 1e-12
#: A defective eigenvalue, as of a free body, is only found to √ε, and is approached slowly.
INVERSE_STEPS = 6


@dataclass(frozen=True)
class Mode:
    value: complex
    #: This rank's rows of a left eigenvector of norm 1, as one complex column.
    left: np.ndarray


def ritz_pairs(side: Side, blocks: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The Ritz values on these few columns, and this rank's rows of their vectors. Collective."""
    V = np.asfortranarray(np.hstack(blocks))

    def decompose(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        Q = whitening(products[0])
        values, vectors = la.eig(adjoint(Q) @ products[1] @ Q, adjoint(Q) @ products[2] @ Q)
        return values[np.isfinite(values)], (Q @ vectors)[:, np.isfinite(values)]

    side.stats.check_matvecs += V.shape[1]
    products = np.stack([gram([V]), inner(V, side.A.times(V)), inner(V, side.times_mass(V))])
    values, coefficients = side.group.reduce(products, decompose)
    return values, V @ coefficients


def mode_near(side: Side, guess: complex, start: np.ndarray | None = None) -> Mode | None:
    """By Rayleigh quotient iteration with a direct solver. None if that does not settle. Collective."""
    y = probe_block(side.layout, 1, seed=4) if start is None else start
    with side.backend.scope():
        left = Side(side.name, side.pencil.adjoint(side.name), side.stats)
        value = complex(guess).conjugate()
        for _ in range(3):  # it converges quadratically, from a guess that has a few digits
            value = complex(value.real) if abs(value.imag) <= BLUR * side.speed else value
            try:
                with Inverse(left, Options(inner="direct"), -value + left.of_A.sign * OFFSET * side.speed) as inverse:
                    for _ in range(INVERSE_STEPS):
                        y = inverse.solve(left.times_mass(y))
                        y /= np.sqrt(side.group.sum(gram([y]))[0, 0].real)
            except Stop:
                return None
            Ay, Ey = left.A.times(y), left.times_mass(y)
            overlap, square = side.group.sum([np.vdot(Ey, Ay), np.vdot(Ey, Ey)])
            value = complex(overlap / square)
            if side.group.sum(gram([Ay - value * Ey]))[0, 0].real ** 0.5 <= BLUR * side.of_A.norm:
                return Mode(value.conjugate(), y)
    return None


def has_null_vector(side: Side) -> bool:
    """Costs a factorisation. Collective."""
    mode = mode_near(side, 0.0)
    return mode is not None and abs(mode.value) <= BLUR * side.speed


class NullWatch:
    """Follows the slowest mode with the solvers that a method makes anyway, so that few solves pay for a test."""

    #: Three steps at each smaller shift damp a mode as slow as that shift to an eighth.
    STEPS, SUSPECT = 3, 0.2

    def __init__(self, side: Side) -> None:
        self.side, self._x = side, probe_block(side.layout, 1, seed=4)
        self._least_shift, self.suspicious = np.inf, False

    def look(self, inverse: Inverse) -> None:
        """Collective."""
        size = abs(inverse.shift)
        if not inverse.is_direct or size > 0.7 * self._least_shift:
            return
        side, x, self._least_shift = self.side, self._x, size
        for _ in range(self.STEPS):
            x = size * inverse.solve(side.times_mass(x))
        side.stats.check_matvecs += 1
        norm, image, mass = np.sqrt(side.group.sum(gram([x, side.A.times(x), side.times_mass(x)])).diagonal().real)
        self._x, self.suspicious = x / (norm or 1.0), bool(image < self.SUSPECT * size * mass)
