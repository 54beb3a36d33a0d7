"""The linear solver at the bottom of a shifted solve: a factorisation, block CG or GMRES, or PETSc's `KSP`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from ..backends import Backend, Layout, Operator, Resource, Solver
from ..errors import InputError
from ..runtime.meter import phase
from .block_krylov import BlockKrylov
from .complex_form import complex_scratch, real_matrix, real_view

#: A sum of matrices with their weights. None is the identity.
Terms = Sequence[tuple[complex, Operator | None]]


@dataclass(frozen=True)
class Effort:
    """What one solve may spend."""

    #: Columns that the caller can spare.
    scratch: np.ndarray
    #: Only with multigrid: the residual that each column may keep, in place of the relative tolerance.
    allowed: np.ndarray | None = None
    #: And a first guess: it fills its first argument for the block in its second, or returns False.
    guess: Callable[[np.ndarray, np.ndarray | None], bool] | None = None
    #: Whether the block is the one that `guess` knows already.
    is_known: bool = False


#: Returns the solution as a new array. The block is column-major, and complex if the matrix is. Collective.
Solve = Callable[[np.ndarray, Effort], np.ndarray]


@dataclass(frozen=True)
class Recipe:
    """How to solve with a matrix."""

    #: direct, iterative or ksp.
    kind: str
    pc: str | None
    tol: float
    #: The matrix times `sign` is what the solver gets, since CG, ICC and Cholesky want a positive `definite` one.
    definite: bool
    sign: float
    #: The likely entries of a factorisation.
    entries: float
    #: Takes the calls and the columns of products.
    count: Callable[[int, int], None]
    #: Makes a solver that needs no matrix of its own, such as multigrid.
    ready_made: Callable[[], Solver] | None = None


class InnerSolver(Resource):
    """A pencil sets it up once, `on` a matrix or `using` a solver of its own. Collective."""

    solver: Solver

    def __init__(self, backend: Backend, recipe: Recipe, of_adjoint: InnerSolver | None = None) -> None:
        """`of_adjoint` is that of the adjoint matrix, whose factors or preconditioner then serve here too."""
        super().__init__(backend)
        self.recipe, self._of_adjoint = recipe, of_adjoint
        self.is_factored = self._is_real_form = False
        self._operator: Operator | None = None

    def release(self) -> None:
        for resource in (getattr(self, "solver", None), self._operator):
            if resource:
                resource.free()

    def on(self, layout: Layout, terms: Terms) -> Solve:
        """Solve with this sum."""
        signed = [(self.recipe.sign * (weight if weight.imag else weight.real), M) for weight, M in terms if weight]
        return self.using(self.recipe.ready_made or partial(self._build, layout, signed))

    def using(self, make: Callable[[], Solver]) -> Solve:
        other = self._of_adjoint
        if other and self.recipe.kind == "direct" and (solver := other.solver.adjoint()):
            self.solver, self.recipe, self._is_real_form = solver, other.recipe, other._is_real_form
        else:
            self.solver = make()
        return self._solve

    def _solve(self, B: np.ndarray, effort: Effort) -> np.ndarray:
        solver, out = self.solver, np.empty_like(B, order="F")
        scratch = effort.scratch if B.dtype == effort.scratch.dtype else complex_scratch(effort.scratch)
        if self._is_real_form:
            solver.solve(real_view(B), real_view(out), real_view(scratch))
        elif not isinstance(solver, BlockKrylov):
            solver.solve(B, out, scratch)
        elif effort.guess and effort.guess(out, None if effort.is_known else B):
            out *= self.recipe.sign
            solver.improve(B, out, scratch, effort.allowed)
        else:
            solver.solve(B, out, scratch, effort.allowed)
        out *= self.recipe.sign
        return out

    def _build(self, layout: Layout, terms: Terms) -> Solver:
        backend, recipe = self.backend, self.recipe
        parts = 2 if any(weight.imag for weight, _ in terms) and backend.dtype.kind != "c" else 1
        if not all(M.assembled for _, M in terms if M):
            if recipe.kind != "iterative" or recipe.pc not in (None, "none"):
                wish = f"pc={recipe.pc!r}" if recipe.kind == "iterative" else f"inner={recipe.kind!r}"
                raise InputError(
                    f"{wish} needs the entries of a coefficient that is matrix-free: use inner='iterative' with no "
                    "pc, or bring a shifted_solver"
                )
            return self._block_krylov(layout, partial(_multiply, terms), parts, None)

        rows = reduce(add, (weight * (M.rows() if M else layout.diagonal()) for weight, M in terms))
        self.is_factored = recipe.kind == "direct"
        if parts == 2 and self.is_factored and (solver := backend.factor_complex(rows, recipe.entries)):
            return solver
        if parts == 2:
            layout, rows, self._is_real_form = layout.doubled(), real_matrix(rows), True
        self._operator = operator = backend.matrix(layout, rows)
        del rows
        if self.is_factored:
            return backend.factor(operator, recipe.definite, parts**2 * recipe.entries)
        if recipe.kind == "ksp":
            return backend.ksp(operator, recipe.pc, recipe.definite, recipe.tol, lambda n: recipe.count(n, parts * n))
        preconditioner = None
        if recipe.pc is not None and recipe.pc != "none":
            shared = getattr(self._of_adjoint and self._of_adjoint.solver, "preconditioner", None)
            preconditioner = (shared and shared.adjoint()) or backend.preconditioner(
                operator, recipe.pc, recipe.definite
            )
        return self._block_krylov(layout, operator.apply, parts, preconditioner)

    def _block_krylov(self, layout: Layout, apply: Callable, parts: int, preconditioner: Solver | None) -> Solver:
        recipe = self.recipe

        def multiply(X: np.ndarray, out: np.ndarray) -> None:
            recipe.count(1, parts * X.shape[1])
            with phase("products"):
                apply(X, out)

        return BlockKrylov(layout, multiply, preconditioner, recipe.definite, recipe.tol)


def _multiply(terms: Terms, X: np.ndarray, out: np.ndarray) -> None:
    out[:] = sum(weight * (M.times(X) if M else X) for weight, M in terms)
