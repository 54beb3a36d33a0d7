"""M x'' + D x' + K x = B u, y = Cp x + Cv x' on a back end."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backends import Layout, Operator
from ..errors import CollectiveError
from ..linalg.tall import BLUR, EPS, inner, probe_block
from ..linear_solvers.fill import Fill, estimate_fill
from ..linear_solvers.inner_solver import Terms

#: K + σ M is solved with in place of K, for σ at this share of a typical K/M on the diagonal. That is far enough
#: above rounding for a free body, and so low that it makes no difference to any other.
LEAST_SHIFT = 1e-10
#: The energy that the basis is orthonormal in has so many times that σ. A rigid shape has the mass 1/σ there, and
#: its rounding must not drown the masses of the fastest modes.
ENERGY_SHIFT = 1e4
INDEFINITE = "K is not positive semidefinite"


class Unsuited(CollectiveError):
    """Why a projection cannot reduce this system. The general methods may."""


@dataclass(eq=False)
class Model:
    """The blocks are this rank's rows, and Cp and Cv are held as their adjoints. All is collective."""

    M: Operator
    D: Operator | None
    K: Operator
    B: np.ndarray
    Cp: np.ndarray
    Cv: np.ndarray
    feedthrough: np.ndarray
    rayleigh: tuple[float, float] = (0.0, 0.0)
    damping_ratio: float = 0.0
    rigid_modes: np.ndarray | None = None

    @property
    def layout(self) -> Layout:
        return self.K.layout

    @property
    def matrices(self) -> dict[str, Operator]:
        return {name: X for name, X in zip("MDK", (self.M, self.D, self.K), strict=True) if X}

    def weights(self, s: complex) -> dict[str, complex]:
        """Of the matrices in s² M + s D + K, with the Rayleigh damping."""
        alpha, beta = self.rayleigh
        return {name: {"M": s * s + alpha * s, "D": s, "K": 1 + beta * s}[name] for name in self.matrices}

    def terms(self, weights: dict[str, complex], transposed: bool = False) -> Terms:
        return [(w, (self.transposes if transposed else self.matrices)[name]) for name, w in weights.items()]

    @cached_property
    def _probed(self) -> dict[str, tuple[bool, bool]]:
        """Whether each matrix is real, and whether it is symmetric. The probes are in the units of its diagonal."""
        found, group, rounding = {}, self.layout.group, BLUR + 4 * EPS * self.layout.size**0.5
        for name, X in self.matrices.items():
            sizes = abs(self.diagonals[name])[:, None]
            probes = probe_block(self.layout, 3, seed=6) / np.sqrt(np.where(sizes > 0, sizes, self._stiffness_unit))
            image = X.times(probes)
            products, terms = group.sum(inner(probes, image)), group.sum([float(np.sum(abs(probes * image) ** 2))])
            is_real = not group.sum([float(np.count_nonzero(image.imag))])[0]
            found[name] = is_real, bool(abs(products - products.T).max() <= rounding * terms[0] ** 0.5)
        return found

    @cached_property
    def is_real(self) -> bool:
        imaginary = sum(np.count_nonzero(X.imag) for X in (self.B, self.Cp, self.Cv))
        return not self.layout.group.sum([float(imaginary)])[0] and all(real for real, _ in self._probed.values())

    def is_symmetric(self, names: str = "MDK") -> bool:
        return all(symmetric for name, (_, symmetric) in self._probed.items() if name in names)

    @cached_property
    def transposes(self) -> dict[str, Operator]:
        return {name: X if self.is_symmetric(name) else X.adjoint(name) for name, X in self.matrices.items()}

    @cached_property
    def diagonals(self) -> dict[str, np.ndarray]:
        """For a matrix-free one, the mean stands in."""
        probe = probe_block(self.layout, 1, seed=6)

        def mean(X: Operator) -> np.ndarray:
            energy, square = self.layout.group.sum([np.vdot(probe, Y).real for Y in (X.times(probe), probe)])
            return np.full(len(probe), energy / square)

        return {name: X.diagonal().real if X.assembled else mean(X) for name, X in self.matrices.items()}

    @property
    def assembled(self) -> bool:
        return all(X.assembled for X in self.matrices.values())

    def _typical(self, values: np.ndarray) -> float:
        """The geometric mean of those that are not zero, which a few penalties do not move far."""
        logarithms = np.log(abs(values[values != 0]))
        total, count = self.layout.group.sum([logarithms.sum(), float(len(logarithms))])
        return float(np.exp(total / count)) if count else 0.0

    @cached_property
    def _stiffness_unit(self) -> float:
        return self._typical(self.diagonals["K"]) or 1.0

    @cached_property
    def shift(self) -> float:
        """The σ of K + σ M."""
        mass, stiffness = self.diagonals["M"], self.diagonals["K"]
        return LEAST_SHIFT * (self._typical(np.divide(stiffness, mass, out=0 * mass, where=mass != 0)) or 1.0)

    @property
    def energy_weights(self) -> dict[str, complex]:
        return {"K": 1.0, "M": ENERGY_SHIFT * self.shift}

    @cached_property
    def bare_modes(self) -> int:
        """The rows with mass if any of them has no damping, and else 0. Then a mode may have any peak."""
        has_mass = self.diagonals["M"] != 0
        masses, bare = self.layout.group.sum(
            [float(np.sum(has_mass & rows)) for rows in (True, self.diagonals.get("D", 0) == 0)]
        )
        return int(masses) if bare and not (any(self.rayleigh) or self.damping_ratio) else 0

    @cached_property
    def multipliers(self) -> np.ndarray | None:
        """Which of this rank's rows are Lagrange multipliers. None if no rank has any."""
        rows = np.all([diagonal == 0 for diagonal in self.diagonals.values()], axis=0)
        return rows if self.layout.group.sum([float(rows.sum())])[0] else None

    @cached_property
    def units(self) -> np.ndarray:
        """The diagonal of K + σ M, as a column."""
        return abs(self.diagonals["K"] + self.shift * self.diagonals["M"])[:, None]

    @cached_property
    def fill(self) -> Fill:
        return estimate_fill(self.K, self.M) if self.assembled else Fill(self.layout.size, 1, 1, 0, 0)
