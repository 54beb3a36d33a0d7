"""A pencil with no structure to use."""

from __future__ import annotations

from ..backends import Operator
from ..linear_solvers.fill import Fill, estimate_fill
from ..linear_solvers.inner_solver import InnerSolver, Solve
from .pencil import Change, Pencil


class Plain(Pencil):
    is_plain = True

    def solver(self, shift: complex, inner: InnerSolver) -> Solve:
        return inner.on(self.layout, [(1.0, self.A), (shift, self.E)])

    def with_adjoints(self, A: Operator, E: Operator | None) -> Pencil:
        return Plain(A, E)

    def fill(self) -> Fill:
        return estimate_fill(self.A, self.E)

    def changed(self, A: Operator, E: Operator | None, change: Change) -> Pencil:
        """The new matrices are as sparse as ours, and in better units or order, so it solves with them."""
        return Plain(A, E)
