"""The small equation that stands for a large one on a pair of Krylov spaces."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..linalg.small_adi import Frame
from ..linalg.small_solvers import is_hermitian
from ..linalg.staircase import staircase
from ..linalg.symmetry import Form, sandwich
from ..linalg.tall import EPS, adjoint


class Subspace(Protocol):
    """A basis V with E⁻¹ A V[:, :columns of relation] = V `relation`."""

    #: Whether it can grow beyond its workspace.
    is_endless: bool

    @property
    def relation(self) -> np.ndarray: ...

    @property
    def frame(self) -> Frame | None:
        """Coordinates in which the relation is sparse, if it is not in its own."""

    def inputs(self) -> np.ndarray | None:
        """V* G for those first columns and the G of the side's loop. None while the equation is linear."""


class Projection(ABC):
    """Each side's relation is a square part H over a coupling h. Only rank 0 calls the methods."""

    Y: np.ndarray
    #: L and R with Y = L R*, if it was found in that form. With one side, they span the same space.
    factors: list[np.ndarray] | None = None
    #: Whether it needs a solver that is too slow for a basis which grows without end.
    is_dear = False
    #: What a dense solve takes for each cube of the rows, in flops at the speed of dgemm, if not Hermitian and if so.
    dense_work = (100, 15)

    def __init__(self, form: Form, spaces: Sequence[Subspace], starts: list[np.ndarray], core: np.ndarray) -> None:
        self.form, self.starts, self.core = form, starts, core
        self.relations = [space.relation for space in spaces]
        self.frames = [space.frame for space in spaces]
        self.squares = [H[: H.shape[1]] for H in self.relations]
        self.couplings = [H[H.shape[1] :] for H in self.relations]
        #: The leading block of the right-hand side. The rest is zero.
        self.F = sandwich(starts, core)

    @property
    def work(self) -> float:
        """What `solve` has taken. ADI's share is Python's overhead a step, and products with its factors."""
        if self.factors is None:
            return sum(self.dense_work[is_hermitian(H)] * len(H) ** 3 for H in self.squares)
        columns = self.factors[0].shape[1]
        return sum(3e6 * columns / len(self.core) + (6 * columns + 400) * H.size for H in self.squares)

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

    def truncated_residual(self, tol: float) -> tuple[list[np.ndarray], np.ndarray, float]:
        """And the error. Half its columns can often go before they are expanded."""
        coordinates, core = self.residual()
        if not tol or not core.size:
            return coordinates, core, 0.0
        spans, triangles = zip(*(np.linalg.qr(M) for M in coordinates), strict=True)
        kept = self.form.truncate(sandwich(list(triangles), core), tol, 0.0)
        return [Q @ U for Q, U in zip(spans, kept.vectors, strict=True)], np.diag(kept.values), kept.error

    def correction(self, tol: float) -> tuple[list[np.ndarray], np.ndarray, float]:
        """Y truncated before it is expanded: its factors' coordinates in the bases, its core, and the error."""
        noise = EPS / 8 * float(abs(self.Y).max())
        if self.factors and 2 * self.factors[0].shape[1] < len(self.Y):
            spans = [np.linalg.qr(factor)[0] for factor in self.factors[-len(self.squares) :]]
            kept = self.form.truncate(adjoint(spans[0]) @ self.Y @ spans[-1], tol, noise)
            kept = replace(kept, vectors=[Q @ U for Q, U in zip(spans, kept.vectors, strict=True)])
        else:
            kept = self.form.truncate(self.Y, tol, noise)
        vectors, core, error = staircase(kept, tol)
        vectors = [np.pad(U, ((0, len(h)), (0, 0))) for U, h in zip(vectors, self.couplings, strict=True)]
        return vectors, core, math.hypot(kept.error, error)


SINGULAR = math.inf


def open_block_and(closed: np.ndarray, width: int) -> np.ndarray:
    """The coordinates of [V₊, V closed], where V₊ is the open block of `width` columns."""
    rows, columns = closed.shape
    coordinates = np.zeros((rows + width, width + columns), closed.dtype)
    coordinates[rows:, :width], coordinates[:rows, width:] = np.eye(width), closed
    return coordinates
