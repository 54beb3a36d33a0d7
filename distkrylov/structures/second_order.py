"""Reduce a small structure to one with M, D and K of its own, by a Galerkin projection.

A sharp resonance needs its exact mode, and what is damped or outside the band is better served by combinations. So
the basis has the modes with the highest peaks, and then the leading directions of the response in the others. Several
such splits are measured, and the best is taken.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..linalg.tall import BLUR
from ..systems.dense_truncation import Cut, DenseTruncation, smallest_within
from ..systems.frequencies import Frequencies
from .projected import Projected


@dataclass(frozen=True)
class OnBasis:
    model: Projected
    basis: np.ndarray


def second_order_cut(projected: Projected, truncation: DenseTruncation, spent: float) -> Cut[OnBasis]:
    """A part of the request's `max_error` is `spent`."""
    (modal, modes, _), request = projected.modal, truncation.request
    snapshots, peaks, shapes = _responses(projected, truncation)
    ranked, size = np.argsort(-peaks, kind="stable"), len(modes)

    def candidate(order: int, exact: int) -> tuple[bool, float, np.ndarray]:
        others = ranked[exact:]
        Q = np.hstack(
            [shapes[:, ranked[:exact]], shapes[:, others] @ np.linalg.svd(snapshots[others])[0][:, : order - exact]]
        )
        small = modal.on(Q)
        is_unstable = Frequencies.of(small.system.poles, request.band, small.rest_radius).unstable.any()
        return bool(is_unstable), truncation.distance(small.system), Q

    def of_order(order: int) -> Cut[OnBasis]:
        counts = {order, 0, *(order - 2**k for k in range(order.bit_length()))}
        _, error, Q = min((candidate(order, exact) for exact in sorted(counts)), key=lambda found: found[:2])
        small, own_modes, _ = modal.on(Q).modal
        masses = small.M.diagonal()
        unit = np.diag(masses**-0.5 if masses.min() > BLUR * masses.max() else np.ones(order))
        return Cut(OnBasis(small.on(unit), modes @ Q @ own_modes @ unit), error)

    if request.order:
        truncation.require_room(request.order, states_in_one=2)
        return of_order(min(request.order, size))
    allowed = truncation.allowed(spent)
    first = max(1, (truncation.kept.order + int(np.sum(truncation.values / 2 > allowed))) // 2)
    found = smallest_within(allowed, of_order, range(min(first, size), size + 1))
    assert found
    return found


def _responses(projected: Projected, truncation: DenseTruncation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A factor of the responses of the system and its adjoint in some shapes; the peak of each shape; and those.

    They are the modes, with an energy of 1. The rigid ones are turned so that the ports reach as few as can be.
    """
    (modal, modes, _), system, points = projected.modal, projected.system, 1j * truncation.where.samples()
    size = len(modes)
    energies = modal.K.diagonal() + projected.rate**2 * modal.M.diagonal() if projected.has_modes else np.ones(size)
    shapes, rigid = np.diag(energies**-0.5), ~modal.K.any(axis=0)
    sides = []
    for observes, basis in ((False, system.right[:size]), (True, system.left[size:])):
        sides.append(np.tensordot(la.solve(modes @ shapes, basis), system.states(points, observes), 1))
    norms = [np.maximum(la.norm(X, axis=(0, 2)), np.finfo(float).tiny ** 0.5) for X in sides]
    sides = [X * np.sqrt(other / own)[:, None] for X, own, other in zip(sides, norms, norms[::-1], strict=True)]
    snapshots = system.compressed(np.concatenate(sides, axis=2).reshape(size, -1))
    turn = np.eye(size)
    if rigid.any():
        turn[np.ix_(rigid, rigid)] = np.linalg.svd(snapshots[rigid])[0]
    right, left = (la.norm(np.tensordot(turn.T, X, 1), axis=2) for X in sides)
    return turn.T @ snapshots, (right * left).max(axis=1), shapes @ turn
