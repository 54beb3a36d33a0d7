"""Solves with one combination of M, D and K, and the choice between a factorisation and multigrid."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from ..backends import Resource, Solver
from ..backends.level import NearNull
from ..errors import InputError
from ..linalg.tall import gram, whitening
from ..linear_solvers.fill import BYTES_PER_ENTRY
from ..linear_solvers.inner_solver import Effort, InnerSolver, Recipe, Solve
from ..linear_solvers.multigrid import Hierarchy
from ..linear_solvers.multigrid_solver import WIDEST, multigrid_solver
from ..linear_solvers.slices import sliced
from ..methods.auto import LONG_SILENCE
from ..records import Stats
from ..runtime.machine import in_units, memory_share
from ..runtime.meter import phase
from ..runtime.options import MULTIGRID, Options
from ..state.journal import Journal
from ..systems.shaping import SCRATCH
from .model import Model
from .space import weighted

#: A solve only proposes a direction, and the next residual has what it left. On solids, tighter ones took longer.
ROUGH_TOL = 5e-3
EXACT = (None, "lu", "cholesky")
#: The seconds for each entry of K that multigrid takes over a whole reduction, and the columns that it solves for.
#: The first is from `--problem structure` with 52,920 rows on one core.
MULTIGRID_SECONDS, COLUMNS = 8e-6, 40


def chosen(model: Model, options: Options, journal: Journal) -> Options:
    """With the inner solver filled in: a factorisation, unless multigrid is faster or the factors do not fit."""
    backend, fill = model.layout.backend, model.fill
    if options.inner or options.pc or not model.assembled:
        return replace(options, inner=options.inner or "iterative")
    if backend.inner_option("ksp_type") not in (None, "preonly") or backend.inner_option("pc_type") not in EXACT:
        return replace(options, inner="ksp")
    needed, free = (
        BYTES_PER_ENTRY * fill.entries,
        sum(backend.group.allgather(memory_share(backend.group.ranks_on_node))),
    )
    fits, factors = backend.can_factor and needed < free / 2, f"factors of about {in_units(needed)}"
    is_slower = fill.factor_seconds + COLUMNS * fill.solve_seconds > MULTIGRID_SECONDS * fill.matrix_entries
    # Without its rigid modes, multigrid may take ten times the steps on a solid. Small work is best left exact.
    is_worth_it = is_slower and model.rigid_modes is not None and fill.factor_seconds > LONG_SILENCE
    if multigrid_obstacle(model) or (fits and not is_worth_it):
        journal.note(f"projection: on solves with K, from {factors}")
        return replace(options, inner="direct")
    journal.note(
        f"projection: on solves with K by multigrid, since {factors} would {'be slower' if fits else 'not fit'}"
    )
    if model.rigid_modes is None:
        journal.note("multigrid is far faster on a solid if it knows the rigid modes: give the coordinates")
    return replace(options, inner="iterative", pc=MULTIGRID)


class Point(Resource):
    """Solves with one combination of M, D and K, and with its transpose. Collective.

    Unless it `is_rough`, the solutions are results and no mere directions, and only those for B are wanted.
    """

    def __init__(
        self, model: Model, weights: dict[str, complex], options: Options, stats: Stats, is_rough: bool = True
    ) -> None:
        super().__init__(backend := model.layout.backend)
        self.model, self._stats, self._owned, self._solves = model, stats, list[Resource](), list[Solve]()
        self.is_real, symmetric = not np.imag([*weights.values()]).any(), model.is_symmetric("".join(weights))
        definite = self.is_real and symmetric and model.is_real and model.multipliers is None
        kind, tol = options.inner or "direct", options.inner_tol or ROUGH_TOL
        self._room = 0 if kind != "iterative" else 3 if options.pc == MULTIGRID else SCRATCH  # or it may be GMRES
        with phase("factorization"):
            own: Solver | None = self._multigrid(definite, tol) if options.pc == MULTIGRID else None
            if kind == "direct" and definite and is_rough and backend.name == "serial":
                own = sliced(backend, reduce(add, (w * X.rows() for w, X in model.terms(weights) if X)), model.fill)
            pc, inner = backend.inner_option("pc_type") or options.pc, None
            recipe = Recipe(
                kind, pc, tol, definite, 1.0, model.fill.entries, self._count, (lambda: own) if own else None
            )
            for transposed in (False, True)[: 1 + (is_rough and not symmetric)]:
                self._owned.append(inner := InnerSolver(backend, recipe, inner))
                terms = model.terms({name: np.conj(w) if transposed else w for name, w in weights.items()}, transposed)
                self._solves.append(inner.on(model.layout, terms))
        stats.factorizations += kind == "direct"

    def release(self) -> None:
        self._solves.clear()
        while self._owned:
            self._owned.pop().free()

    def directions(self, forces: np.ndarray, transposed: bool) -> np.ndarray:
        """Real columns that span the solution."""
        X = self.solve(forces, transposed)
        if self.model.multipliers is not None:
            X[self.model.multipliers] = 0  # no force does work on them
        return X.real if self.is_real else np.hstack([X.real, X.imag])

    def constrained(self, X: np.ndarray) -> np.ndarray:
        """The nearest shapes that keep the constraints of the multipliers. This must be the point of K + σ M."""
        forces = weighted(self.model.terms({"K": 1.0, "M": self.model.shift}), X)
        forces[self.model.multipliers] = 0
        return self.directions(forces, False)

    def solve(self, forces: np.ndarray, transposed: bool) -> np.ndarray:
        dtype, is_adjoint = self.backend.dtype if self.is_real else complex, transposed and len(self._solves) == 2
        width = self._room * max(2, min(forces.shape[1], WIDEST))
        effort = Effort(np.empty((len(forces), width), self.backend.dtype, order="F"))
        if not forces.shape[1]:
            return forces
        self._stats.inner_solves += forces.shape[1]
        with phase("inner_solves"):
            return self._solves[is_adjoint](np.asfortranarray(forces.conj() if is_adjoint else forces, dtype), effort)

    def _count(self, calls: int, columns: int) -> None:
        self._stats.a_calls += calls
        self._stats.a_matvecs += columns

    def _multigrid(self, definite: bool, tol: float) -> Solver:
        model = self.model
        if obstacle := multigrid_obstacle(model):
            raise InputError(obstacle)
        with phase("hierarchy"):
            levels = self.backend.levels(model.K, model.M, None, 1.0, _near_null(model))
            self._owned.append(hierarchy := Hierarchy(levels, 1.0, [0.0] * len(levels)))
        solver = multigrid_solver(hierarchy, model.M, model.shift, definite, tol, self._count)
        solver.slowest_rate = 1.0  # on a slender part the residual stalls for a while, and there is no other way
        return solver


def _near_null(model: Model) -> NearNull | None:
    """The first rigid mode is a translation, so it shows how the rows form nodes."""
    if (modes := model.rigid_modes) is None:
        return None
    layout, modes = model.layout, np.asfortranarray(modes.real)
    rows, sizes = np.arange(layout.start, layout.stop), (2, 3, 6)
    misfits = layout.group.sum([float(np.any((modes[:, 0] != 0) != (rows % size == 0))) for size in sizes])
    fitting = [
        size
        for size, misfit in zip(sizes, misfits, strict=True)
        if not (misfit or np.any(np.mod(layout.offsets, size)))
    ]
    for _ in range(2):  # a body far from the origin has rotations that are nearly translations
        modes = np.asfortranarray(modes @ layout.group.reduce(gram([modes]), whitening))
    return NearNull(modes, max(fitting, default=1))


def multigrid_obstacle(model: Model) -> str | None:
    if model.multipliers is not None or not (model.is_symmetric("MK") and model.assembled and model.is_real):
        return (
            "multigrid needs the entries of a real symmetric M and K, and no Lagrange multipliers: use inner='direct'"
        )
    return model.layout.backend.multigrid_obstacle
