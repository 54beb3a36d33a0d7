"""Balanced truncation by the square-root method, with a bound that allows for inexact Gramians."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..linalg.symmetry import Form
from ..linalg.tall import adjoint, combine, inner
from ..runtime.meter import phase
from .dense_gramians import best_shift, discrete_smith, growth_rates, squared_smith
from .gramian_choice import excess, for_values
from .hankel_estimate import Estimate, GramianMethod, differences, singular_values

#: The last value that is kept gets two digits, and what is unresolved adds a twentieth to the bound at most.
LAST_VALUE, BOUND_SHARE = 0.01, 0.05
#: Orders beyond the predicted one that are projected too, in case the room in the bound needs them.
SPARE_ORDERS = 4


@dataclass
class Reduction:
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    error_bound: float
    #: The bases are Z_o `left` and Z_c `right`.
    left: np.ndarray
    right: np.ndarray

    @property
    def order(self) -> int:
        return len(self.A)


class Truncation:
    """A demand on the Gramians that is met when the reduced model is good. It keeps that model. Collective."""

    def __init__(self, tol: float, order: int | None, max_error: float | None) -> None:
        self.order, self.max_error, self._for_values = order, max_error, for_values(tol)
        self._made: tuple[Estimate, Reduction] | None = None

    def __call__(self, estimate: Estimate, method: GramianMethod) -> float:
        order, values = self._wanted(estimate), estimate.values
        last = values[order - 1] if order else 0.0
        if self.order and order < self.order:  # more values may yet appear
            last = 0.0
        dropped = self.max_error / 2 if self.max_error else float(values[order:].sum())
        too_coarse = max(
            self._for_values(estimate, method),
            excess(estimate.change, max(LAST_VALUE * last, estimate.noise, method.inexact * estimate.floor / 10)),
            excess(estimate.total_change, max(BOUND_SHARE * dropped, estimate.floor)),
        )
        if too_coarse > 1:
            return too_coarse
        model = self.reduction(estimate, method)
        predicted = _bound(estimate, model.order, 0.0)
        # An unstable model has been cut back, and one that is not balanced has a swollen bound.
        good = model.order >= order and model.error_bound <= (self.max_error or (1 + 2 * BOUND_SHARE) * predicted)
        if method.refinable:  # its solves cause the imbalance, so more steps cannot mend it. Finer solves can
            return too_coarse if good or (model.order >= order and not self.max_error) else 10.0
        return too_coarse if good or estimate.change <= estimate.noise else 10.0

    def reduction(self, estimate: Estimate, method: GramianMethod) -> Reduction:
        """The stable model that comes closest to the request."""
        if self._made and self._made[0] is estimate:
            return self._made[1]
        problem, order = method.problem, self._wanted(estimate)
        side, group = problem.own_sides[0], problem.group
        most = min(order + SPARE_ORDERS * (self.order is None), len(estimate.resolved))
        with phase("projected"):
            left, right = group.decide(lambda: _square_root_method(estimate, most))
            V, W = bases(method, left, right)[::-1]
            side.multiply(V, image := np.empty_like(V, order="F"))
            B, C_adjoint = problem.blocks
            parts = [inner(W, image), inner(W, side.times_mass(V)), inner(W, B), inner(C_adjoint, V)]
            parts = [group.sum(part.real if problem.real else part) for part in parts]
            model = group.decide(lambda: self._choose(estimate, order, parts, left, right, problem.discrete))
        self._made = estimate, model
        return model

    def _wanted(self, estimate: Estimate) -> int:
        available = len(estimate.resolved)
        if self.order:
            return min(self.order, available)
        assert self.max_error
        bounds = np.array([_bound(estimate, order, 0.0) for order in range(1, available + 1)])
        # Where the floor puts the request out of reach, no state is kept that lowers the bound by next to nothing.
        attainable = max(self.max_error, bounds.min(initial=np.inf) * (1 + BOUND_SHARE))
        reachable = self.max_error if np.any(bounds <= self.max_error) else attainable
        return min(available, 1 + int(np.sum(bounds > reachable)))

    def _choose(
        self,
        estimate: Estimate,
        order: int,
        parts: list[np.ndarray],
        left: np.ndarray,
        right: np.ndarray,
        discrete: bool,
    ) -> Reduction:
        def model(r: int) -> Reduction | None:
            A, E, B, C = parts[0][:r, :r], parts[1][:r, :r], parts[2][:r], parts[3][:, :r]
            # E is the identity only up to the noise over the smallest value, so it goes into the left basis.
            inverse = np.linalg.inv(E)
            A, B = inverse @ A, inverse @ B
            if (off := imbalance(A, B, C, estimate.values, discrete)) is None:
                return None
            return Reduction(A, B, C, _bound(estimate, r, off), left[:, :r] @ adjoint(inverse), right[:, :r])

        if self.max_error:
            for found in filter(None, map(model, range(order, left.shape[1] + 1))):
                if found.error_bound <= self.max_error:
                    return found
        return next(filter(None, map(model, range(order, -1, -1))))


def bases(method: GramianMethod, left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
    """This rank's rows of Z_o `left` and Z_c `right`, in the problem's units."""
    layout, found = method.problem.layout, []
    for blocks, coefficients in zip(reversed(method.blocks), (left, right), strict=True):
        found.append(np.empty((layout.local_size, coefficients.shape[1]), layout.backend.dtype, order="F"))
        combine(blocks, coefficients, found[-1])
    return found


def _square_root_method(estimate: Estimate, order: int) -> tuple[np.ndarray, np.ndarray]:
    product, span = estimate.product, estimate.span
    kept = Form(False, "fro").truncate(product if span is None else adjoint(span) @ product, 0.0, max_rank=order)
    U, V = (vectors / np.sqrt(kept.values) for vectors in kept.vectors)
    return U if span is None else span @ U, V


def why_lower(asked: int, order: int, resolved: int) -> str:
    if order == resolved:
        why = f"the system has only {resolved} Hankel singular values above the rounding errors"
    else:
        why = "the next Hankel singular values are tied, or too close to their error, for a stable model"
    return f"the order is {order}, not the {asked} that was asked for: {why}"


def imbalance(A: np.ndarray, B: np.ndarray, C: np.ndarray, values: np.ndarray, discrete: bool) -> float | None:
    """How far a reduced model's own Hankel singular values are from the system's. None if it is not stable."""
    if not (order := len(A)):
        return 0.0
    spectrum = la.eigvals(A)
    if growth_rates(spectrum, discrete).max() >= 0:
        return None
    blocks = [B, adjoint(C)]
    (Z_c, Z_o), left = (
        discrete_smith(A, None, blocks) if discrete else squared_smith(A, None, blocks, best_shift(spectrum))
    )
    if not left < math.sqrt(LAST_VALUE):
        return None
    own = singular_values(adjoint(Z_o) @ Z_c)
    if discrete:  # there an exact truncation keeps the values or lowers them
        own = np.maximum(np.pad(own[:order], (0, order - len(own[:order]))), values[:order])
    return float(differences(own, values[:order]).sum())


def _bound(estimate: Estimate, order: int, off_balance: float) -> float:
    """Twice the dropped values, with room for what the values lack and for how far the model is from balanced.

    An exact truncation keeps the leading values. The room counts twice, once for the dropped values and once for
    the kept ones, whose error is an error of the model.
    """
    return float(2 * estimate.values[order:].sum() + 4 * (estimate.total_change + estimate.floor + off_balance))
