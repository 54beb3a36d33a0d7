"""(A + shift · E)⁻¹ by the inner solver that the options ask for, under the side's feedback if it has one."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..backends import Operator, Resource, Solver
from ..errors import InputError
from ..linalg.tall import accumulate
from ..linear_solvers.block_krylov import BlockKrylov
from ..linear_solvers.shifted import shifted
from ..records import Reason, SingularMatrix
from ..runtime.meter import phase
from ..runtime.options import MULTIGRID, Options
from .closed_loop import ClosedLoop
from .multigrid_solver import MultigridSolver
from .recycling import Recycler
from .side import Side

#: The paper's: inner solves to 1e-8 for a tolerance of 1e-6.
INNER_TOL_RATIO = 0.01
#: A few dozen ε: no iteration gets below it.
LEAST_INNER_TOL = 1e-14


def inner_kind(side: Side, options: Options) -> str:
    """direct, iterative (our block solvers) or ksp."""
    backend = side.backend
    if options.inner == "direct":
        return "direct"
    if backend.inner_option("ksp_type") not in (None, "preonly"):
        return "ksp"
    if options.inner:
        return options.inner
    if backend.inner_option("pc_type") not in (None, "lu", "cholesky"):
        return "ksp"
    return "direct" if side.assembled and options.pc is None else "iterative"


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


def _tolerance(options: Options) -> float:
    return options.inner_tol or max(INNER_TOL_RATIO * options.tol, LEAST_INNER_TOL)


class Inverse(Resource):
    """Solves with one shift. Its layout is doubled if the shift is complex and the back end real."""

    solver: Solver

    def __init__(self, side: Side, options: Options, shift: complex = 0.0, of_adjoint: Inverse | None = None) -> None:
        """`of_adjoint` is the inverse of the adjoint matrix, whose factors or preconditioner then serve here too."""
        super().__init__(side.backend)
        self.side, self.shift, self.is_direct = side, shift, inner_kind(side, options) == "direct"
        traits, mass = side.of_A, side.of_E
        definite = traits.hermitian and not shift.imag
        if shift:
            definite &= mass.hermitian and traits.sign * mass.sign * shift.real > 0
        # CG, ICC and Cholesky want the positive sign.
        self._scale = traits.sign if definite else 1.0
        self._operator: Operator | None = None
        #: The version of the feedback K, and the open loop's solution with it.
        self._response = -1, np.zeros((0, 0))
        self.layout = side.layout.doubled() if shift.imag and side.backend.dtype.kind != "c" else side.layout
        with phase("factorization"):
            if of_adjoint and self.is_direct and (solver := of_adjoint.solver.adjoint()):
                self.solver, self._scale = solver, of_adjoint._scale
            elif uses_multigrid(side, options):
                if obstacle := multigrid_obstacle(side):
                    raise InputError(obstacle)
                self._scale = traits.sign
                self.solver = MultigridSolver(side, shift, definite, _tolerance(options))
            else:
                self._operator = shifted(side.A, side.E, shift, self._scale)
                self.solver = self._build(self._operator, options, definite, of_adjoint)

    def _build(self, operator: Operator, options: Options, definite: bool, of_adjoint: Inverse | None) -> Solver:
        side, backend = self.side, self.backend
        kind, tol = inner_kind(side, options), _tolerance(options)
        pc = backend.inner_option("pc_type") or options.pc
        if not operator.assembled and (kind == "direct" or pc not in (None, "none")):
            wish = "a direct inner solve" if kind == "direct" else f"pc={pc!r}"
            raise InputError(f"{wish} needs the entries of {side.name}, which is matrix-free: use inner='iterative'")
        if kind == "direct":
            side.stats.factorizations += 1
            return backend.factor(
                operator, definite, side.fill.entries * (operator.layout.size / side.layout.size) ** 2
            )
        columns_each = operator.layout.size // side.layout.size
        if kind == "ksp":
            return backend.ksp(operator, pc, definite, tol, lambda n: side.count(n, columns_each * n))

        def multiply(X: np.ndarray, out: np.ndarray) -> None:
            side.count(1, columns_each * X.shape[1])
            with phase("products"):
                operator.apply(X, out)

        preconditioner = None
        if pc is not None and pc != "none":
            shared = getattr(of_adjoint and of_adjoint.solver, "preconditioner", None)
            preconditioner = (shared and shared.adjoint()) or backend.preconditioner(operator, pc, definite)
        return BlockKrylov(operator.layout, multiply, preconditioner, definite, tol)

    def aim(self, allowed: np.ndarray | None, recycler: Recycler | None) -> None:
        """Let a multigrid solve start from the recycler's guess, and end at these residual norms of its columns."""
        if isinstance(self.solver, MultigridSolver) and allowed is not None:
            self.solver.allowed, self.solver.recycler = allowed, recycler

    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        if B.shape[1]:
            self.side.stats.inner_solves += 1
            self._solve(B, out, scratch)

    def solve_complex(self, B: np.ndarray, scratch: np.ndarray | None = None) -> np.ndarray:
        """The solution in the side's own layout, as a new array. B may be complex on a real back end too."""
        dtype, doubled = self.backend.dtype, self.layout is not self.side.layout
        if B.dtype.kind == "c" and dtype.kind != "c" and not doubled:
            parts = self.solve_complex(np.hstack([B.real, B.imag]), scratch)
            return parts[:, : B.shape[1]] + 1j * parts[:, B.shape[1] :]
        rhs, out = (np.empty((self.layout.local_size, B.shape[1]), dtype, order="F") for _ in range(2))
        if doubled:
            rhs[::2], rhs[1::2] = B.real, B.imag
        else:
            rhs[:] = B
        self._solve(rhs, out, out[:, :0] if scratch is None else scratch)
        return np.asfortranarray(out[::2] + 1j * out[1::2]) if doubled else out

    def _solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        with phase("inner_solves"):
            self.solver.solve(B, out, scratch)
            out *= self._scale
            if (loop := self.side.loop) and not loop.is_open:
                self._close(loop, out, scratch)

    def _close(self, loop: ClosedLoop, out: np.ndarray, scratch: np.ndarray) -> None:
        """By Sherman, Morrison and Woodbury: V + Z (I - G* Z)⁻¹ G* V, where Z is the open loop's solution with K."""
        doubled = self.layout is not self.side.layout

        def seen(X: np.ndarray) -> np.ndarray:
            return loop.seen(X[::2]) + 1j * loop.seen(X[1::2]) if doubled else loop.seen(X)

        coefficients = open_loop = seen(out)
        for _ in range(2):  # an inexact Z is made for the coefficients that it is expected to get
            expected, Z = coefficients, self._solve_with_feedback(loop, coefficients, scratch)
            coefficients = loop.group.decide(partial(_capacitance_solve, seen(Z), open_loop))
            if np.linalg.norm(coefficients) <= 3 * np.linalg.norm(expected):
                break
        accumulate(out, Z, coefficients.real if doubled else coefficients)
        if doubled:
            out[::2] -= Z[1::2] @ coefficients.imag
            out[1::2] += Z[::2] @ coefficients.imag

    def _solve_with_feedback(self, loop: ClosedLoop, coefficients: np.ndarray, scratch: np.ndarray) -> np.ndarray:
        solver = self.solver
        is_inexact = isinstance(solver, MultigridSolver) and solver.allowed is not None
        if is_inexact or self._response[0] != loop.version:
            K, Z = (np.zeros((self.layout.local_size, loop.K.shape[1]), loop.K.dtype, order="F") for _ in range(2))
            K[:: 1 + (self.layout is not self.side.layout)] = loop.K
            if isinstance(solver, MultigridSolver) and is_inexact:
                solver.solve_for_term(K, Z, scratch, coefficients)
            else:
                solver.solve(K, Z, scratch)
            self._response = loop.version, self._scale * Z
        return self._response[1]

    def release(self) -> None:
        if hasattr(self, "solver"):
            self.solver.free()
        if self._operator:
            self._operator.free()


def _capacitance_solve(seen: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(np.eye(len(seen)) - seen, rhs)
    except np.linalg.LinAlgError:
        raise SingularMatrix(Reason.INNER_SOLVE, "the closed loop is singular") from None
