"""A regulator's equation for the adjoint system, in continuous and in discrete time. `dense_regulator` states both.

With the gain K of an approximate X, the correction to X solves the same equation in A - K G*, with the residual for
its constant term and no cross term.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..backends import Operator
from ..linalg.compress import LowRank
from ..linalg.small_adi import solve_by_adi
from ..linalg.small_riccati import Cost, continuous_form, newton_step, over_weight, stabilising_solution
from ..linalg.small_solvers import is_blown_up
from ..linalg.symmetry import Form, sandwich
from ..linalg.tall import adjoint, combine, hermitian_part, inner
from ..pencils.feedback import Feedback
from ..pencils.reordering import Reordering
from ..pencils.scaling import Scaling
from ..pencils.side import Side
from .base import Equation
from .lyapunov import Lyapunov
from .projection import SINGULAR, Projection, Subspace
from .stein import Stein, SteinProjection
from .sylvester import SylvesterProjection

#: The Schur form of a larger Hamiltonian takes some tenths of a second. ADI fails where Lanczos has
#: found an unstable mode twice, and further steps would not mend that.
DEAR_ROWS = 200


@dataclass
class Riccati(Lyapunov):
    """For the caller's R = T T*, G is B T⁻*. `core` is that of the residual at X = 0."""

    #: This rank's rows of G, of a stabilising K to start from, and of the loop's `units`.
    G: np.ndarray
    start: np.ndarray | None
    units: np.ndarray
    cost: Cost
    #: For a descriptor system, the singular E of the caller's feedback.
    own_mass: Operator | None

    name = "riccati"
    singular_advice = (
        "the equation has no stabilising solution, or is too close to that for double precision: B does not reach an "
        "unstable mode, so that the pair cannot be stabilised, or C does not see a mode on the imaginary axis"
    )

    @property
    def constant(self) -> np.ndarray:
        return self.cost.constant

    def blocks(self) -> dict[str, np.ndarray]:
        blocks, cost = {"B or R": self.G}, self.cost
        if cost.cross.any() or cost.has_free_inputs:
            blocks["N or R"] = self.factors[0] @ cost.cross + self.G @ cost.weight
        return blocks

    def loop(self) -> Feedback:
        loop = Feedback(self.layouts[0], self.G)
        loop.cost, loop.start, loop.units = self.cost, self.start, self.units
        return loop

    def feedback(self, factor: np.ndarray, core: np.ndarray) -> np.ndarray:
        return np.asfortranarray(self.units * (self._gain(factor, core, self.own_mass)[0] @ self.cost.unweighting))

    def with_gain_pattern(self, pattern: np.ndarray) -> Equation:
        return replace(self, units=self.units * pattern)

    def divided(self, scale: float) -> Equation:
        root = scale**0.5
        return self._moved(replace(self, factors=[self.factors[0] / root]), lambda G: G * root, lambda K: K / root)

    def scaled(self, scalings: Sequence[Scaling]) -> Equation:
        rows, columns = scalings[0].rows[:, None], scalings[0].columns[:, None]
        moved = self._moved(super().scaled(scalings), lambda G: columns * G, lambda K: rows * K)
        return replace(moved, units=self.units / rows)

    def reordered(self, orders: Sequence[Reordering | None]) -> Equation:
        if not (order := orders[0]):
            return self
        moved = self._moved(super().reordered(orders), order.block, order.block)
        return replace(moved, units=order.block(self.units), own_mass=self.own_mass and order.operator(self.own_mass))

    def linearize(self, sides: Sequence[Side], solution: LowRank) -> None:
        if (loop := sides[0].loop) and not loop.is_held:
            loop.set(*self._gain(solution.factors[0], solution.core))

    def gaps(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The feedback moves the eigenvalues, so none of A's makes it singular."""
        return np.full((len(left), len(right)), np.inf)

    def weight(self, sides: Sequence[Side]) -> float:
        (side,) = sides
        assert side.loop
        # Before there is a K: for a dissipative A it ends about as large as the right-hand side's factor at most.
        return 2 * side.of_E.norm * (side.of_A.norm + (side.loop.strength or side.loop.input_norm))

    def whole_residual_core(self, factors: Sequence[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        linear, b = super().whole_residual_core(factors), self.backend.group.sum(inner(factors[0], self.G))

        def core(values: np.ndarray) -> np.ndarray:
            XG = values[:, None] * b
            gain = np.vstack([XG * self.discrete, XG * (not self.discrete), self.cost.cross])
            return linear(values) - over_weight(gain, self._weight(b, XG)) @ adjoint(gain)

        return core

    def project(self, form: Form, spaces: Sequence[Subspace], starts: list[np.ndarray], core: np.ndarray) -> Projection:
        if (b := spaces[0].inputs()) is None:
            return super().project(form, spaces, starts, core)
        return (DiscreteProjection if self.discrete else RiccatiProjection)(form, spaces, starts, core, b)

    def _weight(self, b: np.ndarray, XG: np.ndarray) -> np.ndarray:
        return self.cost.weight + hermitian_part(adjoint(b) @ XG) if self.discrete else self.cost.weight

    def _gain(self, factor: np.ndarray, core: np.ndarray, M: Operator | None = None) -> tuple[np.ndarray, np.ndarray]:
        """K, and the inputs' weight."""
        b = self.backend.group.sum(inner(factor, self.G))
        M = M or (self.operators if self.discrete else self.masses)[0]
        combine([factor], core @ b, XG := np.empty_like(self.G, order="F"))
        weight = self._weight(b, core @ b)
        inverse = self.backend.group.decide(lambda: over_weight(np.eye(len(weight)), weight))
        return ((M.times(XG) if M else XG) + self.factors[0] @ self.cost.cross) @ inverse, weight

    def _moved(self, equation: Equation, inputs: Callable, feedback: Callable) -> Riccati:
        assert isinstance(equation, Riccati)
        start = None if self.start is None else np.asfortranarray(feedback(self.start))
        return replace(equation, G=np.asfortranarray(inputs(self.G)), start=start)


class DiscreteRiccati(Riccati, Stein):
    name = "discrete-riccati"
    singular_advice = Riccati.singular_advice.replace("imaginary axis", "unit circle")

    def weight(self, sides: Sequence[Side]) -> float:
        (side,) = sides
        assert side.loop
        return (side.of_A.norm + side.loop.strength) ** 2 + side.of_E.norm**2


class RiccatiProjection(SylvesterProjection):
    """H Y + Y H* - Y b b* Y + F = 0. The quadratic term stays inside the space, so the residual is Lyapunov's."""

    discrete, dense_work = False, (800, 800)

    def __init__(
        self, form: Form, spaces: Sequence[Subspace], starts: list[np.ndarray], core: np.ndarray, b: np.ndarray
    ) -> None:
        super().__init__(form, spaces, starts, core)
        self.b, self._repeats_modes = b, spaces[0].is_endless and not self.frames[0]

    def solve(self, accuracy: float = 0.0) -> float:
        (H,), (start,), identity = self.squares, self.starts, np.eye(self.b.shape[1])
        cost = Cost(self.core, np.zeros((len(self.core), len(identity))), identity, identity, self.discrete)
        with np.errstate(all="ignore"):
            if not (form := continuous_form(H, self.b, np.pad(start, ((0, len(H) - len(start)), (0, 0))), cost)):
                return SINGULAR
            H, b, start, core = form
            self._form = H, b, sandwich([start], core)
            accuracy, frames = (accuracy / 4, []) if self.discrete else (accuracy, self.frames)
            self.factors = solve_by_adi([H], [start], core, accuracy, b, frames) if accuracy else None
            if self.factors:
                Y: np.ndarray | None = self.factors[0] @ adjoint(self.factors[1])
            else:
                self.is_dear = self._repeats_modes and len(b) > DEAR_ROWS
                Y = None if self.is_dear else stabilising_solution(*self._form)
            if Y is None or is_blown_up(Y, 2 * abs(self.relations[0]).max(), self.F):
                return SINGULAR
        self.Y = Y
        return self._residual_norm()

    def refine(self) -> None:
        if not self.factors:
            self.Y = newton_step(*self._form, self.Y)


class DiscreteProjection(RiccatiProjection, SteinProjection):
    """H (Y - Y b (I + b* Y b)⁻¹ b* Y) H* - Y + F = 0. Its residual is Stein's, with that bracket for Y."""

    discrete = True

    def _stepped(self) -> np.ndarray:
        Yb = self.Y @ self.b
        return self.Y - over_weight(Yb, np.eye(Yb.shape[1]) + adjoint(self.b) @ Yb) @ adjoint(Yb)
