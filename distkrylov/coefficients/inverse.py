"""(A + shift · E)⁻¹ by the inner solver that the options ask for."""

from __future__ import annotations

import numpy as np

from ..backends.base import Operator, Resource, Solver
from ..errors import InputError
from ..inner.block_krylov import BlockKrylov
from ..inner.shifted import shifted
from ..runtime.meter import phase
from ..runtime.options import Options
from .side import Side

#: The paper's: inner solves to 1e-8 for a tolerance of 1e-6.
INNER_TOL_RATIO = 0.01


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
    return "direct" if is_assembled(side) and options.pc is None else "iterative"


def is_assembled(side: Side) -> bool:
    return side.A.assembled and (side.E is None or side.E.assembled)


class Inverse(Resource):
    """Solves with one shift. Its layout is doubled if the shift is complex and the back end real."""

    def __init__(self, side: Side, options: Options, shift: complex = 0.0) -> None:
        super().__init__(side.backend)
        self.side = side
        traits, mass = side.traits, side.mass_traits
        definite = traits.hermitian and not shift.imag
        if shift:
            definite &= mass.hermitian and traits.sign * mass.sign * shift.real > 0
        # CG, ICC and Cholesky want the positive sign.
        self._scale = traits.sign if definite else 1.0
        with phase("factorization"):
            self._operator = shifted(side.A, side.E, shift, self._scale)
            self.solver = self._build(self._operator, options, definite)
        self.layout = self._operator.layout

    def _build(self, operator: Operator, options: Options, definite: bool) -> Solver:
        side, backend = self.side, self.backend
        kind, tol = inner_kind(side, options), options.inner_tol or max(INNER_TOL_RATIO * options.tol, 1e-14)
        pc = backend.inner_option("pc_type") or options.pc
        if not operator.assembled and (kind == "direct" or pc not in (None, "none")):
            wish = "a direct inner solve" if kind == "direct" else f"pc={pc!r}"
            raise InputError(f"{wish} needs the entries of {side.name}, which is matrix-free: use inner='iterative'")
        if kind == "direct":
            side.stats.factorizations += 1
            return backend.factor(operator, definite)
        columns_each = operator.layout.size // side.layout.size
        if kind == "ksp":
            return backend.ksp(operator, pc, definite, tol, lambda n: side.count(n, columns_each * n))

        def multiply(X: np.ndarray, out: np.ndarray) -> None:
            side.count(1, columns_each * X.shape[1])
            with phase("products"):
                operator.apply(X, out)

        preconditioner = None if pc is None or pc == "none" else backend.preconditioner(operator, pc, definite)
        return BlockKrylov(operator.layout, multiply, preconditioner, definite, tol)

    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        if B.shape[1]:
            self.side.stats.inner_solves += 1
            with phase("inner_solves"):
                self.solver.solve(B, out, scratch)
                out *= self._scale

    def release(self) -> None:
        if hasattr(self, "solver"):
            self.solver.free()
        self._operator.free()
