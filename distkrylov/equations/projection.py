"""The small equation that stands for a large one on a pair of Krylov spaces."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..linalg.symmetry import Form, Truncation, sandwich
from ..linalg.tall import EPS, adjoint


class Subspace(Protocol):
    """A basis V with E⁻¹ A V[:, :columns of relation] = V `relation`."""

    #: Whether it can grow beyond its workspace.
    is_endless: bool

    @property
    def relation(self) -> np.ndarray: ...

    def peek(self, coefficients: np.ndarray) -> np.ndarray | None:
        """This rank's rows of V `coefficients`, or None if the basis is not stored."""

    def inputs(self) -> np.ndarray | None:
        """V* G for those first columns and the G of the side's loop. None while the equation is linear."""


class Projection(ABC):
    """Each side's relation is a square part H over a coupling h. Only rank 0 calls the methods."""

    Y: np.ndarray
    #: L and R with Y = L R*, if it was found in that form. With one side, they span the same space.
    factors: list[np.ndarray] | None = None
    #: Whether it needs a solver that is too slow for a basis which grows without end.
    is_dear = False

    def __init__(self, form: Form, spaces: Sequence[Subspace], starts: list[np.ndarray], core: np.ndarray) -> None:
        self.form, self.starts, self.core = form, starts, core
        self.relations = [space.relation for space in spaces]
        self.squares = [H[: H.shape[1]] for H in self.relations]
        self.couplings = [H[H.shape[1] :] for H in self.relations]
        #: The leading block of the right-hand side. The rest is zero.
        self.F = sandwich(starts, core)

    @abstractmethod
    def solve(self, accuracy: float = 0.0) -> float:
        """Find `Y`, perhaps only to a residual of `accuracy`.

        Returns the norm of the large equation's residual for orthonormal bases, or `SINGULAR`.
        """

    def refine(self) -> None:  # noqa: B027
        """Improve `Y` before it becomes part of the solution."""

    @abstractmethod
    def residual(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The large equation's residual: its factors' coordinates in the bases, and its core."""

    def correction(self, tol: float) -> Truncation:
        """Y truncated before it is expanded, with a row for each column of the bases."""
        noise = EPS / 8 * float(abs(self.Y).max())
        if self.factors and 2 * self.factors[0].shape[1] < len(self.Y):
            spans = [np.linalg.qr(factor)[0] for factor in self.factors[-len(self.squares) :]]
            kept = self.form.truncate(adjoint(spans[0]) @ self.Y @ spans[-1], tol, noise)
            kept = replace(kept, vectors=[Q @ U for Q, U in zip(spans, kept.vectors, strict=True)])
        else:
            kept = self.form.truncate(self.Y, tol, noise)
        vectors = [np.pad(U, ((0, len(h)), (0, 0))) for U, h in zip(kept.vectors, self.couplings, strict=True)]
        return Truncation(vectors, kept.values, kept.error)


SINGULAR = math.inf


def open_block_and(closed: np.ndarray, width: int) -> np.ndarray:
    """The coordinates of [V₊, V closed], where V₊ is the open block of `width` columns."""
    rows, columns = closed.shape
    coordinates = np.zeros((rows + width, width + columns), closed.dtype)
    coordinates[rows:, :width], coordinates[:rows, width:] = np.eye(width), closed
    return coordinates
