"""One side of an equation: a coefficient, with its mass matrix."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property

import numpy as np

from ..backends import Operator
from ..backends.compiled.product import compile_product
from ..kernels.sweep import Pass
from ..linear_solvers.fill import Fill, estimate_fill
from ..linear_solvers.mass import MassSolver
from ..linear_solvers.multigrid import Hierarchy, guide_for, skew_sums
from ..records import Stats
from ..runtime.meter import phase
from .closed_loop import ClosedLoop
from .matrix_properties import IDENTITY, examine


class Side:
    """Its products are counted. Collective."""

    def __init__(self, name: str, A: Operator, E: Operator | None, stats: Stats) -> None:
        self.name, self.A, self.E, self.stats = name, A, E, stats
        self.layout, self.group, self.backend = A.layout, A.layout.group, A.backend
        self.of_A = examine(A, name, stats)
        self.mass_name = "E" if name == "A" else "F"
        self.of_E = examine(E, self.mass_name, stats) if E else IDENTITY
        #: The feedback around A, if the equation has one. The products and solves of the methods then include it.
        self.loop: ClosedLoop | None = None
        #: Whether A is known to have a null vector. A method that finds one says so here.
        self.is_singular = self.of_A.conserves
        #: The side of the adjoint operators, whose operators and multigrid hierarchy then serve here too.
        self.adjoint_of: Side | None = None
        self._mass_solver: MassSolver | None = None

    @property
    def assembled(self) -> bool:
        return self.A.assembled and (self.E is None or self.E.assembled)

    @property
    def hermitian(self) -> bool:
        return self.of_A.hermitian and self.of_E.hermitian

    @property
    def speed(self) -> float:
        """About the largest eigenvalue of (A, E) in modulus, if E is well conditioned."""
        return self.of_A.norm / (self.of_E.norm or 1.0)

    @property
    def can_factor_cheaply(self) -> bool:
        return self.assembled and self.backend.can_factor and self.fill.cheap

    @property
    def mass_vectors(self) -> int:
        """Those that `solve_mass` holds."""
        return self._mass_solver.vectors if self._mass_solver else 0

    def require_regular_mass(self) -> None:
        if self.E and not self._mass_solver:
            mass, cheap = self.of_E, self.can_factor_cheaply
            definite = mass.hermitian and mass.sign > 0
            self._mass_solver = MassSolver(self.E, definite, mass.norm, self.stats, cheap, self.mass_name)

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

    def multiply_closed(self, X: np.ndarray, out: np.ndarray) -> None:
        """The same under the feedback, if there is one."""
        self.multiply(X, out)
        if self.loop:
            self.loop.subtract(X, out)

    def compile(self) -> None:
        """For a method that will take many products."""
        with phase("setup"):
            for M in filter(None, (self.A, self.E)):
                compile_product(M)
            if self.A.product and self.group.size > 1:
                share = self.A.product.ghosts / max(self.layout.local_size, 1)
                self.stats.halo = max(self.stats.halo, *self.group.allgather(share))

    @property
    def fuses(self) -> bool:
        """Whether E⁻¹ A is a compiled product, which can take further stages in its sweep."""
        return self.E is None and self.A.stages() is not None and (self.loop is None or self.loop.is_open)

    def multiply_with(self, X: np.ndarray, out: np.ndarray, add_stages: Callable[[Pass], Pass]) -> np.ndarray:
        """out = A X, and the stages. Returns this rank's part of their inner products."""
        stages = self.A.stages()
        assert stages
        self.count(1, X.shape[1])
        with phase("products"):
            return self.A.apply_with(X, out, add_stages(stages))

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
        self.require_regular_mass()
        if self._mass_solver:
            self._mass_solver.solve(X)

    @cached_property
    def adjoints(self) -> list[Operator | None]:
        """A* and E*, each only if it is another operator than A or E. Collective."""
        if other := self.adjoint_of:
            return [None if traits.hermitian else M for M, traits in ((other.A, self.of_A), (other.E, self.of_E))]
        pairs = (self.name, self.A, self.of_A), (self.mass_name, self.E, self.of_E)
        return [None if M is None or traits.hermitian else M.adjoint(name) for name, M, traits in pairs]

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """Collective."""
        self.compile()
        with phase("hierarchy"):
            if self.adjoint_of:
                return self.adjoint_of.hierarchy if self.hermitian else self.adjoint_of.hierarchy.adjoint()
            own_guide = self.of_A.hermitian and self.backend.dtype.kind != "c"
            with nullcontext() if own_guide else guide_for(self.A, self.adjoints[0]) as guide:
                levels = self.backend.levels(self.A, self.E, guide, self.of_A.sign)
            skews = [0.0 if self.of_A.hermitian else skew_sums(level) for level in levels]
            return Hierarchy(levels, self.of_A.sign, skews)

    def drop_hierarchy(self) -> None:
        if hierarchy := self.__dict__.pop("hierarchy", None):
            hierarchy.free()

    @cached_property
    def fill(self) -> Fill:
        """The likely cost of a factorisation. Collective."""
        return estimate_fill(self.A, self.E)
