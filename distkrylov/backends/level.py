"""A level of multigrid, and the settings by which either back end makes the coarse ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from .layout import Layout
from .operator import Operator
from .resource import Resource

#: Rank 0 factors the last level of multigrid densely for each shift, in a few milliseconds at this size.
COARSEST = 400
#: Couplings below this share of the diagonal join no aggregate, so that aggregates follow stretched cells.
WEAK_COUPLING = 0.02


def lumped(sums: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """A diagonal that stands for E on smooth vectors, which halves the cost of the first coarse level.

    The rows of quadratic elements can sum to nothing, and then their diagonal is the better.
    """
    return np.where((sums * diagonal.conj()).real > abs(diagonal) ** 2, sums, diagonal)


class Transfer(Resource, ABC):
    """The prolongator P to a level from the next. Collective."""

    @abstractmethod
    def restrict(self, R: np.ndarray, out: np.ndarray) -> None:
        """out = Pᵀ R."""

    @abstractmethod
    def add_prolonged(self, coarse: np.ndarray, X: np.ndarray) -> None:
        """X += P `coarse`."""

    @abstractmethod
    def copy(self) -> Transfer: ...


class Level(Resource, ABC):
    """One level of a multigrid hierarchy: its A and E, and its own transfer from the next. All is collective."""

    #: The combination of A and E that was set last.
    operator: Operator
    #: For A and for E, the summed moduli of each own row's entries in other ranks' columns.
    outside: Sequence[np.ndarray | float] = (0.0, 0.0)

    def __init__(self, layout: Layout, transfer: Transfer | None) -> None:
        super().__init__(layout.backend)
        self.layout, self.transfer = layout, transfer

    def release(self) -> None:
        if self.transfer:
            self.transfer.free()

    @abstractmethod
    def diagonals(self) -> list[np.ndarray]:
        """This rank's part of those of A and E."""

    @abstractmethod
    def combine(self, alpha: complex, beta: complex) -> None:
        """Make `operator` alpha A + beta E, in place."""

    @abstractmethod
    def sweep(self, B: np.ndarray, X: np.ndarray, forward: bool, damping: float) -> None:
        """Gauss-Seidel on each rank's own rows: forward from X = 0, or backward from X."""

    def remainder(self, B: np.ndarray, X: np.ndarray, damping: float) -> np.ndarray:
        """The residual after the forward sweep that gave X."""
        residual = self.operator.times(X)
        return np.subtract(B, residual, out=residual)

    @abstractmethod
    def adjoint(self) -> Level:
        """The level of A* and E*, with the same prolongator."""
