"""A system that is whole on rank 0: its poles, and a change to a basis in which rounding hardly moves them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ..linalg.tall import BLUR, adjoint
from .twofold import Twofold, between, exact_sum, times, transposed


@dataclass(frozen=True)
class SmallSystem:
    """In discrete time `rate` is A - E, which keeps the digits of a finely sampled system. Otherwise it is A."""

    rate: Twofold
    mass: Twofold
    #: B, and perhaps C*.
    blocks: list[Twofold]
    discrete: bool
    #: What takes the factors Z_c and Z_o back to the given basis, if this is another.
    bases: list[np.ndarray] | None = None

    @classmethod
    def of(cls, A: np.ndarray, E: np.ndarray | None, blocks: list[np.ndarray], discrete: bool) -> SmallSystem:
        E, nothing = np.eye(len(A)) if E is None else E, np.zeros(())
        rate = exact_sum(A, -E) if discrete else (A, nothing)
        return cls(rate, (E, nothing), [(block, nothing) for block in blocks], discrete)

    @property
    def continuous(self) -> tuple[np.ndarray, np.ndarray]:
        """A and E in continuous time. In discrete time their Gramians are half of ours."""
        (F, F_rest), (E, E_rest) = self.rate, self.mass
        return F, (F + 2 * E) + (F_rest + 2 * E_rest) if self.discrete else E

    @cached_property
    def explicit(self) -> np.ndarray:
        return np.linalg.solve(self.mass[0], self.rate[0])

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, bool]:
        """The eigenvalues of `rate`, and whether one is zero but for the rounding of the entries."""
        (F, _), (E, _), values = self.rate, self.mass, la.eigvals(self.explicit)
        values = values[np.argsort(abs(values))]
        # Rounding splits a defective eigenvalue by √ε.
        if not (slow := int(np.sum(abs(values) <= BLUR**0.5 * self.scale(values)))):
            return values, False
        try:
            inverse = np.linalg.inv(F)
            # Bauer's condition number, which no change of units alters.
            if BLUR * abs(np.linalg.eigvals(abs(inverse) @ (abs(F) + self.discrete * abs(E)))).max() >= 1:
                return values, True
        except la.LinAlgError:
            return values, True
        # The slow ones may have drowned in the rounding of the fast ones, but they are the inverse's largest.
        inverses = la.eigvals(inverse @ E)
        inverses = inverses[np.argsort(-abs(inverses))[:slow]]
        values[:slow] = np.divide(1, inverses, out=values[:slow].copy(), where=inverses != 0)
        return values, False

    def scale(self, values: np.ndarray) -> float:
        """What the rounding of these eigenvalues is relative to."""
        return max(float(abs(values).max()), self.discrete)

    @property
    def poles(self) -> np.ndarray:
        return self.spectrum[0] + self.discrete

    @property
    def growth(self) -> np.ndarray:
        """Negative for the modes that decay."""
        values = self.spectrum[0]
        return (2 * values.real + abs(values) ** 2) / (1 + abs(1 + values)) if self.discrete else values.real

    def rotated(self) -> SmallSystem:
        """In a basis of Schur vectors, where the poles stand on the diagonal and no longer come of a cancellation.

        The vectors need not be accurate, but the change must be: a companion form has no digit to spare.
        """
        units = _units(self.explicit)
        right = units[:, None] * la.schur(self.explicit / units[:, None] * units)[1]
        system = self._in_basis(np.linalg.solve(adjoint(self.mass[0]), right / units[:, None] ** 2), right)
        units = np.diag(_units(system.explicit))
        return system._in_basis(np.linalg.inv(units), units)

    def projected(self, left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
        """The rate, E, B and C between these bases."""
        system = self._in_basis(left, right)
        return [system.rate[0], system.mass[0], system.blocks[0][0], adjoint(system.blocks[1][0])]

    def _in_basis(self, left: np.ndarray, right: np.ndarray) -> SmallSystem:
        rate, mass = (between(adjoint(left), M, right) for M in (self.rate, self.mass))
        pairs = zip(self.blocks, (left, right), strict=True)
        blocks = [transposed(times(transposed(block), basis.conj())) for block, basis in pairs]
        bases = [self.bases[0] @ right, self.bases[1] @ left] if self.bases else [right, left]
        return replace(self, rate=rate, mass=mass, blocks=blocks, bases=bases)


def _units(M: np.ndarray) -> np.ndarray:
    """Powers of two that make the rows as large as the columns."""
    return la.get_lapack_funcs("gebal", (M,))(M, scale=True)[3]
