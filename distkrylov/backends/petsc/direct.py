"""Direct solvers through PETSc, which read each package's own account of a failure."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from ...errors import InputError
from ...records import Reason, SingularMatrix, Stop
from ..operator import Operator
from ..serial.solvers import superlu
from ..solver import Solver
from .options import overridden
from .solvers import PREFIX, KspSolver
from .views import dense_view

#: PETSc's error codes: its own allocation failed; a package failed; a zero pivot in LU and in Cholesky.
OUT_OF_MEMORY, PACKAGE_FAILED, ZERO_PIVOTS = 55, 76, (71, 81)
#: MUMPS's INFOG(1), from the section "Error diagnostics" of its guide.
MUMPS_WORKSPACE, MUMPS_MEMORY, MUMPS_SINGULAR = (-8, -9, -11, -12, -14, -15, -17, -20), (-5, -7, -13, -19), (-6, -10)
#: ICNTL(14): the percentage by which pivoting may exceed the predicted fill. Each retry takes four times as much,
#: so that a few reach any need.
ROOM, FIRST_ROOM, MOST_ROOM = "mat_mumps_icntl_14", 60, 70_000
#: From this many entries in its factors UMFPACK is slower than MUMPS, and soon after its 32-bit workspace ends.
LARGE_FOR_UMFPACK = 2e7


class NeedsWorkspace(Stop):
    """MUMPS guessed the fill too low."""


def _has(*names: str) -> str | None:
    return next(filter(PETSc.Sys.hasExternalPackage, names), None)


def parallel_package() -> str | None:
    return _has("mumps", "superlu_dist")


def factor(A: Operator, definite: bool, entries: float) -> Solver:
    """Try the packages that this build has, fastest first, for factors of about so many `entries`."""
    cholesky = definite and A.backend.dtype.kind != "c"  # MUMPS's has no Hermitian form
    package = parallel_package()
    attempts = [("cholesky" if cholesky and package == "mumps" else "lu", package)] if package else []
    if A.layout.group.size > 1:
        if package is None:
            raise InputError(
                "a direct solve on several ranks needs a PETSc built with MUMPS or SuperLU_DIST, "
                "and this one has neither: use inner='iterative' (--inner iterative), or one rank"
            )
    elif package == "mumps" and not A.diagonal().all():
        pass  # on saddle points UMFPACK lost two more digits, and its solves took twice as long
    elif _has("umfpack", "suitesparse"):  # a build lists either the parts or the whole
        attempts.insert(len(attempts) if entries > LARGE_FOR_UMFPACK else 0, ("lu", "umfpack"))
        attempts = [("cholesky", "cholmod")] * bool(cholesky and _has("cholmod", "suitesparse")) + attempts
    elif definite and not package:
        attempts = [("lu", "petsc")]
    elif not package or entries <= LARGE_FOR_UMFPACK:
        return superlu(A)  # PETSc's own LU does not pivot
    for kind, name in attempts[:-1]:
        try:
            return _with_enough_workspace(A, kind, name)
        except SingularMatrix:
            if kind == "lu":  # Cholesky also fails on a matrix that is only indefinite
                raise
        except Stop:
            continue
    return _with_enough_workspace(A, *attempts[-1])


def _with_enough_workspace(A: Operator, kind: str, package: str) -> Solver:
    given = A.backend.inner_option(ROOM) or str(FIRST_ROOM)
    if not given.isdecimal():
        raise InputError(f"-{PREFIX}{ROOM} takes a percentage, as a whole number, not {given!r}")
    room = int(given)
    while True:
        try:
            with overridden(PREFIX, {ROOM: room}):  # MUMPS reads its options last, so they beat any call
                return Direct(A, kind, package)
        except NeedsWorkspace:
            if (room := max(4 * room, FIRST_ROOM)) > MOST_ROOM:
                raise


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
        code, solved = 0, False
        try:
            if self.backend.inner_option("pc_type") in (None, "lu", "cholesky"):  # any other is not exact
                self.pc.setFromOptions()
            self.pc.setFactorSetUpSolverType()
            self.factors, package = self.pc.getFactorMatrix(), self.pc.getFactorSolverType()
            self.ksp.setUp()
            # petsc4py 3.18 shows a failed factorisation only through a solve.
            x, y = self.vectors
            x.set(1)
            self.ksp.solve(x, y)
            solved = self.ksp.getConvergedReason() > 0 and np.isfinite(y.norm(PETSc.NormType.NORM_1))
        except PETSc.Error as error:
            self.layout.group.end_unless_shared(error)
            code = error.ierr
        if not solved:
            status = self.factors.getMumpsInfog(1) if package == "mumps" and self.factors is not None else 0
            self.free()
            raise _failure(f"the factorisation ({kind}, {package})", code, status)

    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        with dense_view(self.layout, B) as source, dense_view(self.layout, out) as target:
            self.factors.matSolve(source, target)

    def release(self) -> None:
        if self.factors is not None:
            self.factors.destroy()
        super().release()


def _failure(what: str, code: int, mumps_status: int) -> Stop:
    """From PETSc's error code and MUMPS's INFOG(1), each 0 if it has nothing to say."""
    remedy = "use more nodes, or pc='multigrid'"
    if mumps_status in MUMPS_WORKSPACE:
        return NeedsWorkspace(
            Reason.INNER_SOLVE, f"{what} ran out of memory for its workspace (INFOG(1) = {mumps_status}): {remedy}"
        )
    if mumps_status in MUMPS_MEMORY or code == OUT_OF_MEMORY:
        return Stop(Reason.INNER_SOLVE, f"{what} ran out of memory: {remedy}")
    if mumps_status in MUMPS_SINGULAR or (mumps_status >= 0 and code in (0, *ZERO_PIVOTS)):
        return SingularMatrix(Reason.INNER_SOLVE, f"{what} found the matrix singular")
    if mumps_status < 0:
        return Stop(Reason.INNER_SOLVE, f"{what} failed with INFOG(1) = {mumps_status}")
    if code == PACKAGE_FAILED:  # SuiteSparse only warns of a zero pivot, so its errors are of size
        return Stop(Reason.INNER_SOLVE, f"{what} ran out of memory or of indices: {remedy}")
    return Stop(Reason.INNER_SOLVE, f"{what} failed with PETSc's error {code}")
