"""One coefficient with its mass matrix, and what a few products tell about them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backends.base import Operator
from ..errors import InputError
from ..inner.fill import Fill, estimate_fill
from ..inner.mass import MassSolver
from ..linalg.tall import gram, probe_vector
from ..records import Stats
from ..runtime.meter import phase

#: The norm only scales truncation tolerances, so a few steps will do. They approach it from below, hence the margin.
POWER_STEPS, NORM_MARGIN = 4, 1.25
#: Rounding in an inner product of millions of rows stays below this.
SKEW_PART = 1e-12


@dataclass(frozen=True)
class Traits:
    """What a few products tell about an operator."""

    norm: float
    hermitian: bool
    #: The sign of a Rayleigh quotient: -1 for a stable operator.
    sign: float


class Side:
    """One coefficient, with the mass matrix if there is one. Its products are counted."""

    def __init__(self, name: str, A: Operator, E: Operator | None, stats: Stats) -> None:
        self.name, self.A, self.E, self.stats = name, A, E, stats
        self.layout, self.group, self.backend = A.layout, A.layout.group, A.backend
        self.traits = self._examine(A, name)
        self.mass_traits = self._examine(E, "E") if E else Traits(1.0, True, 1.0)
        mass = self.mass_traits
        self._mass_solver = MassSolver(E, mass.hermitian and mass.sign > 0, mass.norm, stats) if E else None

    @property
    def mass_vectors(self) -> int:
        """Those that `solve_mass` holds."""
        return self._mass_solver.vectors if self._mass_solver else 0

    def count(self, calls: int, matvecs: int) -> None:
        if self.name == "A":
            self.stats.a_calls += calls
            self.stats.a_matvecs += matvecs
        else:
            self.stats.b_calls += calls
            self.stats.b_matvecs += matvecs

    def multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        """out = A X."""
        if X.shape[1]:
            self.count(1, X.shape[1])
            with phase("products"):
                self.A.apply(X, out)

    def times_mass(self, X: np.ndarray) -> np.ndarray:
        """E X, or X itself without a mass matrix."""
        if self.E is None:
            return X
        out = np.empty_like(X, order="F")
        with phase("products"):
            self.E.apply(X, out)
        return out

    def solve_mass(self, X: np.ndarray) -> None:
        """X = E⁻¹ X, in place."""
        if self._mass_solver:
            self._mass_solver.solve(X)

    @cached_property
    def fill(self) -> Fill:
        """The likely cost of a factorisation. Collective."""
        return estimate_fill(self.A, self.E)

    def _examine(self, operator: Operator, name: str) -> Traits:
        """Estimate the norm by power iteration, and test x* A A x = (A x)* (A x) for symmetry."""
        layout = self.layout
        powers = np.empty((layout.local_size, 3), self.backend.dtype, order="F")
        x, y, z = powers[:, :1], powers[:, 1:2], powers[:, 2:]
        x[:, 0] = probe_vector(layout.start, layout.stop, seed=0)
        norm, hermitian, sign = 0.0, True, 0.0
        with phase("setup"):
            for _ in range(POWER_STEPS // 2):
                operator.apply(x, y)
                operator.apply(y, z)
                self.stats.norm_matvecs += 2
                G = self.group.sum(gram([powers]))
                if not np.isfinite(G).all():
                    raise InputError(f"a product with {name} gave NaN or infinity, or overflowed")
                xx, yy, zz = G.diagonal().real
                hermitian &= bool(abs(G[0, 2] - yy) <= SKEW_PART * yy and abs(G[0, 1].imag) <= SKEW_PART * abs(G[0, 1]))
                sign = sign or float(np.sign(G[0, 1].real))
                norm = max(norm, np.sqrt(yy / xx), np.sqrt(zz / yy) if yy else 0.0)
                if not zz:
                    break
                np.divide(z, np.sqrt(zz), out=x)
        return Traits(NORM_MARGIN * float(norm), hermitian, sign or 1.0)
