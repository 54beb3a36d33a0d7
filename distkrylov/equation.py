"""The equation as the methods see it: one or two sides, and a factored right-hand side."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from .backends.base import Backend, Layout, Operator
from .errors import InputError
from .inner.fill import Fill, estimate_fill
from .linalg.tall import gram, probe_vector
from .meter import phase
from .records import Stats

POWER_STEPS = 4


@dataclass
class Equation:
    """A X E* + E X A* + C S C* = 0 for one operator, or A X + X B + C D* = 0 for [A, B*].

    `factors` holds this rank's rows of [C] or [C, D], and `core` is S or the identity.
    """

    operators: list[Operator]
    factors: list[np.ndarray]
    core: np.ndarray
    mass: Operator | None = None

    @property
    def backend(self) -> Backend:
        return self.operators[0].backend

    @property
    def layouts(self) -> list[Layout]:
        return [operator.layout for operator in self.operators]

    @property
    def is_lyapunov(self) -> bool:
        return len(self.operators) == 1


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
                hermitian &= bool(abs(G[0, 2] - yy) <= 1e-12 * yy and abs(G[0, 1].imag) <= 1e-12 * abs(G[0, 1]))
                sign = sign or float(np.sign(G[0, 1].real))
                norm = max(norm, np.sqrt(yy / xx), np.sqrt(zz / yy) if yy else 0.0)
                if not zz:
                    break
                np.divide(z, np.sqrt(zz), out=x)
        # Power iteration approaches the norm from below.
        return Traits(1.25 * float(norm), hermitian, sign or 1.0)


def validate_core(S: np.ndarray, width: int) -> np.ndarray:
    if S.ndim < 2 and S.size == width:
        S = np.diag(S.ravel())
    if S.shape != (width, width):
        raise InputError(f"S has shape {S.shape}, but C has {width} columns, so S must be {width}×{width}")
    if not np.isfinite(S).all():
        raise InputError("S holds NaN or infinity")
    if la.norm((S - S.conj().T).ravel()) > 1e-12 * la.norm(S.ravel()):
        raise InputError("S is not Hermitian: solve a Sylvester equation with B = A* and C S in place of C")
    return (S + S.conj().T) / 2
