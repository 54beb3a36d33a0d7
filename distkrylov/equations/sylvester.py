"""A X F + E X B + C D* = 0."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg as la

from ..linalg.small_adi import Frame, solve_by_adi
from ..linalg.small_solvers import DenseSolver, dense_solver, generalized_solver, is_blown_up
from ..linalg.symmetry import Form, sandwich
from ..linalg.tall import EPS, adjoint
from ..pencils.side import Side
from ..records import Reason, Stop
from .base import Equation
from .projection import SINGULAR, Projection, Subspace, open_block_and

#: A dense eigensolver is right to this share of the largest eigenvalue.
DENSE_BLUR = 16 * EPS
#: Rounding splits a defective eigenvalue by some √ε.
DEFECTIVE = 1e-6
#: Each step gains this ratio, so these steps reach ε, and amplify rounding by no more than their product.
DAMPING_RATIO, DAMPED_STEPS = 30, 11


class Sylvester(Equation):
    """The operators are A and B*, and the masses E and F*."""

    name, hermitian = "sylvester", False
    singular_advice = (
        "the equation is singular, or too close to it for double precision, and has no solution: an eigenvalue of A "
        "is minus one of B, and the right-hand side drives that pair"
    )

    def weight(self, sides: Sequence[Side]) -> float:
        left, right = sides[0], sides[-1]
        terms = sum(term.norm for term in self.terms)
        return left.of_A.norm * right.of_E.norm + right.of_A.norm * left.of_E.norm + terms

    def residual_core(self, factors: Sequence[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        return lambda values: np.kron([[0, 1], [1, 0]], np.diag(values))

    def project(self, form: Form, spaces: Sequence[Subspace], starts: list[np.ndarray], core: np.ndarray) -> Projection:
        return SylvesterProjection(form, spaces, starts, core)

    def gaps(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return abs(left[:, None] + right.conj())

    def solve_dense(
        self, matrices: list[np.ndarray], masses: list[np.ndarray | None], F: np.ndarray, weight: float
    ) -> tuple[np.ndarray, bool]:
        solver = self._dense_solver(matrices, masses, damping=0.0)
        gaps = self.gaps(solver.spectra[0], solver.spectra[-1])
        speed = abs(solver.spectra[0]).max() + abs(solver.spectra[-1]).max()
        cancelled = gaps <= DENSE_BLUR * speed
        with np.errstate(all="ignore"):
            if not cancelled.any():
                X = solver(F)
                if is_blown_up(X, weight, F):
                    raise Stop(Reason.SINGULAR, self.singular_advice)
                return X + solver(F + self._apply_dense(matrices, masses, X)), True

            # Damp the integral, and take the damping out again by refinement. Modes that nothing drives stay at rest.
            split = np.outer(cancelled.any(axis=1), cancelled.any(axis=0)) & (gaps < DEFECTIVE * speed)
            solver = self._dense_solver(matrices, masses, gaps[~split].min(initial=speed or 1.0) / DAMPING_RATIO)
            X, residual = np.zeros_like(F), F
            for _ in range(DAMPED_STEPS):
                X = X + solver(residual)
                residual = F + self._apply_dense(matrices, masses, X)
            # A defective mode amplifies the rounding that drives it, so half the digits must do.
            if not la.norm(residual) <= EPS**0.5:
                raise Stop(Reason.SINGULAR, self.singular_advice)
            return X, False

    def _dense_solver(self, matrices: list[np.ndarray], masses: list[np.ndarray | None], damping: float) -> DenseSolver:
        full = [np.eye(len(A)) if E is None else E for A, E in zip(matrices, masses, strict=True)]
        damped = [A - damping / 2 * E for A, E in zip(matrices, full, strict=True)] if damping else matrices
        if all(E is None for E in masses):
            return dense_solver(damped)
        return generalized_solver(list(zip(damped, full, strict=True)))

    def _apply_dense(self, matrices: list[np.ndarray], masses: list[np.ndarray | None], X: np.ndarray) -> np.ndarray:
        left, right, E, F = matrices[0] @ X, X @ adjoint(matrices[-1]), masses[0], masses[-1]
        return (left if F is None else left @ adjoint(F)) + (right if E is None else E @ right)


class SylvesterProjection(Projection):
    """H Y + Y G* + F = 0. With one side, G = H."""

    _solver: DenseSolver | None = None

    def solve(self, accuracy: float = 0.0) -> float:
        with np.errstate(all="ignore"):  # a singular projection is found below
            self._solve(self.squares, self.starts, accuracy, self.frames)
            weight = abs(self.relations[0]).max() + abs(self.relations[-1]).max()
            return SINGULAR if is_blown_up(self.Y, weight, self.F) or not weight else self._residual_norm()

    def _solve(
        self, matrices: list[np.ndarray], starts: list[np.ndarray], accuracy: float, frames: Sequence[Frame | None] = ()
    ) -> None:
        self.factors = solve_by_adi(matrices, starts, self.core, accuracy, frames=frames) if accuracy else None
        if self.factors is None:
            self._solver = dense_solver(matrices)
            self.Y = self._solver(sandwich(starts, self.core))
        else:
            self.Y = self.factors[0] @ adjoint(self.factors[1])

    def _residual_norm(self) -> float:
        """Equations 5, 6 and 13 of the paper."""
        below = self.form.size(self.couplings[0] @ self.Y)
        beside = below if self.form.hermitian else self.form.size(self.Y @ adjoint(self.couplings[1]))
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
