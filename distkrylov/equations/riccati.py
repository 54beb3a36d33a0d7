"""A X E* + E X A* - E X G G* X E* + C C* = 0, which is the regulator's equation for the adjoint system.

With K = E X G, a correction to X solves the same equation in A - K G*, with the residual for C C*.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ..backends import Operator
from ..linalg.compress import LowRank
from ..linalg.small_adi import solve_by_adi
from ..linalg.small_riccati import newton_step, stabilising_solution
from ..linalg.small_solvers import is_blown_up
from ..linalg.symmetry import Form
from ..linalg.tall import adjoint, combine, inner
from ..pencils.feedback import Feedback
from ..pencils.reordering import Reordering
from ..pencils.scaling import Scaling
from ..pencils.side import Side
from ..records import Reason, Stop
from .base import Equation
from .lyapunov import Lyapunov
from .projection import SINGULAR, Projection, Subspace
from .sylvester import SylvesterProjection

#: The Schur form of a larger Hamiltonian takes some tenths of a second. ADI fails on a short recurrence that has
#: found an unstable mode twice, and further steps would not mend that.
DEAR_ROWS = 200


@dataclass
class Riccati(Lyapunov):
    """For the weight R = T T*, G is B T⁻*, and the caller's feedback is T⁻* K*."""

    #: This rank's rows of G, and of a stabilising K to start from.
    G: np.ndarray
    start: np.ndarray | None
    #: T⁻¹, and the E of the caller's feedback, which for a descriptor system is not the regular one.
    unweighting: np.ndarray
    own_mass: Operator | None

    name = "riccati"
    singular_advice = (
        "the equation has no stabilising solution, or is too close to that for double precision: B does not reach an "
        "unstable mode, so that the pair cannot be stabilised, or C does not see a mode on the imaginary axis"
    )

    def blocks(self) -> dict[str, np.ndarray]:
        return {"B or R": self.G}

    def loop(self) -> Feedback:
        return Feedback(self.layouts[0], self.G, self.start)

    def feedback(self, factor: np.ndarray, core: np.ndarray) -> np.ndarray:
        XG = self._times_inputs(factor, core)
        return np.asfortranarray((self.own_mass.times(XG) if self.own_mass else XG) @ self.unweighting)

    def gathered(self, collect: Callable[[np.ndarray], np.ndarray]) -> Equation:
        return replace(self, G=collect(self.G))

    def divided(self, scale: float) -> Equation:
        return self._moved(super().divided(scale), lambda G: G * scale**0.5, lambda K: K / scale**0.5)

    def scaled(self, scalings: Sequence[Scaling]) -> Equation:
        rows, columns = scalings[0].rows[:, None], scalings[0].columns[:, None]
        return self._moved(super().scaled(scalings), lambda G: columns * G, lambda K: rows * K)

    def reordered(self, orders: Sequence[Reordering | None]) -> Equation:
        return self._moved(super().reordered(orders), orders[0].block, orders[0].block) if orders[0] else self

    def linearize(self, sides: Sequence[Side], solution: LowRank) -> None:
        (side,) = sides
        if side.loop and not side.loop.is_held:
            side.loop.set(side.times_mass(self._times_inputs(solution.factors[0], solution.core)))

    def gaps(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The feedback moves the eigenvalues, so none of A's makes it singular."""
        return np.full((len(left), len(right)), np.inf)

    def weight(self, sides: Sequence[Side]) -> float:
        (side,) = sides
        assert side.loop
        # For a dissipative A, K ends about as large as the right-hand side's factor at most.
        return 2 * side.of_E.norm * (side.of_A.norm + max(1.0, side.loop.size) * side.loop.input_norm)

    def residual_core(self, factors: Sequence[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        linear, b = super().residual_core(factors), self.backend.group.sum(inner(factors[0], self.G))
        return lambda values: linear(values) - np.kron([[0, 0], [0, 1]], np.outer(values, values) * (b @ adjoint(b)))

    def project(self, form: Form, spaces: Sequence[Subspace], starts: list[np.ndarray], core: np.ndarray) -> Projection:
        if (b := spaces[0].inputs()) is None:
            return super().project(form, spaces, starts, core)
        return RiccatiProjection(form, spaces, starts, core, b)

    def solve_dense(
        self, matrices: list[np.ndarray], masses: list[np.ndarray | None], F: np.ndarray, weight: float
    ) -> tuple[np.ndarray, bool]:
        (A,), (E,) = matrices, masses
        if E is not None:
            factors = la.lu_factor(E)
            A, F = la.lu_solve(factors, A), la.lu_solve(factors, adjoint(la.lu_solve(factors, F)))
        if (X := stabilising_solution(A, self.G, F)) is None:
            raise Stop(Reason.UNSTABLE, self.singular_advice)
        return newton_step(A, self.G, F, X), True

    def _times_inputs(self, factor: np.ndarray, core: np.ndarray) -> np.ndarray:
        """X G."""
        combine([factor], core @ self.backend.group.sum(inner(factor, self.G)), XG := np.empty_like(self.G, order="F"))
        return XG

    def _moved(self, equation: Equation, inputs: Callable, feedback: Callable) -> Equation:
        assert isinstance(equation, Riccati)
        start = None if self.start is None else np.asfortranarray(feedback(self.start))
        return replace(equation, G=np.asfortranarray(inputs(self.G)), start=start)


class RiccatiProjection(SylvesterProjection):
    """H Y + Y H* - Y b b* Y + F = 0. The quadratic term stays inside the space, so the residual is Lyapunov's."""

    def __init__(
        self, form: Form, spaces: Sequence[Subspace], starts: list[np.ndarray], core: np.ndarray, b: np.ndarray
    ) -> None:
        super().__init__(form, spaces, starts, core)
        self.b, self._is_endless = b, spaces[0].is_endless

    def solve(self, accuracy: float = 0.0) -> float:
        with np.errstate(all="ignore"):
            self.factors = solve_by_adi(self.squares, self.starts, self.core, accuracy, self.b) if accuracy else None
            if self.factors:
                Y: np.ndarray | None = self.factors[0] @ adjoint(self.factors[1])
            else:
                self.is_dear = self._is_endless and len(self.b) > DEAR_ROWS
                Y = None if self.is_dear else stabilising_solution(self.squares[0], self.b, self.F)
            if Y is None or is_blown_up(Y, 2 * abs(self.relations[0]).max(), self.F):
                return SINGULAR
        self.Y, self.gain = Y, Y @ self.b
        return self._residual_norm()

    def refine(self) -> None:
        if not self.factors:
            self.Y = newton_step(self.squares[0], self.b, self.F, self.Y)
