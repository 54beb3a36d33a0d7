"""Balanced truncation of a small system: within a band, with the gain at rest exact, and around modes that are kept.

In a band the Gramians are integrals over that band alone (Gawronski and Juang). They give no bound, so the error is
measured against the system, which is cheap at this size.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import scipy.linalg as la

from ..errors import InputError
from ..linalg.tall import EPS, adjoint
from .dense_gramians import MARGIN
from .dense_system import DenseSystem, gains
from .frequencies import GAP, NO_DAMPING, SAMPLING_MARGIN, Band, Frequencies
from .hankel_estimate import NOISE
from .truncation import BOUND_SHARE

Model = TypeVar("Model")
#: A mode that could be kept is left out if its gain is below this share of the others', which is what the rounding
#: of its shape can leave. The error includes it.
UNSEEN = 1e-7
#: The accuracy of `Frequencies.quadrature`.
QUADRATURE_ERROR = 0.01
#: So many times, so many intervals between the samples of an error are halved.
REFINEMENTS, REFINED = 4, 40
#: The shares of the ordinary Gramians' factors that are tried, from next to none to all.
BLENDS = (1e-3, 3e-2, 1.0)


@dataclass(frozen=True)
class Request:
    """With neither `order` nor `max_error`, only the values are wanted."""

    order: int | None = None
    max_error: float | None = None
    band: Band | None = None
    match_dc: bool = False
    #: Whether the model is to have M, D and K.
    second_order: bool = False
    keep_unstable: bool = False

    @property
    def reduces(self) -> bool:
        return bool(self.order or self.max_error)


@dataclass(frozen=True)
class Cut(Generic[Model]):
    model: Model
    #: Against the small system that it was cut from.
    error: float


def smallest_within(allowed: float, cut: Callable[[int], Cut[Model] | None], orders: range) -> Cut[Model] | None:
    """The first of these orders whose error is `allowed`, or else the one that comes closest."""
    best = None
    for found in filter(None, map(cut, orders)):
        if found.error <= allowed:
            return found
        best = found if best is None or found.error < (1 - BOUND_SHARE) * best.error else best
    return best


class DenseTruncation:
    def __init__(self, system: DenseSystem, request: Request, rest_radius: float = 0.0) -> None:
        """Poles within the `rest_radius` are rigid modes. Unstable ones are left out, at the cost of an error."""
        self.system, self.request = system, request
        self.where = where = Frequencies.of(system.poles, request.band, rest_radius)
        aside, self._rest = system.split(where.kept | where.unstable)
        inner = np.array([where.unstable[np.argmin(abs(system.poles - pole))] for pole in aside.poles], bool)
        self.unstable, self._undamped = aside.split(inner)

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        if not self.request.band:
            return [self._rest.gramian_factor(observes) for observes in (False, True)]
        points, weights = self.where.quadrature()
        snapshots = (self._rest.states(1j * points, observes) * np.sqrt(weights)[:, None] for observes in (False, True))
        return [self._rest.compressed(X.reshape(len(X), X.shape[1] * X.shape[2])) for X in snapshots]

    @cached_property
    def _balancing(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _balancing(*self._factors)

    @property
    def values(self) -> np.ndarray:
        """The Hankel singular values above the rounding errors, without those of kept modes, which are infinite."""
        return self._balancing[0]

    @cached_property
    def kept(self) -> DenseSystem:
        """The undamped modes that the ports reach."""
        part, where = self._undamped, self.where
        if not part.order:
            return part
        shift = min([where.low] * bool(where.at_rest.any()) + [*(GAP * where.undamped)], default=where.low)
        values, W, V = _balancing(*(part.gramian_factor(observes, shift) for observes in (False, True)))
        seen = values > max(UNSEEN * self.values.max(initial=0), UNSEEN**1.5 * values.max(initial=0))
        part = part.projected(W[:, seen], V[:, seen])
        at_rest, others = part.split(abs(part.poles) < where.low / 2)
        # A double zero comes out split by rounding. On the range of A and its complement, the zeros can be put back.
        U, sizes, _ = np.linalg.svd(at_rest.A)
        rank, exact = int(np.sum(sizes > GAP * shift)), np.zeros_like(at_rest.A)
        exact[:rank, rank:] = (adjoint(U) @ at_rest.A @ U)[:rank, rank:]
        return at_rest.projected(U, U, exact) + others

    def cut(self, spent: float = 0.0) -> Cut[DenseSystem]:
        """The stable model that comes closest to the request, of whose `max_error` a part is `spent`."""
        values, order = self.values, self.request.order
        if order:
            self.require_room(order)
            first = min(order - self.kept.order, len(values))
        else:
            # No model's error is below the first value that it drops, and in a band seldom below half of it.
            allowed, tails = self.allowed(spent), 2 * np.cumsum(values[::-1])[::-1]
            first = int(np.sum((values / 2 if self.request.band else tails) > allowed))
            first = max(first, min(len(values), not self.kept.order))
            if found := smallest_within(allowed, self._of_order, range(first, len(values) + 1)):
                return found
        cuts = filter(None, map(self._of_order, range(first, -1, -1)))
        found = next(cuts)
        # Half of an undamped pair is a pole at zero, or at infinity, and does more harm than good.
        lower = next(cuts, found) if self.request.band and first % 2 else found
        return lower if lower.error < found.error / 2 else found

    def allowed(self, spent: float) -> float:
        """Where `max_error` is out of reach, no state is kept that lowers the bound by next to nothing."""
        assert self.request.max_error
        return self.request.max_error - spent if self.request.max_error > spent else BOUND_SHARE * spent

    def require_room(self, order: int, states_in_one: int = 1) -> None:
        if order < (least := -(-self.kept.order // states_in_one)):
            raise InputError(
                f"the ports reach rigid or undamped modes, which must be kept. That takes the order {least}, and "
                f"{order} was asked for: raise it" + ", or narrow the band" * bool(len(self.where.undamped))
            )

    def _of_order(self, order: int) -> Cut[DenseSystem] | None:
        model = self._truncated(self._balancing, order)
        if model.poles.real.max(initial=-1) < 0:
            found = self._measured(model)
            return (
                found if self.request.band else Cut(found.model, max(found.error, 2 * float(self.values[order:].sum())))
            )
        if not self.request.band:  # the cut is between equal values
            return None
        points = 1j * self.where.samples()
        points = 1 / points[points != 0] if self.request.match_dc else points
        target, others = self._whole.response(points), (self._truncated(blend, order) for blend in self._blends)
        fitted = (_reflected(x, points, target, not self.request.match_dc) for x in (model, *others))
        return min(map(self._measured, fitted), key=lambda found: found.error)

    @cached_property
    def _blends(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Balancings with shares of the ordinary Gramians, which give stable models. A band's own often do not."""
        if np.any(self._rest.poles.real >= -NO_DAMPING * abs(self._rest.poles)):
            return []
        pairs = [(Z, self._rest.gramian_factor(bool(side))) for side, Z in enumerate(self._factors)]
        return [_balancing(*(np.hstack([Z, share * other]) for Z, other in pairs)) for share in BLENDS]

    @cached_property
    def _whole(self) -> DenseSystem:
        """The truncation of the reciprocal is the singular perturbation approximation (Liu and Anderson)."""
        return self._rest.reciprocal() if self.request.match_dc else self._rest

    def _truncated(self, balancing: tuple[np.ndarray, np.ndarray, np.ndarray], order: int) -> DenseSystem:
        W, V = (basis[:, :order] for basis in balancing[1:])
        return self._whole.projected(W @ np.linalg.inv(adjoint(V) @ W), V)

    def _measured(self, truncated: DenseSystem) -> Cut[DenseSystem]:
        model = self.kept + (truncated.reciprocal() if self.request.match_dc else truncated)
        if self.request.match_dc and not self.where.at_rest.any():  # what was set aside had its part in that gain too
            gap = (self.system.response(np.zeros(1)) - model.response(np.zeros(1)))[0]
            model = replace(model, D=model.D + (gap.real if model.is_real else gap))
        is_unstable = Frequencies.of(model.poles, self.request.band).unstable.any()
        return Cut(model, np.inf if is_unstable else self.distance(model))

    @cached_property
    def _sampled(self) -> tuple[np.ndarray, np.ndarray]:
        points = self.where.samples()
        return points, self.system.response(1j * points)

    def distance(self, model: DenseSystem) -> float:
        """The largest difference from the system's response. The samples are refined wherever it is high."""
        (points, response), new = self._sampled, self.where.around(model.poles)
        errors = gains(response - model.response(1j * points))
        for _ in range(REFINEMENTS):
            more = gains(self.system.response(1j * new) - model.response(1j * new))
            points, order = np.unique(np.append(points, new), return_index=True)
            errors = np.append(errors, more)[order]
            highest = np.argsort(-np.maximum(errors[:-1], errors[1:]))[:REFINED]
            new = (points[highest] + points[highest + 1]) / 2
            new = new[self.where.allows(new)]
        # Whoever evaluates the model rounds differently, which counts where its terms cancel.
        other = DenseSystem.of(model.A.T, model.C.T, model.B.T, model.D.T).response(1j * points).transpose(0, 2, 1)
        return SAMPLING_MARGIN * float(errors.max()) + MARGIN * float(gains(other - model.response(1j * points)).max())


