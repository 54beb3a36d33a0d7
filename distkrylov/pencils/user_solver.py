"""A pencil whose shifted solves are the user's own, given as `shifted_solver`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backends import Operator
from ..backends.caller_blocks import BlockForm
from ..backends.serial.solvers import Function
from ..errors import InputError
from ..linear_solvers.fill import Fill
from ..linear_solvers.inner_solver import Effort, InnerSolver, Solve
from ..records import Reason, Stop
from .pencil import Pencil

#: A rough solve leaves less of its block than this, and one with another matrix mostly leaves more.
WRONG = 0.1


@dataclass
class UserSolver:
    make: Callable[[complex], Any]
    form: BlockForm
    #: The kinds of call that have been tested: whether for the adjoint, and whether with a complex shift.
    tested: set[tuple[bool, bool]] = field(default_factory=set)


class UserPencil(Pencil):
    brings_solver = True

    def __init__(self, A: Operator, E: Operator | None, user: UserSolver, is_adjoint: bool) -> None:
        super().__init__(A, E)
        self.user, self.is_adjoint, self.has_entries = user, is_adjoint, False
        self.takes_complex_shifts = user.form.can_be_complex

    def solver(self, shift: complex, inner: InnerSolver) -> Solve:
        shift = complex(shift) if shift.imag else float(shift.real)
        if shift.imag and not self.takes_complex_shifts:
            raise Stop(Reason.INNER_SOLVE, "the blocks of a real PETSc cannot hold a solve with a complex shift")
        solve = inner.using(lambda: self._made(shift.conjugate() if self.is_adjoint else shift))

        def tested_solve(B: np.ndarray, effort: Effort) -> np.ndarray:
            X = solve(B, effort)
            if (kind := (self.is_adjoint, bool(shift.imag))) not in self.user.tested:
                self.user.tested.add(kind)
                self._test(shift, B, X)
            return X

        return tested_solve

    def with_adjoints(self, A: Operator, E: Operator | None) -> Pencil:
        return UserPencil(A, E, self.user, not self.is_adjoint)

    def fill(self) -> Fill:
        raise TypeError("the user's solver has no factors that we know of")

    def _made(self, shift: complex) -> Function:
        if not callable(solve := self.user.make(shift)):
            raise InputError(f"shifted_solver(shift) must return a function of a block, not {type(solve).__name__}")

        def call(B: np.ndarray, trans: str) -> np.ndarray:
            function = solve if trans == "N" else lambda block: solve(block, adjoint=True)
            return self.user.form.through(function, B, bool(shift.imag))

        return Function(self.layout.backend, call, "H" if self.is_adjoint else "N")

    def _test(self, shift: complex, B: np.ndarray, X: np.ndarray) -> None:
        residual = B - self.A.times(X) - shift * (self.E.times(X) if self.E else X)
        left, whole = np.sqrt(self.layout.group.sum([np.linalg.norm(M) ** 2 for M in (residual, B)]))
        if not left <= WRONG * whole:
            call = f"({shift.conjugate():.3g})(B, adjoint=True)" if self.is_adjoint else f"({shift:.3g})(B)"
            raise InputError(
                f"shifted_solver{call} leaves a relative residual of {left / whole:.2g}. It must solve "
                f"(A + shift·E){'*' * self.is_adjoint} X = B, with a plus sign and for complex shifts too"
            )
