"""The small equation that stands for a large one on a pair of Krylov spaces."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..linalg.symmetry import Form, Truncation, sandwich
from ..linalg.tall import EPS


class Subspace(Protocol):
    """A basis V with E⁻¹ A V[:, :columns of relation] = V `relation`."""

    @property
    def relation(self) -> np.ndarray: ...

    def peek(self, coefficients: np.ndarray) -> np.ndarray | None:
        """This rank's rows of V `coefficients`, or None if the basis is not stored."""


class Projection(ABC):
    """Each side's relation is a square part H over a coupling h. Only rank 0 calls the methods."""

    Y: np.ndarray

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
        kept = self.form.truncate(self.Y, tol, noise=EPS / 8 * float(abs(self.Y).max()))
        vectors = [np.pad(U, ((0, len(h)), (0, 0))) for U, h in zip(kept.vectors, self.couplings, strict=True)]
        return Truncation(vectors, kept.values, kept.error)


SINGULAR = math.inf


def open_block_and(closed: np.ndarray, width: int) -> np.ndarray:
    """The coordinates of [V₊, V closed], where V₊ is the open block of `width` columns."""
    rows, columns = closed.shape
    coordinates = np.zeros((rows + width, width + columns), closed.dtype)
    coordinates[rows:, :width], coordinates[:rows, width:] = np.eye(width), closed
    return coordinates
