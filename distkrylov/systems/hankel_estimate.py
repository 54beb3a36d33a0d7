"""Hankel singular values with what is known of their error, and the methods that improve them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..backends import Resource
from ..linalg.tall import EPS, adjoint, combine, inner, row_norms
from .gramian_problem import GramianProblem

#: The entries of Z_o* E Z_c and its singular values are right to a few ε of the terms that were summed.
NOISE = 4 * EPS
#: Wide enough for products at the speed of dgemm.
PANEL = 64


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
    #: Orthonormal columns that hold all of a large `product` that matters.
    span: np.ndarray | None = None
    #: Whether the floor comes from inexact solves. Those perturb B and C, which leaves values below it their meaning.
    inexact: bool = False

    @property
    def error(self) -> float:
        return self.change + self.floor

    @property
    def largest(self) -> float:
        return float(self.values.max(initial=0))

    @property
    def resolved(self) -> np.ndarray:
        return self.values[self.values > (self.noise if self.inexact else self.floor)]


NO_ESTIMATE = Estimate(np.zeros((0, 0)), np.zeros(0), np.inf, np.inf, 0.0, 0.0)


class GramianMethod(Resource, ABC):
    """Builds Z with Gramian ≈ Z Z* for each side of a problem. Everything is collective."""

    name: str
    #: Whether it can be run again with more accurate solves.
    refinable = False

    def __init__(self, problem: GramianProblem) -> None:
        super().__init__(problem.backend)
        self.problem = problem

    @property
    @abstractmethod
    def blocks(self) -> list[list[np.ndarray]]:
        """This rank's rows of each Z, as blocks side by side, in the problem's units."""

    @abstractmethod
    def improve(self, excess: float) -> Estimate:
        """Go on. The last estimate was `excess` times too coarse. Raises `Stop` if the Gramians cannot be had."""

    def bases(self, left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
        """This rank's rows of Z_o `left` and Z_c `right`, in the problem's units."""
        layout, found = self.problem.layout, []
        for blocks, coefficients in zip(reversed(self.blocks), (left, right), strict=True):
            found.append(np.empty((layout.local_size, coefficients.shape[1]), layout.backend.dtype, order="F"))
            combine(blocks, coefficients, found[-1])
        return found

    def projected(self, left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
        """A, E, B and C between those bases. In discrete time A - E stands for A, so that long sums lose no digits."""
        problem, (W, V) = self.problem, self.bases(left, right)
        side, (B, C_adjoint) = problem.own_sides[0], problem.blocks
        side.multiply(V, image := np.empty_like(V, order="F"))
        weighted = side.times_mass(V)
        if problem.discrete:
            image -= weighted
        parts = [inner(W, image), inner(W, weighted), inner(W, B), inner(C_adjoint, V)]
        return [problem.group.sum(part.real if problem.real else part) for part in parts]

    def confirm(self, estimate: Estimate) -> Estimate:
        """Make the tests that are too costly for any estimate but the last."""
        return estimate

    def save(self) -> None:
        """Leave a checkpoint, if one was asked for and the method has not seen to it."""

    def after_stop(self, estimate: Estimate) -> Estimate:
        """The estimate that goes with the factors as they are after a `Stop`. This was the last that was made."""
        return estimate


def singular_values(M: np.ndarray) -> np.ndarray:
    return la.svdvals(M) if M.size else np.zeros(0)


def leading_span(M: np.ndarray, allowed: float) -> tuple[np.ndarray, float]:
    """Orthonormal Q with ‖M - Q Q* M‖ within `allowed` if rounding lets it, and that norm.

    It takes random combinations of what is left, a panel at a time (Martinsson and Voronin). That is nearly all
    products, which run ten times as fast as the reduction of an SVD.
    """
    Q, rest, random = M[:, :0], M.copy(), np.random.default_rng(0)
    while (left := float(np.linalg.norm(rest))) > allowed and (room := min(M.shape) - Q.shape[1]):
        panel = np.linalg.qr(rest @ random.standard_normal((M.shape[1], min(PANEL, room))))[0]
        panel = np.linalg.qr(panel - Q @ (adjoint(Q) @ panel))[0]
        rest -= panel @ (adjoint(panel) @ rest)
        Q = np.hstack([Q, panel])
    return Q, left


def differences(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    size = max(len(values), len(others), 1)
    return abs(np.pad(values, (0, size - len(values))) - np.pad(others, (0, size - len(others))))


def term_sizes(left: np.ndarray, right: np.ndarray) -> float:
    """This rank's part of Σ ‖left row‖ ‖right row‖, which no change of units alters."""
    return float(row_norms(left) @ row_norms(right))
