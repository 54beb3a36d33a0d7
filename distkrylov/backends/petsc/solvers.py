"""Inner solvers and preconditioners from PETSc's `KSP` and `PC`, under the option prefix inner_."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ...errors import InputError
from ...records import Reason, Stop
from ..operator import Operator
from ..solver import Solver
from .options import overridden
from .views import column_pairs

PREFIX = "inner_"
#: Only a guard against running forever: twice PETSc's default.
MAX_ITERATIONS = 20_000
#: PETSc's default.
GMRES_RESTART = 30
UNKNOWN_TYPE = 86  # PETSc's error code


class KspSolver(Solver):
    def __init__(self, A: Operator) -> None:
        super().__init__(A.backend)
        self.layout = A.layout
        mat = A.mat  # type: ignore[attr-defined]
        self.ksp = PETSc.KSP().create(mat.getComm())
        self.ksp.setOptionsPrefix(PREFIX)
        self.ksp.setOperators(mat)
        self.pc = self.ksp.getPC()
        self.vectors = mat.createVecs()

    def release(self) -> None:
        for item in (*self.vectors, self.pc, self.ksp):
            item.destroy()

    def adjoint(self) -> Solver | None:
        x, y = self.vectors
        x.set(1)
        try:
            self.ksp.solveTranspose(x, y)
        except PETSc.Error as error:  # SuperLU_DIST and some preconditioners have no transposed solve
            self.layout.group.end_unless_shared(error)
            return None
        return _Adjoint(self)

    def set_up(self, kind: str, definite: bool) -> None:
        """Choose the preconditioner. Across ranks, ILU and ICC go inside block Jacobi."""
        incomplete = kind in ("ilu", "icc")
        local_kind = "icc" if definite and self.backend.dtype.kind != "c" else "ilu"
        across_ranks = incomplete and self.layout.group.size > 1
        try:
            self.pc.setType("bjacobi" if across_ranks else local_kind if incomplete else kind)
            self.ksp.setFromOptions()
            is_ours = across_ranks and not self.backend.inner_option("sub_pc_type")
            with overridden(PREFIX, {"sub_pc_type": local_kind} if is_ours else {}):
                self.ksp.setUp()
        except PETSc.Error as error:
            self.layout.group.end_unless_shared(error)
            self.free()
            cause = "does not have it" if error.ierr == UNKNOWN_TYPE else f"gave error {error.ierr}"
            raise InputError(f"cannot set up the inner solver (pc={kind!r}): this PETSc {cause}") from None


class _Adjoint(Solver):
    """PETSc's transposed solve, between two conjugations."""

    def __init__(self, original: KspSolver) -> None:
        super().__init__(original.backend)
        self._original = original

    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        for b, x in column_pairs(self._original.vectors, np.asfortranarray(B.conj()), out):
            self._original.ksp.solveTranspose(b, x)
        np.conjugate(out, out=out)


class Preconditioner(KspSolver):
    def __init__(self, A: Operator, kind: str, definite: bool) -> None:
        super().__init__(A)
        self.ksp.setType("preonly")
        self.set_up(kind, definite)

    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        for b, x in column_pairs(self.vectors, B, out):
            self.ksp.solve(b, x)


class Iterative(KspSolver):
    """Any `KSP`, one column at a time."""

    def __init__(self, A: Operator, kind: str | None, definite: bool, tol: float, count: Callable) -> None:
        super().__init__(A)
        self._count = count
        self.ksp.setType(self.backend.inner_option("ksp_type") or ("cg" if definite else "gmres"))
        if self.ksp.getType() in ("cg", "gmres", "bcgs"):
            self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)  # the tolerance is on the true residual
        self.ksp.setTolerances(rtol=tol, atol=0.0, max_it=MAX_ITERATIONS)
        self.set_up(kind or ("ilu" if A.assembled else "none"), definite)
        method = self.ksp.getType()
        restart = int(self.backend.inner_option("ksp_gmres_restart") or GMRES_RESTART)
        if method in ("fgmres", "gcr"):
            self.own_vectors = 2 * restart + 5
        else:
            self.own_vectors = restart + 5 if "gmres" in method else 4 if method == "cg" else 10
        self._products_per_step = 2 if "bcgs" in method or method in ("cgs", "tfqmr", "bicg") else 1

    def adjoint(self) -> None:
        """Many of PETSc's Krylov methods have no transposed form that keeps to the true residual."""

    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        for b, x in column_pairs(self.vectors, B, out):
            self.ksp.solve(b, x)
            products = self._products_per_step * self.ksp.getIterationNumber()
            self._count(products)
            if (code := self.ksp.getConvergedReason()) < 0:
                break
        else:
            return
        names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        raise Stop(
            Reason.INNER_SOLVE,
            f"the inner {self.ksp.getType()} ended with {names.get(code, code)}: try another preconditioner",
        )
