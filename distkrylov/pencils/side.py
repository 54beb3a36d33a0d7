"""One side of an equation: a pencil at work, with what is known of it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from copy import copy
from functools import cached_property

import numpy as np

from ..backends import Operator
from ..backends.compiled.product import compile_product
from ..backends.operator import PANEL
from ..kernels.sweep import Pass
from ..linalg.tall import inner
from ..linear_solvers.fill import Fill
from ..linear_solvers.mass import MassSolver
from ..linear_solvers.multigrid import Hierarchy, guide_for, skew_sums
from ..records import Stats
from ..runtime.meter import phase
from .closed_loop import HALF, ClosedLoop
from .feedback import Feedback
from .matrix_properties import IDENTITY, examine
from .pencil import Pencil
from .shelf import Shelf


class Side:
    """Its products are counted. Collective."""

    def __init__(self, name: str, pencil: Pencil, stats: Stats) -> None:
        A, E = pencil.A, pencil.E
        self.name, self.pencil, self.A, self.E, self.assembled, self.stats = name, pencil, A, E, pencil.assembled, stats
        self.layout, self.group, self.backend = A.layout, A.layout.group, A.backend
        self.of_A = examine(A, name, stats)
        self.mass_name = "E" if name == "A" else "F"
        self.of_E = examine(E, self.mass_name, stats) if E else IDENTITY
        #: The feedback around A, if the equation has one. The products and solves of the methods then include it.
        self.loop: Feedback | None = None
        self.closed, self.is_cayley = pencil, False
        #: Whether A is known to have a null vector. A method that finds one says so here.
        self.is_singular = self.of_A.conserves
        #: The side of the adjoint operators, whose operators and multigrid hierarchy then serve here too.
        self.adjoint_of: Side | None = None
        #: One without our change of low rank, whose entries then serve multigrid here too.
        self.sparse: Side | None = None
        #: The modes that are known not to decay, and the largest growth rate. A slower shift leaves A indefinite.
        self.lasting: np.ndarray | None = None
        self.growth = 0.0
        #: While there is one, a method leaves its factorisations there, and the hierarchy in place.
        self.shelf: Shelf | None = None
        self._mass_solver: MassSolver | None = None
        self._hierarchy: Hierarchy | None = None
        self._adjoints: list[Operator | None] = []

    def close(self, loop: Feedback, is_cayley: bool = False) -> None:
        self.loop, self.closed, self.is_cayley = loop, ClosedLoop(self.pencil, loop, is_cayley), is_cayley

    def under(self, loop: Feedback, is_cayley: bool = False) -> Side:
        """A second one with this feedback."""
        other = copy(self)
        other.sparse = self
        other.close(loop, is_cayley)
        return other

    def learn(self, modes: np.ndarray) -> None:
        """Of some that do not decay. Collective."""
        own = self.sparse or self
        own.lasting = U = np.asfortranarray(modes if own.lasting is None else np.hstack([own.lasting, modes]))
        products = np.stack([inner(U, own.A.times(U)), inner(U, own.times_mass(U))])
        own.growth = self.group.reduce(
            products, lambda M: float(np.linalg.eigvals(np.linalg.pinv(M[1]) @ M[0]).real.max())
        )

    def adjoint(self) -> Side:
        """That of the adjoint closed loop, whose feedback is held."""
        assert self.loop
        other = copy(self)
        other.pencil = self.pencil if self.hermitian and not self.pencil.brings_solver else self.pencil.adjoint()
        other.A, other.E, other.adjoint_of = other.pencil.A, other.pencil.E, self
        other._hierarchy, other._adjoints = None, []
        loop = Feedback(self.layout, self.loop.K, gain=self.loop.G)
        loop.is_held = True
        other.close(loop, self.is_cayley)
        return other

    @property
    def hermitian(self) -> bool:
        return self.of_A.hermitian and self.of_E.hermitian

    @property
    def suits_cg(self) -> bool:
        return self.hermitian and (self.sparse or self).lasting is None

    @property
    def speed(self) -> float:
        """About the largest eigenvalue of (A, E) in modulus, if E is well conditioned."""
        return (self.of_A.norm + (self.loop.strength if self.loop else 0.0)) / (self.of_E.norm or 1.0)

    @property
    def can_factor_cheaply(self) -> bool:
        return self.pencil.has_entries and self.backend.can_factor and self.fill.cheap

    @property
    def solves_cheaply(self) -> bool:
        return self.pencil.brings_solver or self.can_factor_cheaply

    @property
    def mass_vectors(self) -> int:
        """Those that `solve_mass` holds."""
        return self._mass_solver.vectors if self._mass_solver else 0

    @property
    def has_definite_mass(self) -> bool:
        """As far as is known."""
        return bool((known := self.pencil.regularity) and known.is_definite and self.of_E.hermitian)

    def require_regular_mass(self) -> None:
        if self.E and not self._mass_solver:
            mass, cheap = self.of_E, self.E.assembled and self.can_factor_cheaply
            definite = mass.hermitian and mass.sign > 0
            known = self.pencil.regularity
            solver = MassSolver(
                self.E, definite, self.stats, cheap or bool(known and not known.iterates), self.mass_name
            )
            self._mass_solver, self.pencil.regularity = solver, known or solver.test(mass.norm)

    def count(self, calls: int, matvecs: int) -> None:
        if self.name == "A":
            self.stats.a_calls += calls
            self.stats.a_matvecs += matvecs
        else:
            self.stats.b_calls += calls
            self.stats.b_matvecs += matvecs

    def multiply(self, X: np.ndarray, out: np.ndarray, closed: bool = False) -> None:
        """out = A X; if `closed`, under the feedback."""
        if X.shape[1]:
            self.count(1, X.shape[1])
            with phase("products"):
                (self.closed.A if closed else self.A).apply(X, out)

    def multiply_closed(self, X: np.ndarray, out: np.ndarray) -> None:
        self.multiply(X, out, closed=True)

    def whole(self, closed: bool = True) -> tuple[np.ndarray, np.ndarray | None]:
        """A, if `closed` under the feedback, and E, as arrays that are whole on rank 0."""
        self.count(-(-self.layout.size // PANEL), self.layout.size)
        with phase("products"):
            A, E = self.closed.A if closed else self.A, self.E
            return self.layout.collect(A.dense_rows()), self.layout.collect(E.dense_rows()) if E else None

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
        with phase("products"):
            return self.E.times(X)

    def closed_mass(self, X: np.ndarray, image: np.ndarray | None = None) -> np.ndarray:
        """E X under the feedback, from the open loop's `image` if that is at hand."""
        image = self.times_mass(X) if image is None else image
        if self.loop and self.is_cayley:
            self.loop.subtract(X, image := image.copy(order="F"), HALF)
        return image

    def solve_mass(self, X: np.ndarray) -> None:
        """X = E⁻¹ X, in place."""
        self.require_regular_mass()
        if self._mass_solver:
            self._mass_solver.solve(X)

    @property
    def adjoints(self) -> list[Operator | None]:
        """A* and E*, each only if it is another operator than A or E. Collective."""
        if not self._adjoints or not all(M.is_held for M in self._adjoints if M):
            A, E = None if self.of_A.hermitian else self.A, None if self.of_E.hermitian else self.E
            if other := self.adjoint_of:
                return [A and other.A, E and other.E]
            self._adjoints = [A and A.adjoint(self.name), E and E.adjoint(self.mass_name)]
        return self._adjoints

    @property
    def hierarchy(self) -> Hierarchy:
        """Made at its first use, and again if it has been freed. Collective."""
        if self.sparse:
            return self.sparse.hierarchy
        if not (self._hierarchy and self._hierarchy.is_held):
            self.compile()
            with phase("hierarchy"):
                self._hierarchy = self._coarsened()
        return self._hierarchy

    def _coarsened(self) -> Hierarchy:
        if self.adjoint_of:
            return self.adjoint_of.hierarchy if self.hermitian else self.adjoint_of.hierarchy.adjoint()
        own_guide = self.of_A.hermitian and self.backend.dtype.kind != "c"
        with nullcontext() if own_guide else guide_for(self.A, self.adjoints[0]) as guide:
            levels = self.backend.levels(self.A, self.E, guide, self.of_A.sign)
        return Hierarchy(levels, self.of_A.sign, [0.0 if self.of_A.hermitian else skew_sums(level) for level in levels])

    def drop_hierarchy(self) -> None:
        if (hierarchy := (self.sparse or self)._hierarchy) and not self.shelf:
            hierarchy.free()

    @cached_property
    def fill(self) -> Fill:
        """The likely cost of a factorisation. Collective."""
        return self.pencil.fill()
