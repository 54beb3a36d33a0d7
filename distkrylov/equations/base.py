"""What a kind of equation must say about itself. The loops, the certificate and the store know only this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import scipy.linalg as la

from ..backends import Backend, Layout, Operator
from ..linalg.compress import LowRank
from ..linalg.symmetry import Form
from ..pencils.feedback import Feedback
from ..pencils.pencil import Pencil
from ..pencils.reordering import Reordering
from ..pencils.scaling import Scaling
from ..pencils.side import Side
from .projection import Projection, Subspace
from .terms import Term

#: A part of the right-hand side below this is rounding: a few hundred ε, as in a vector from which its mean was taken.
UNDRIVEN = 1e-13


@dataclass
class Equation(ABC):
    """An equation in X = L Σ R*, with a side for each of L and R, or one side if X is Hermitian.

    Each side has a pencil, and this rank's rows of its factor of the right-hand side,
    which is factors[0] core factors[-1]*. The right side holds the adjoints of the coefficients that stand right of X.
    """

    #: As results and checkpoints record it.
    name: ClassVar[str]
    hermitian: ClassVar[bool]
    #: What the user is told if the equation has no unique solution.
    singular_advice: ClassVar[str]
    #: Whether A is a step in time, and not a rate.
    discrete: ClassVar[bool] = False

    pencils: list[Pencil]
    factors: list[np.ndarray]
    core: np.ndarray
    #: Only of a linear equation in continuous time. The methods leave them out, and the driver brings them in.
    terms: Sequence[Term] = field(default=(), kw_only=True)
    #: If its rows are not in the caller's order: that equation, and each side's way from it.
    unordered: Equation | None = field(default=None, kw_only=True)
    orders: Sequence[Reordering | None] = field(default=(), kw_only=True)

    @property
    def operators(self) -> list[Operator]:
        return [pencil.A for pencil in self.pencils]

    @property
    def masses(self) -> list[Operator | None]:
        return [pencil.E for pencil in self.pencils]

    @property
    def backend(self) -> Backend:
        return self.operators[0].backend

    @property
    def layouts(self) -> list[Layout]:
        return [operator.layout for operator in self.operators]

    def parts(self) -> dict[str, Operator]:
        """The coefficients by name, by which a checkpoint knows its equation."""
        named = [*zip("AB", self.operators, strict=False), *zip("EF", self.masses, strict=False)]
        named += [pair for term in self.terms for pair in zip(term.names, term.operators, strict=True)]
        return {name: operator for name, operator in named if operator is not None}

    def blocks(self) -> dict[str, np.ndarray]:
        """The same for this rank's rows of any tall data beside the right-hand side."""
        return {}

    def continuous(self) -> Equation:
        """One in continuous time with the same solution and the same residual, for shifted solves. Collective."""
        return self

    def loop(self) -> Feedback | None:
        """A new open loop, if the equation has a feedback. Collective."""
        return None

    def feedback(self, factor: np.ndarray, core: np.ndarray) -> np.ndarray | None:
        """This rank's rows of the adjoint of that feedback, for a solution. Collective."""
        return None

    def with_gain_pattern(self, pattern: np.ndarray) -> Equation:
        """The same, whose feedback has exact zeros where this rank's rows of the `pattern` have."""
        return self

    @property
    def constant(self) -> np.ndarray:
        """The core of the term that residuals are relative to."""
        return self.core

    def divided(self, scale: float) -> Equation:
        """The equation that X / scale solves."""
        return replace(self, core=self.core / scale)

    def scaled(self, scalings: Sequence[Scaling]) -> Equation:
        """The same equation in other units. Collective."""
        return replace(
            self,
            pencils=[pencil.scaled(s.rows, s.columns) for pencil, s in zip(self.pencils, scalings, strict=True)],
            factors=[np.asfortranarray(s.rows[:, None] * F) for s, F in zip(scalings, self.factors, strict=True)],
            terms=self._changed_terms(lambda side, M: M.scaled(scalings[side].rows, scalings[side].columns)),
        )

    def reordered(self, orders: Sequence[Reordering | None]) -> Equation:
        """The same equation with its rows in other orders. A kind with more tall data moves that too. Collective."""
        if not any(orders) or not all(M.is_sparse for term in self.terms for M in term.operators):
            return self
        return replace(
            self,
            pencils=[P.reordered(order) if order else P for order, P in zip(orders, self.pencils, strict=True)],
            factors=[order.block(F) if order else F for order, F in zip(orders, self.factors, strict=True)],
            terms=self._changed_terms(lambda side, M: order.operator(M) if (order := orders[side]) else M),
            unordered=self,
            orders=orders,
        )

    def _changed_terms(self, change: Callable[[int, Operator], Operator]) -> list[Term]:
        return [Term(term.names, [change(*pair) for pair in enumerate(term.operators)]) for term in self.terms]

    def restore_order(self, factors: Sequence[np.ndarray]) -> None:
        """Put a block of each side in the caller's order, in place. Collective."""
        for order, factor in zip(self.orders, factors, strict=False):
            if order:
                order.undo(factor)

    def linearize(self, sides: Sequence[Side], solution: LowRank) -> None:  # noqa: B027
        """Before each cycle, a nonlinear kind gives the sides the operators of its next correction. Collective."""

    def whole_residual_core(self, factors: Sequence[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        """As `residual_core`, for the factor [A L, E L, C] and then each term's product with L."""
        coupling = self.residual_core(factors)

        def core(values: np.ndarray) -> np.ndarray:
            terms = [np.diag(values)] * len(self.terms)
            return la.block_diag(coupling(values), self.constant, *terms) if len(values) else self.constant

        return core

    @abstractmethod
    def gaps(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """For each pair of eigenvalues of the two sides, how far it is from making the equation singular."""

    @abstractmethod
    def weight(self, sides: Sequence[Side]) -> float:
        """Dropping δ from X changes the residual by at most this times δ."""

    @abstractmethod
    def residual_core(self, factors: Sequence[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        """K as a function of Σ's diagonal, where the residual is [A L, E L] K [·]* plus the right-hand side.

        `factors` has this rank's rows of L and R. Collective, but the function is not.
        """

    @abstractmethod
    def project(self, form: Form, spaces: Sequence[Subspace], starts: list[np.ndarray], core: np.ndarray) -> Projection:
        """The equation on these spaces, not yet solved. Its right-hand side is starts core starts*. Collective."""

    @abstractmethod
    def solve_dense(
        self, matrices: list[np.ndarray], masses: list[np.ndarray | None], F: np.ndarray, weight: float
    ) -> tuple[np.ndarray, bool]:
        """X for whole coefficients and the right-hand side F, and whether it is unique. `Stop` if there is none."""
