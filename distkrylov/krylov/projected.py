"""The projected equation, its cheap residual, and the coordinates of the factored residual."""

from __future__ import annotations

import math

import numpy as np

from ..linalg.symmetry import Form, Truncation, sandwich
from ..linalg.tall import EPS, adjoint
from .banded import solve_banded_equation
from .small_solvers import dense_solver, is_blown_up


class Projection:
    """Solves H Y + Y G* + F = 0, where H and G are the square parts of the Arnoldi relations."""

    def __init__(
        self, form: Form, relations: list[np.ndarray], starts: list[np.ndarray], core: np.ndarray, accuracy: float = 0.0
    ) -> None:
        """An iterative solve may leave a residual of `accuracy`."""
        self.form = form
        self.squares = [H[: H.shape[1]] for H in relations]
        self.couplings = [H[H.shape[1] :] for H in relations]
        self.F = sandwich(starts, core)
        with np.errstate(all="ignore"):  # a singular projection is found below
            Y = solve_banded_equation(self.squares, starts, core, accuracy) if accuracy else None
            self._solve = None
            if Y is None:
                self._solve = dense_solver(self.squares)
                Y = self._solve(self.F)
            self.Y = Y
            weight = abs(relations[0]).max() + abs(relations[-1]).max()
            singular = is_blown_up(self.Y, weight, self.F) or not weight
        #: The residual norm for orthonormal bases (equations 5, 6 and 13 of the paper), or infinity.
        self.estimate = math.inf if singular else self._cheap_norm()

    def _cheap_norm(self) -> float:
        below = self.form.size(self.couplings[0] @ self.Y)
        beside = below if self.form.hermitian else self.form.size(self.Y @ adjoint(self.couplings[1]))
        return math.hypot(below, beside) if self.form.norm == "fro" else max(below, beside)

    def refine(self) -> None:
        """One step of iterative refinement, which also makes up for treating H as exactly Hermitian."""
        if self._solve is None:
            return
        defect = self.squares[0] @ self.Y
        defect += adjoint(defect) if self.form.hermitian else self.Y @ adjoint(self.squares[1])
        defect[: len(self.F), : self.F.shape[1]] += self.F
        self.Y = self.Y + self._solve(defect)

    def correction(self, tol: float) -> Truncation:
        """Y truncated before it is expanded, with a row for each column of the bases."""
        kept = self.form.truncate(self.Y, tol, noise=EPS / 8 * float(abs(self.Y).max()))
        vectors = [np.pad(U, ((0, len(h)), (0, 0))) for U, h in zip(kept.vectors, self.couplings, strict=True)]
        return Truncation(vectors, kept.values, kept.error)

    def residual(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Coordinates and core of the residual [U₊, U Y g*] [[0, I], [I, 0]] [V₊, V Y* h*]*."""
        h, g = self.couplings[0], self.couplings[-1]
        p, q = len(h), len(g)
        coordinates = [_open_block_and(self.Y @ adjoint(g), p)]
        if not self.form.hermitian:
            coordinates.append(_open_block_and(adjoint(h @ self.Y), q))
        core = np.zeros((p + q, q + p))
        core[:p, q:], core[p:, :q] = np.eye(p), np.eye(q)
        return coordinates, core


def _open_block_and(closed: np.ndarray, width: int) -> np.ndarray:
    rows, columns = closed.shape
    coordinates = np.zeros((rows + width, width + columns), closed.dtype)
    coordinates[rows:, :width], coordinates[:rows, width:] = np.eye(width), closed
    return coordinates
