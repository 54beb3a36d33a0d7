"""Inner solvers and preconditioners from PETSc's `KSP` and `PC`, under the option prefix inner_."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..records import Reason, Stop
from .base import Operator, Solver
from .petsc_views import column_pairs, dense_view
from .serial import superlu

PREFIX = "inner_"
#: Only a guard against running forever: twice PETSc's default.
MAX_ITERATIONS = 20_000
#: PETSc's default.
GMRES_RESTART = 30
UNKNOWN_TYPE, OUT_OF_MEMORY = 86, 55  # PETSc's error codes


def parallel_package() -> str | None:
    return next((name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)), None)


def factor(A: Operator, definite: bool) -> Solver:
    """Try the factorisations that this build has, fastest first."""
    real = A.backend.dtype.kind != "c"  # MUMPS's Cholesky has no Hermitian form
    if A.layout.group.size > 1:
        package = parallel_package()
        if package is None:
            raise InputError(
                "a direct solve on several ranks needs a PETSc built with MUMPS or SuperLU_DIST, "
                "and this one has neither: use inner='iterative' (--inner iterative), or one rank"
            )
        attempts = [("cholesky" if definite and real and package == "mumps" else "lu", package)]
    elif PETSc.Sys.hasExternalPackage("suitesparse"):
        attempts = [("cholesky", "cholmod")] * (definite and real) + [("lu", "umfpack")]
    elif definite:
        attempts = [("lu", "petsc")]
    else:
        return superlu(A)  # PETSc's own LU does not pivot
    for kind, package in attempts[:-1]:
        try:
            return Direct(A, kind, package)
        except Stop:
            continue
    return Direct(A, *attempts[-1])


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
            options = PETSc.Options(PREFIX)
            set_here = across_ranks and not options.hasName("sub_pc_type")
            if set_here:
                options["sub_pc_type"] = local_kind
            try:
                self.ksp.setUp()
            finally:
                if set_here:
                    options.delValue("sub_pc_type")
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


class Direct(KspSolver):
    """Factored once. All columns go through one solve."""

    def __init__(self, A: Operator, kind: str, package: str) -> None:
        super().__init__(A)
        self.ksp.setType("preonly")
        self.pc.setType(kind)
        self.pc.setFactorSolverType(package)
        if package == "petsc":
            self.pc.setFactorPivot(zeropivot=np.finfo(float).tiny)  # the default is an absolute 2e-14
        if kind == "cholesky":
            A.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)  # type: ignore[attr-defined]
        self.factors: Any = None
        try:
            if self.backend.inner_option("pc_type") in (None, "lu", "cholesky"):  # any other is not exact
                self.pc.setFromOptions()
            self.pc.setFactorSetUpSolverType()
            self.factors = self.pc.getFactorMatrix()
            if self.pc.getFactorSolverType() == "mumps" and self.factors.getMumpsIcntl(14) <= 35:
                self.factors.setMumpsIcntl(14, 60)  # room for the fill that pivoting adds
            self.ksp.setUp()
            # petsc4py 3.18 shows a failed factorisation only through a solve.
            x, y = self.vectors
            x.set(1)
            self.ksp.solve(x, y)
            failure = "" if self.ksp.getConvergedReason() > 0 and np.isfinite(y.norm()) else "singular"
        except PETSc.Error as error:
            self.layout.group.end_unless_shared(error)
            failure = "too large for the memory" if error.ierr == OUT_OF_MEMORY else "singular or too large"
        if failure:
            self.free()
            raise Stop(Reason.INNER_SOLVE, f"the factorisation ({kind}, {package}) found the matrix {failure}")

    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        with dense_view(self.layout, B) as source, dense_view(self.layout, out) as target:
            self.factors.matSolve(source, target)

    def release(self) -> None:
        if self.factors is not None:
            self.factors.destroy()
        super().release()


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
