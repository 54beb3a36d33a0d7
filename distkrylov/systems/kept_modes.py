"""Split a system into its modes that do not decay and a stable rest, and put those modes back into a reduced model.

For bases with A V = E V T, W* A = T W* E and W* E V = I, the response is C V (s - T)⁻¹ W* B plus that of the rest. The
rest has the ports B - E V W* B and C - C V W* E, which do not reach those modes. Rounding would, so a change of A of
low rank also moves them to a stable place.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from ..errors import InputError
from ..linalg.ritz_groups import SPLIT
from ..linalg.tall import BLUR, EPS, adjoint, gram, inner, row_norms
from .dense_gramians import MARGIN
from .dense_system import DenseSystem, gains
from .frequencies import GAP, Frequencies
from .gramian_problem import GramianProblem
from .hankel_estimate import term_sizes
from .lasting_modes import Lasting, stable_place
from .reduced_model import ReducedModel

#: Each is a column of a dense feedback, which every shift solves for.
MOST_KEPT = 200


def split_off(problem: GramianProblem, order: int | None) -> KeptModes | None:
    """This leaves the rest as the problem. None if all modes decay. Collective."""
    lasting = Lasting(problem, order or MOST_KEPT)
    if not lasting.search.is_conclusive and len(lasting.values) <= (order or MOST_KEPT):
        problem.note(f"a mode that does not decay may have been missed, since {lasting.search.how}")
    if not len(lasting.values):
        return None
    if len(lasting.values) > (order or (problem.layout.size if lasting.search.is_conclusive else MOST_KEPT)):
        limit = f"order={order} has no room for them: raise it" if order else f"at most {MOST_KEPT} can be kept"
        raise InputError(f"the system has {lasting.counted()}. Each is a state of the reduced model, and {limit}")
    problem.note(f"the model's first {len(lasting.values)} states are kept exactly: {lasting.counted()}")
    return KeptModes(problem, *lasting.subspaces())


class KeptModes:
    """Collective."""

    def __init__(self, problem: GramianProblem, W: np.ndarray, V: np.ndarray) -> None:
        self.group, self.discrete, (own, other) = problem.group, problem.discrete, problem.own_sides
        (B, C_adjoint), self.count, self._speed = problem.blocks, V.shape[1], own.speed
        W, V = (self._orthonormal(X, problem.real) for X in (W, V))

        def small(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
            return self.group.sum(inner(X, Y).real if problem.real else inner(X, Y))

        parts = small(W, own.A.times(V)), small(W, own.times_mass(V)), small(W, B), small(C_adjoint, V)
        self.part = part = self.group.decide(lambda: _in_schur_form(*parts))
        W, V, T = np.asfortranarray(W @ part.left), np.asfortranarray(V @ part.right), part.A
        EV, EW = own.times_mass(V), other.times_mass(W)
        rows, columns = problem.scaling.rows[:, None], problem.scaling.columns[:, None]
        #: In the units of the equations: W and V, and the residual of each.
        self._bases = rows * W, columns * V
        self._residuals = (other.A.times(W) - EW @ adjoint(T)) / columns, (own.A.times(V) - EV @ T) / rows
        #: How far rounding may have moved T.
        self._rounding = EPS * own.of_A.norm * float(self.group.sum([term_sizes(W, V)])[0])

        blocks = [self._without(B, EV @ part.B), self._without(C_adjoint, EW @ adjoint(part.C))]
        change = T - stable_place(self.group.decide(lambda: part.poles), own, self.discrete) * np.eye(self.count)
        problem.move_modes(EV @ change, EW, blocks)

    def _orthonormal(self, X: np.ndarray, real: bool) -> np.ndarray:
        """A real system's subspace has a real basis, also on a complex back end."""
        dtype, X = X.dtype, np.hstack([X.real, X.imag]) if real and np.iscomplexobj(X) else X
        for _ in range(2):
            squares, directions = self.group.reduce(gram([np.asfortranarray(X)]), np.linalg.eigh)
            X = X @ (directions[:, -self.count :] / np.sqrt(np.maximum(squares[-self.count :], EPS * squares[-1])))
        return np.asfortranarray(X, dtype)

    def _without(self, block: np.ndarray, part: np.ndarray) -> np.ndarray:
        """A port that has nothing else is left with zero, and not with rounding."""
        rest, whole = self.group.sum([row_norms(X.T) ** 2 for X in (block - part, part)])
        return np.asfortranarray((block - part) * (rest > BLUR**2 * whole))

    def joined(self, rest: ReducedModel) -> ReducedModel:
        """The bases of both are this rank's rows, in the units and the order of the equations."""
        (W, V), (L, R), part = self._bases, self._residuals, self.part
        couplings = [self.group.sum(inner(*map(np.asfortranarray, pair))) for pair in ((rest.left, R), (L, rest.right))]
        error, notes = self.group.decide(lambda: self._error(rest, *couplings))
        return replace(
            rest,
            A=la.block_diag(part.A, rest.A) if rest.order else part.A,
            B=np.vstack([part.B, rest.B]),
            C=np.hstack([part.C, rest.C]),
            left=np.asfortranarray(np.hstack([W, rest.left])),
            right=np.asfortranarray(np.hstack([V, rest.right])),
            error_bound=rest.error_bound + error,
            notes=rest.notes + notes,
            kept=self.count,
        )

    def _error(self, rest: ReducedModel, to_rest: np.ndarray, from_rest: np.ndarray) -> tuple[float, list[str]]:
        """What the residuals and the rounding of T change in the response, to first order; and where that holds."""
        part, where = self.part, self._frequencies(rest)
        points, identity = 1j * where.samples(), np.eye(self.count)
        points = (1 + points) / (1 - points) if self.discrete else points

        def gain(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray | float:
            return gains(DenseSystem.of(A, B, C, 0 * (C @ B)).response(points)) if len(A) else 0.0

        states, costates = gain(part.A, part.B, identity), gain(part.A, identity, part.C)
        coupled = gain(rest.A, to_rest, rest.C) * states + costates * gain(rest.A, rest.B, from_rest)
        low, notes = 2 * np.arctan(where.low) / rest.dt if rest.dt else where.low, []
        if len(where.undamped):
            notes.append(f"the bound holds from {GAP:.1%} off the frequencies of the undamped modes")
        if where.at_rest.any():
            notes.append(f"some modes are at rest, so the bound holds from {low:.3g} rad/s on")
        return float(np.max(MARGIN * coupled + self._rounding * states * costates)), notes

    def _frequencies(self, rest: ReducedModel) -> Frequencies:
        """In continuous time, with the kept poles mirrored, and put back where only rounding has moved them."""
        kept, others = (
            (x - 1) / (x + 1 + EPS) if self.discrete else x for x in (self.part.poles, np.linalg.eigvals(rest.A))
        )
        blur, split = BLUR * self._speed, SPLIT * self._speed
        is_moving = abs(kept) > (split if np.sum(abs(kept) <= split) > 1 else blur)
        kept = is_moving * (-abs(kept.real) * (abs(kept.real) > blur) + 1j * kept.imag)
        return Frequencies.of(np.append(kept, others), None)


def _in_schur_form(A: np.ndarray, E: np.ndarray, B: np.ndarray, C: np.ndarray) -> DenseSystem:
    """The small system with E = I, and with ports of like size. Its bases are coefficients of the given ones."""
    inverse = np.linalg.inv(E)
    part = DenseSystem.of(inverse @ A, inverse @ B, C, np.zeros((len(C), B.shape[1]))).schur
    sizes = np.linalg.norm(part.B), np.linalg.norm(part.C)
    unit = (sizes[0] / sizes[1]) ** 0.5 if all(sizes) else 1.0
    return replace(
        part, B=part.B / unit, C=part.C * unit, left=adjoint(inverse) @ part.left / unit, right=part.right * unit
    )
