"""What a method may ask of A + s E, whatever its structure: products with A and E, and solves for any shift s."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..backends import Operator
from ..linear_solvers.fill import Fill
from ..linear_solvers.inner_solver import Effort, InnerSolver, Solve
from ..linear_solvers.mass import Regularity
from .reordering import Reordering

#: A number, or one for each of this rank's rows, that depends on the shift as a function with real coefficients.
Weights = Callable[[complex], np.ndarray | complex]


@dataclass(frozen=True)
class Change:
    """A new pencil at the shift s is diag(rows(s)) (A + shift(s) E) diag(columns(s)), or the old one in an `order`."""

    rows: Weights = lambda _: 1.0
    columns: Weights = lambda _: 1.0
    shift: Callable[[complex], complex] | None = None
    order: Reordering | None = None


class Pencil(ABC):
    """`A` and `E` give the products, and an E of None is the identity. Everything is collective."""

    #: Whether it solves with its own A + s E as one matrix.
    is_plain = False
    #: Whether the caller has brought its solver, and whether that can take complex shifts.
    brings_solver, takes_complex_shifts = False, True
    #: None until E has been shown to be regular.
    regularity: Regularity | None = None

    def __init__(self, A: Operator, E: Operator | None) -> None:
        self.A, self.E, self.layout = A, E, A.layout
        self.assembled = A.assembled and (E is None or E.assembled)
        #: Whether the matrix that its solves come down to has entries, and so can be factored.
        self.has_entries = self.assembled

    @abstractmethod
    def solver(self, shift: complex, inner: InnerSolver) -> Solve:
        """For A + shift · E. It sets `inner` up on the linear system that is left once its structure is used."""

    @abstractmethod
    def with_adjoints(self, A: Operator, E: Operator | None) -> Pencil:
        """The adjoint pencil, for these adjoints of our A and E. The two can share each factorisation."""

    @abstractmethod
    def fill(self) -> Fill:
        """The likely cost of a factorisation, if it `has_entries`."""

    def changed(self, A: Operator, E: Operator | None, change: Change) -> Pencil:
        """The pencil of these A and E, which the `change` has made of ours."""
        return Changed(A, E, self, change)

    def adjoint(self, name: str = "A") -> Pencil:
        return self._as_tested(self.with_adjoints(self.A.adjoint(name), self.E and self.E.adjoint("E")))

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> Pencil:
        A, E = self.A.scaled(rows, columns), self.E and self.E.scaled(rows, columns)
        return self._as_tested(self.changed(A, E, Change(lambda _: rows, lambda _: columns)))

    def reordered(self, order: Reordering) -> Pencil:
        A, E = order.operator(self.A), self.E and order.operator(self.E)
        return self._as_tested(self.changed(A, E, Change(order=order)))

    def _as_tested(self, other: Pencil) -> Pencil:
        other.regularity = self.regularity
        return other


class Wrapping(Pencil, ABC):
    """One whose solves go through another's."""

    def __init__(self, A: Operator, E: Operator | None, base: Pencil) -> None:
        super().__init__(A, E)
        self.base, self.has_entries = base, base.has_entries
        self.brings_solver, self.takes_complex_shifts = base.brings_solver, base.takes_complex_shifts

    def fill(self) -> Fill:
        return self.base.fill()


class Changed(Wrapping):
    def __init__(self, A: Operator, E: Operator | None, base: Pencil, change: Change) -> None:
        super().__init__(A, E, base)
        self.change = change

    def solver(self, shift: complex, inner: InnerSolver) -> Solve:
        change, order, shift = self.change, self.change.order, shift if shift.imag else shift.real
        solve = self.base.solver(change.shift(shift) if change.shift else shift, inner)
        rows, columns = (np.reshape(weights(shift), (-1, 1)) for weights in (change.rows, change.columns))

        def changed_solve(B: np.ndarray, effort: Effort) -> np.ndarray:
            B = np.asfortranarray(B / rows)
            X = np.asfortranarray(solve(order.undo(B) if order else B, effort) / columns)
            return order.block(X) if order else X

        return changed_solve

    def with_adjoints(self, A: Operator, E: Operator | None) -> Pencil:
        change = replace(self.change, rows=self.change.columns, columns=self.change.rows)
        return Changed(A, E, self.base.adjoint(), change)
