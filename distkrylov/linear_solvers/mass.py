"""Solves with the mass matrix, so that E⁻¹ A is applied and never formed, and the test that it is regular."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backends import Operator, Resource, Solver
from ..errors import InputError
from ..linalg.tall import gram, probe_block
from ..records import SingularMatrix, Stats, Stop
from ..runtime.meter import phase
from .block_krylov import BlockKrylov

#: The error of a solve with E goes straight into the Arnoldi relation.
TOLERANCE = 1e-14
#: A solve that grows this much has fewer than three digits left.
SINGULAR_GROWTH = 1e13
#: A mass matrix is well conditioned, so short cycles of GMRES do.
GMRES_VECTORS = 24
#: A probe's share along a null vector is about 1/√n, and no solve gets below that. The test asks this much less.
TEST_MARGIN = 1e-5
#: With Jacobi's preconditioner, mass matrices of any mesh take a few dozen steps.
TEST_STEPS = 150


class SingularMass(InputError):
    @classmethod
    def of(cls, name: str, evidence: str) -> SingularMass:
        return cls(
            f"{name} is singular ({evidence}). The equation needs an invertible {name}. Hankel singular values, "
            "reduction and the Riccati equation also take a descriptor system of index 1 or 2. Otherwise eliminate "
            "the constraints first"
        )


@dataclass(frozen=True)
class Regularity:
    """What the test has shown of a regular E."""

    is_definite: bool
    #: Whether an iteration can solve with it, as with a mass matrix and not with a saddle point.
    iterates: bool


class MassSolver:
    """It factors E only to solve with it cheaply, or if nothing else can tell. Collective."""

    def __init__(self, E: Operator, definite: bool, stats: Stats, is_cheap: bool, name: str = "E") -> None:
        self.E, self.definite, self.stats, self.name = E, definite, stats, name
        self._solver: Solver | None = None
        self._iterative_vectors = 4 if definite and E.assembled else GMRES_VECTORS
        self._is_cheap = is_cheap
        self._can_factor = E.assembled and E.backend.can_factor
        self._held: list[Resource] = []

    def free(self) -> None:
        while self._held:
            self._held.pop().free()
        self._solver = None

    def test(self, norm: float, iterates: bool = True) -> Regularity:
        """Refuse a singular E. `norm` is about that of one which is matrix-free."""
        E, can_factor, growth, is_definite = self.E, self._can_factor, None, False
        with phase("setup"):
            sizes = np.asarray(abs(E.rows()).sum(axis=1)) if E.assembled else np.full((E.layout.local_size, 1), norm)
            if empty := int(E.layout.group.sum([float(np.sum(sizes == 0))])[0]):
                raise SingularMass.of(self.name, f"{empty} of its rows {'is' if empty == 1 else 'are'} zero")
            probe = sizes * probe_block(E.layout, 1, seed=1)  # row scaling does not count
            if iterates or not can_factor:
                growth, is_definite = self._test_by_iteration(
                    probe, TEST_STEPS if can_factor else BlockKrylov.max_steps
                )
        if growth is None and not can_factor:
            raise InputError(
                f"{self.name} is singular, or too ill-conditioned for an iterative solve: "
                "give it as a sparse matrix, on one rank or on a PETSc with MUMPS"
            )
        if growth is None:  # rounding can hide a zero pivot, but not the growth of a solve
            self._factor()
            self.solve(probe)
            growth = self._size(probe)
        if not growth < SINGULAR_GROWTH:
            self.free()
            raise SingularMass.of(self.name, f"its condition number is at least {growth:.0e}")
        return Regularity(is_definite, iterates=self._solver is None)

    @property
    def vectors(self) -> int:
        """Those that count against the budget. In place of a factorisation they come on top, as it would."""
        return 0 if self._can_factor else self._iterative_vectors

    def solve(self, X: np.ndarray, adjoint: bool = False) -> None:
        """X = E⁻¹ X, in place, or the same with E*."""
        if self._solver is None and self._is_cheap:
            self._factor()
        elif self._solver is None:
            self._solver, self._scratch = self._iteration(TOLERANCE), self.E.layout.allocate(self._iterative_vectors)
            self._held += [self._solver, self._scratch]
        assert self._solver
        with self.E.backend.scope():
            if not (solver := self._solver.adjoint() if adjoint else self._solver):
                MassSolver(self.E.adjoint(self.name), self.definite, self.stats, self._is_cheap, self.name).solve(X)
            elif X.shape[1]:
                with phase("inner_solves"):
                    solver.solve(X.copy(order="F"), X, self._scratch.array)

    def _factor(self) -> None:
        try:
            with phase("factorization"):
                # A sparse copy, since a factorisation may set options on its matrix.
                self._held.append(matrix := self.E.backend.matrix(self.E.layout, self.E.rows()))
                self._solver = self.E.backend.factor(matrix, self.definite)
        except SingularMatrix as failure:
            raise SingularMass.of(self.name, failure.advice) from None
        except Stop as failure:
            raise InputError(f"cannot solve with {self.name}: {failure.advice}") from None
        self._scratch = self.E.layout.allocate(0)
        self._held += [self._solver, self._scratch]
        self.stats.factorizations += 1

    def _iteration(self, tol: float) -> BlockKrylov:
        E = self.E
        jacobi = E.backend.preconditioner(E, "jacobi", self.definite) if E.assembled else None
        return BlockKrylov(E.layout, E.apply, jacobi, self.definite, tol, interruptible=False)

    def _test_by_iteration(self, probe: np.ndarray, steps: int) -> tuple[float | None, bool]:
        """The size of E⁻¹ `probe`, or None if the iteration cannot tell; and whether CG has found it."""
        layout, x = self.E.layout, np.empty_like(probe, order="F")
        with (
            self._iteration(TEST_MARGIN / layout.size**0.5) as solver,
            layout.allocate(self._iterative_vectors) as scratch,
        ):
            solver.max_steps = steps
            try:
                solver.solve(probe, x, scratch.array)
            except Stop:
                return None, False
        # On a singular matrix, rounding can make the iteration's own residual small.
        is_solved = self._size(probe - self.E.times(x)) <= 10 * solver.tol * self._size(probe)
        return self._size(x) if is_solved else None, is_solved and solver.definite

    def _size(self, x: np.ndarray) -> float:
        layout = self.E.layout
        return float(np.sqrt(layout.group.sum(gram([x]))[0, 0].real / layout.size))
