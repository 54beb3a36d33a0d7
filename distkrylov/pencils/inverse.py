"""Solves of one side with one shift: its pencil, on the inner solver that the options ask for."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from ..backends import Resource
from ..errors import InputError
from ..linear_solvers.fill import BYTES_PER_ENTRY
from ..linear_solvers.inner_solver import Effort, InnerSolver, Recipe
from ..linear_solvers.multigrid_solver import multigrid_solver
from ..records import Stop
from ..runtime.meter import phase
from ..runtime.options import MULTIGRID, Options
from .closed_loop import ClosedLoop
from .feedback import Feedback
from .shelf import Shelf
from .side import Side

#: The paper's: inner solves to 1e-8 for a tolerance of 1e-6.
INNER_TOL_RATIO = 0.01
#: A few dozen ε: no iteration gets below it.
LEAST_INNER_TOL = 1e-14
#: Kept factorisations may take this share of the free memory. So many serve any real spectrum in double precision.
KEPT_SHARE, MOST_KEPT = 0.25, 32


def inner_kind(side: Side, options: Options) -> str:
    """direct (which the user's own solver counts as), iterative (our block solvers) or ksp."""
    backend = side.backend
    if options.inner == "direct" or side.pencil.brings_solver:
        return "direct"
    if backend.inner_option("ksp_type") not in (None, "preonly"):
        return "ksp"
    if options.inner:
        return options.inner
    if backend.inner_option("pc_type") not in (None, "lu", "cholesky"):
        return "ksp"
    return "direct" if side.pencil.has_entries and options.pc is None else "iterative"


def uses_multigrid(side: Side, options: Options) -> bool:
    return options.pc == MULTIGRID and inner_kind(side, options) == "iterative"


def suits_multigrid(side: Side) -> bool:
    return side.assembled and side.of_A.signed_diagonal and side.of_E.signed_diagonal


def multigrid_obstacle(side: Side) -> str | None:
    if not side.assembled:
        return f"multigrid needs the entries of {side.name}, which is matrix-free: use inner='iterative'"
    if not suits_multigrid(side):
        return f"multigrid needs diagonals of one sign in {side.name} and E, which a second-order form lacks"
    return side.backend.multigrid_obstacle


class Inverse(Resource):
    """(A + shift · E)⁻¹, under the side's feedback if it has one. Collective."""

    def __init__(self, side: Side, options: Options, shift: complex = 0.0, of_adjoint: Inverse | None = None) -> None:
        """`of_adjoint` is the inverse of the adjoint matrix, whose factors or preconditioner then serve here too."""
        pencil, sparse, loop = side.closed, side.sparse or side, None
        # Where the open loop may be nearly singular, multigrid does better on the closed one than by Woodbury.
        is_slow = uses_multigrid(side, options) and abs(shift.real) < 2 * sparse.growth
        if is_slow and isinstance(pencil, ClosedLoop) and not pencil.is_cayley:
            loop, pencil = pencil.loop, pencil.base
        recipe, self._takes_guesses = (
            _recipe(sparse, options, shift, sparse.lasting if is_slow else None, loop),
            not loop,
        )
        super().__init__(side.backend)
        self.side, self.shift, self.is_direct = side, shift, recipe.kind == "direct"
        self._dtype = np.dtype(complex) if shift.imag else side.backend.dtype
        #: The back end's columns that one of the solution's takes.
        self.parts = self._dtype.itemsize // side.backend.dtype.itemsize
        self._inner: InnerSolver = InnerSolver(side.backend, recipe, of_adjoint._inner if of_adjoint else None)
        with phase("factorization"):
            try:
                self._solve = pencil.solver(shift, self._inner)
            except Stop:
                self.free()
                raise
            finally:
                side.stats.factorizations += self._inner.is_factored
        self.solver = self._inner.solver

    @classmethod
    def kept_or_new(
        cls, side: Side, options: Options, shift: complex = 0.0, of_adjoint: Inverse | None = None
    ) -> Inverse:
        kept = side.shelf and side.shelf.take(shift)
        return kept if isinstance(kept, Inverse) else cls(side, options, shift, of_adjoint)

    def put_away(self) -> None:
        """Keep a factorisation if the side has a shelf, and free anything else."""
        if self.side.shelf and self.is_direct:
            self.side.shelf.put(self.shift, self)
        else:
            self.free()

    def release(self) -> None:
        self._inner.free()

    def solve(self, B: np.ndarray, effort: Effort | None = None) -> np.ndarray:
        """The solution as a new array. B may be complex on a real back end too."""
        if B.dtype.kind == "c" and self._dtype.kind != "c":
            real, imaginary = np.hsplit(self.solve(np.hstack([B.real, B.imag]), effort), 2)
            return real + 1j * imaginary
        with phase("inner_solves"):
            effort = effort or Effort(np.empty((len(B), 0), self.backend.dtype))
            return self._solve(
                np.asfortranarray(B, self._dtype), effort if self._takes_guesses else replace(effort, guess=None)
            )


@contextmanager
def keeping_solvers(side: Side, free_bytes: int) -> Iterator[None]:
    """For work that comes back to the same shifts. Each rank has so many bytes free. Collective."""
    each = 2 * BYTES_PER_ENTRY * side.fill.entries / side.group.size if side.pencil.has_entries else 0.0
    with Shelf(side.backend, int(min(MOST_KEPT, KEPT_SHARE * free_bytes / max(each, 1.0)))) as side.shelf:
        try:
            yield
        finally:
            side.shelf = None
    side.drop_hierarchy()


def _recipe(side: Side, options: Options, shift: complex, modes: np.ndarray | None, loop: Feedback | None) -> Recipe:
    A, E, kind = side.of_A, side.of_E, inner_kind(side, options)
    definite = side.pencil.is_plain and A.hermitian and not shift.imag
    if shift:
        definite &= E.hermitian and A.sign * E.sign * shift.real > 0
    tol, multigrid = options.inner_tol or max(INNER_TOL_RATIO * options.tol, LEAST_INNER_TOL), None
    if uses_multigrid(side, options):
        if obstacle := multigrid_obstacle(side):
            raise InputError(obstacle)
        multigrid = partial(
            multigrid_solver,
            side.hierarchy,
            side.E,
            shift,
            definite,
            tol,
            side.count,
            modes,
            loop.subtract if loop else None,
        )
    entries = side.fill.entries if kind == "direct" and side.pencil.has_entries else 0.0
    pc, sign = side.backend.inner_option("pc_type") or options.pc, A.sign if definite or multigrid else 1.0
    return Recipe(kind, pc, tol, definite, sign, entries, side.count, multigrid)
