"""Hankel singular values with what is known of their error, and the methods that improve them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..backends import Resource
from ..linalg.tall import EPS, inner, row_norms
from .gramian_problem import Pencil

#: The entries of Z_o* E Z_c and its singular values are right to a few ε of the terms that were summed.
NOISE = 4 * EPS


@dataclass(frozen=True, eq=False)
class Estimate:
    """The same on every rank."""

    #: Z_o* E Z_c, and all its singular values.
    product: np.ndarray
    values: np.ndarray
    #: What further steps may still change: in any one value, and in all of them together.
    change: float
    total_change: float
    #: The error that they would leave, from rounding or inexact solves. Values below the `noise` mean nothing.
    floor: float
    noise: float
    #: Whether the method can go no further.
    final: bool = False

    @property
    def error(self) -> float:
        return self.change + self.floor

    @property
    def largest(self) -> float:
        return float(self.values.max(initial=0))

    @property
    def resolved(self) -> np.ndarray:
        return self.values[self.values > self.noise]


class GramianMethod(Resource, ABC):
    """Builds Z with Gramian ≈ Z Z* for each side of a pencil. Everything is collective."""

    name: str
    #: Whether its floor comes from inexact solves. Unlike rounding, those blur the small values too.
    inexact = False
    #: Whether it can be run again with more accurate solves.
    refinable = False

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil.backend)
        self.pencil = pencil

    @property
    @abstractmethod
    def factors(self) -> list[list[np.ndarray]]:
        """This rank's rows of each Z, as blocks side by side, in the pencil's units."""

    @abstractmethod
    def improve(self, excess: float) -> Estimate:
        """Go on. The last estimate was `excess` times too coarse. Raises `Stop` if the Gramians cannot be had."""

    def confirm(self, estimate: Estimate) -> Estimate:
        """Make the tests that are too costly for any estimate but the last."""
        return estimate

    def last_words(self, estimate: Estimate) -> Estimate:
        """The estimate that goes with the factors as they are after a `Stop`. This was the last that was made."""
        return estimate


def overlap(left: Sequence[np.ndarray], right: np.ndarray) -> np.ndarray:
    """This rank's part of L* `right`, where L is the blocks side by side."""
    return np.vstack([inner(X, right) for X in left]) if left else np.zeros((0, right.shape[1]), right.dtype)


def singular_values(M: np.ndarray) -> np.ndarray:
    return la.svdvals(M) if M.size else np.zeros(0)


def differences(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    size = max(len(values), len(others), 1)
    return abs(np.pad(values, (0, size - len(values))) - np.pad(others, (0, size - len(others))))


def term_sizes(left: np.ndarray, right: np.ndarray) -> float:
    """This rank's part of Σ ‖left row‖ ‖right row‖, which no change of units alters."""
    return float(row_norms(left) @ row_norms(right))
