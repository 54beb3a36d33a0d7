"""A X + X B + C D* = 0."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..coefficients.side import Side
from ..linalg.banded import solve_banded_equation
from ..linalg.small_solvers import DenseSolver, dense_solver, is_blown_up
from ..linalg.symmetry import Form
from ..linalg.tall import adjoint
from ..records import Reason, Stop
from .base import Equation
from .projection import SINGULAR, Projection, Subspace, open_block_and


class Sylvester(Equation):
    """The operators are A and B*."""

    name, hermitian = "sylvester", False
    singular_advice = (
        "the equation is singular, or too close to it for double precision: an eigenvalue of A is minus one "
        "of B (for a Lyapunov equation, A has eigenvalues on the imaginary axis or mirrored in it)"
    )

    def weight(self, sides: Sequence[Side]) -> float:
        left, right = sides[0], sides[-1]
        return left.traits.norm * right.mass_traits.norm + right.traits.norm * left.mass_traits.norm

    def residual_core(self, factors: Sequence[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        return lambda values: np.kron([[0, 1], [1, 0]], np.diag(values))

    def project(self, form: Form, spaces: Sequence[Subspace], starts: list[np.ndarray], core: np.ndarray) -> Projection:
        return SylvesterProjection(form, spaces, starts, core)

    def solve_dense(
        self, matrices: list[np.ndarray], masses: list[np.ndarray | None], F: np.ndarray, weight: float
    ) -> np.ndarray:
        A, B = matrices[0], adjoint(matrices[-1])
        return self._refined(dense_solver(matrices), lambda X: A @ X + X @ B, F, weight)

    def _refined(self, solver: DenseSolver, apply: DenseSolver, F: np.ndarray, weight: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            X = solver(F)
            if is_blown_up(X, weight, F) or not weight:
                raise Stop(Reason.SINGULAR, self.singular_advice)
        return X + solver(F + apply(X))


class SylvesterProjection(Projection):
    """H Y + Y G* + F = 0. With one side, G = H."""

    _solver: DenseSolver | None = None

    def solve(self, accuracy: float = 0.0) -> float:
        with np.errstate(all="ignore"):  # a singular projection is found below
            Y = solve_banded_equation(self.squares, self.starts, self.core, accuracy) if accuracy else None
            if Y is None:
                self._solver = dense_solver(self.squares)
                Y = self._solver(self.F)
            self.Y = Y
            weight = abs(self.relations[0]).max() + abs(self.relations[-1]).max()
            if is_blown_up(Y, weight, self.F) or not weight:
                return SINGULAR
        # Equations 5, 6 and 13 of the paper.
        below = self.form.size(self.couplings[0] @ Y)
        beside = below if self.form.hermitian else self.form.size(Y @ adjoint(self.couplings[1]))
        return math.hypot(below, beside) if self.form.norm == "fro" else max(below, beside)

    def refine(self) -> None:
        """One step of iterative refinement, which also makes up for treating H as exactly Hermitian."""
        if self._solver is None:
            return
        defect = self.squares[0] @ self.Y
        defect += adjoint(defect) if self.form.hermitian else self.Y @ adjoint(self.squares[1])
        defect[: len(self.F), : self.F.shape[1]] += self.F
        self.Y = self.Y + self._solver(defect)

    def residual(self) -> tuple[list[np.ndarray], np.ndarray]:
        """[U₊, U Y g*] [[0, I], [I, 0]] [V₊, V Y* h*]*."""
        h, g = self.couplings[0], self.couplings[-1]
        p, q = len(h), len(g)
        coordinates = [open_block_and(self.Y @ adjoint(g), p)]
        if not self.form.hermitian:
            coordinates.append(open_block_and(adjoint(h @ self.Y), q))
        core = np.zeros((p + q, q + p))
        core[:p, q:], core[p:, :q] = np.eye(p), np.eye(q)
        return coordinates, core