def cut_again(model: DenseSystem, request: Request, spent: float, dt: float | None) -> Cut[DenseSystem]:
    """Of a model that is small already. In discrete time, on the continuous one with the same response."""
    if not dt:
        return DenseTruncation(model, request).cut(spent)
    if request.band:
        low, high = (float(np.tan(min(edge * dt, np.pi - EPS**0.5) / 2)) for edge in request.band)
        request = replace(request, band=(low, high))
    found = DenseTruncation(model.cayley(1), request).cut(spent)
    return Cut(found.model.cayley(-1), found.error)


def _balancing(Z_c: np.ndarray, Z_o: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values above the rounding errors, and the left and the right basis of the square-root method."""
    if not Z_c.size or not Z_o.size:
        return np.zeros(0), Z_c[:, :0], Z_c[:, :0]
    U, values, V = la.svd(adjoint(Z_o) @ Z_c, full_matrices=False, check_finite=False)
    count = int(np.sum(values > NOISE * la.norm(Z_c, axis=1) @ la.norm(Z_o, axis=1)))
    roots = np.sqrt(values[:count])
    return values[:count], Z_o @ (U[:, :count] / roots), Z_c @ (adjoint(V[:count]) / roots)


def _reflected(model: DenseSystem, points: np.ndarray, target: np.ndarray, free_D: bool) -> DenseSystem:
    """With its unstable poles mirrored, and C fitted anew. In a band, those stand for what lies outside of it."""
    model = model.schur
    A = model.A - 2 * np.diag(np.maximum(model.A.diagonal().real, 0) + EPS * abs(model.poles))
    model, inputs = replace(model, A=A), model.B.shape[1]
    columns = model.states(points).reshape(model.order, -1).T
    columns = np.hstack([columns, np.tile(np.eye(inputs), (len(points), 1))]) if free_D else columns
    misfit = (target - model.response(points)).transpose(0, 2, 1).reshape(len(columns), -1)
    if model.is_real:
        columns, misfit = (np.vstack([X.real, X.imag]) for X in (columns, misfit))
    sizes = np.maximum(la.norm(columns, axis=0), np.finfo(float).tiny)
    change = la.lstsq(columns / sizes, misfit)[0].T / sizes
    return replace(model, C=model.C + change[:, : model.order], D=model.D + (change[:, model.order :] if free_D else 0))
