"""A X A* - E X E* + C S C* = 0."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg as la

from ..backends.sums import weighted_sum
from ..linalg.small_solvers import is_blown_up
from ..linalg.symmetry import Form, sandwich
from ..linalg.tall import EPS, adjoint
from ..pencils.closed_loop import HALF
from ..pencils.pencil import Change
from ..pencils.side import Side
from ..records import Reason, Stop
from .base import Equation
from .lyapunov import Lyapunov
from .projection import SINGULAR, Projection, Subspace, open_block_and
from .sylvester import SylvesterProjection


class Stein(Lyapunov):
    """It is the Lyapunov equation in (A - E)/√2 with the mass matrix (A + E)/√2, term for term."""

    name, discrete = "stein", True
    singular_advice = (
        "the equation is singular, or too close to it for double precision, and has no solution: the right-hand side "
        "drives a mode of A that is on the unit circle, such as a sum over time, or is mirrored in it. "
        "Damp that mode, or take its part out of the right-hand side"
    )

    def continuous(self) -> Equation:
        (pencil,) = self.pencils
        # A finely sampled A is close to E, so they are subtracted before anything rounds them.
        sums = (weighted_sum([(1.0, pencil.A), (sign, pencil.E)]) for sign in (-1.0, 1.0))
        difference, total = (weighted_sum([(HALF, M)]) for M in sums)
        # At the shift -1 only E is left, which is the old pencil at infinity.
        change = Change(rows=lambda s: HALF * (1 + s or EPS), shift=lambda s: (s - 1) / (1 + s or EPS))
        return Lyapunov([pencil.changed(difference, total, change)], self.factors, self.core)

    def gaps(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return abs(np.outer(left, right.conj()) - 1)

    def weight(self, sides: Sequence[Side]) -> float:
        return sides[0].of_A.norm ** 2 + sides[0].of_E.norm ** 2

    def residual_core(self, factors: Sequence[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        return lambda values: np.diag(np.concatenate([values, -values]))

    def project(self, form: Form, spaces: Sequence[Subspace], starts: list[np.ndarray], core: np.ndarray) -> Projection:
        return SteinProjection(form, spaces, starts, core)

    def solve_dense(
        self, matrices: list[np.ndarray], masses: list[np.ndarray | None], F: np.ndarray, weight: float
    ) -> tuple[np.ndarray, bool]:
        A, E = matrices[0], np.eye(len(F)) if masses[0] is None else masses[0]
        # -A has the same equation, so an eigenvalue at or near -1 can be turned away from the transform's pole.
        A = max((A, -A), key=lambda M: la.svdvals(M + E)[-1])
        plain = Lyapunov(self.pencils, self.factors, self.core)
        try:
            inverse = np.linalg.inv(A + E)
            M = inverse @ (A - E)
            return plain.solve_dense([M], [None], 2 * inverse @ F @ adjoint(inverse), 2 * float(abs(M).max()))
        except (Stop, la.LinAlgError):
            raise Stop(Reason.SINGULAR, self.singular_advice) from None


class SteinProjection(SylvesterProjection):
    """H Y H* - Y + F = 0, solved as the Lyapunov equation in (H + I)⁻¹ (H - I)."""

    def solve(self, accuracy: float = 0.0) -> float:
        (H,), (start,) = self.squares, self.starts
        identity, size = np.eye(len(H)), 1 + float(abs(H).sum(axis=0).mean())
        with np.errstate(all="ignore"):
            try:
                self._inverse = np.linalg.inv(H + identity)
                start = self._inverse[:, : len(start)] @ start / HALF
                self._solve([self._inverse @ (H - identity)], [start], accuracy * 2 / size**2)
            except la.LinAlgError:
                return SINGULAR
            if is_blown_up(self.Y, size**2, self.F):
                return SINGULAR
        return self._residual_norm()

    def _residual_norm(self) -> float:
        (coordinates,), core = self.residual()
        return self.form.size(sandwich([la.qr(coordinates, mode="raw")[1]], core)) if core.size else 0.0

    def refine(self) -> None:
        if self._solver is not None:
            defect = self.squares[0] @ self.Y @ adjoint(self.squares[0]) - self.Y
            defect[: len(self.F), : len(self.F)] += self.F
            self.Y = self.Y + self._solver(2 * self._inverse @ defect @ adjoint(self._inverse))

    def _stepped(self) -> np.ndarray:
        """What stands between H and H*."""
        return self.Y

    def residual(self) -> tuple[list[np.ndarray], np.ndarray]:
        """[V₊, V H Y h*] [[h Y h*, I], [I, 0]] [·]*."""
        (H,), (h,) = self.squares, self.couplings
        column, identity = self._stepped() @ adjoint(h), np.eye(len(h))
        return [open_block_and(H @ column, len(h))], np.block([[h @ column, identity], [identity, 0 * identity]])
