"""A small second-order model, and its first-order form.

That is made from the reciprocal, in which a massless row is no more than a zero eigenvalue. With K = I and M = L R*,
the states q and p = R* q' have T [q; p]' = -[q; p] + [B u; 0] for T = [[D, L], [-R*, 0]].
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from ..errors import InputError
from ..linalg.tall import BLUR, hermitian_part
from ..systems.dense_system import DenseSystem
from .model import INDEFINITE, Unsuited

#: A shape is rigid if its energy is below this share of the terms that it is summed from: CalculiX writes 14 digits.
#: Files with fewer show it by a negative energy, which is put down to rounding up to the second share.
RIGID, FEW_DIGITS = 1e-14, 1e-9
#: Rounding splits a double pole at zero by √ε of the shift. This is far from that, and from the slowest other pole.
REST_RADIUS = 1e-6


@dataclass(frozen=True, eq=False)
class Projected:
    M: np.ndarray
    D: np.ndarray
    K: np.ndarray
    B: np.ndarray
    Cp: np.ndarray
    Cv: np.ndarray
    feedthrough: np.ndarray
    #: The diagonal of the large K + σ M, projected.
    units: np.ndarray
    damping_ratio: float
    shift: float

    def on(self, V: np.ndarray, W: np.ndarray | None = None) -> Projected:
        """The projection on these columns, along those of W if that is another."""

        def between(X: np.ndarray) -> np.ndarray:
            product = (V if W is None else W).T @ X @ V
            return hermitian_part(product) if W is None and _is_symmetric(X) else product

        square: dict[str, Any] = {name: between(getattr(self, name)) for name in ("M", "D", "K", "units")}
        return replace(self, B=(V if W is None else W).T @ self.B, Cp=self.Cp @ V, Cv=self.Cv @ V, **square)

    @property
    def has_modes(self) -> bool:
        return _is_symmetric(self.M) and _is_symmetric(self.K)

    @property
    def _shares(self) -> np.ndarray:
        """The energy of each coordinate's shape, over the terms that it is summed from."""
        return (self.K.diagonal() if self.has_modes else la.norm(self.K, axis=0)) / self.units.diagonal()

    @property
    def sensitivity(self) -> float:
        """How many times a relative change in the entries of K can change a mode's stiffness."""
        shares = self.modal[0]._shares
        return float(1 / shares[shares > 0].min(initial=np.inf))

    @cached_property
    def modal(self) -> tuple[Projected, np.ndarray, int]:
        """The model in its normal modes, slowest first; those; and the number of rigid ones among them.

        The rigid ones get no stiffness at all, and the damping ratio becomes a part of D. An unsymmetric model has
        the singular vectors of K for its modes.
        """
        try:
            modes = la.eigh(self.M, self.K + self.shift * self.M)[1] if self.has_modes else la.svd(self.K)[2].T
        except la.LinAlgError:
            raise Unsuited(INDEFINITE) from None
        model = self.on(modes := modes[:, ::-1])
        if (shares := model._shares).min() < -FEW_DIGITS:
            raise Unsuited(INDEFINITE)
        flexible = shares > max(RIGID, -10 * shares.min())
        K = model.K * flexible * (flexible[:, None] if self.has_modes else 1)
        D = model.D + np.diag(2 * self.damping_ratio * np.sqrt(abs(K.diagonal() * model.M.diagonal())))
        return replace(model, D=D, K=K, damping_ratio=0.0), modes, int(np.sum(~flexible))

    @cached_property
    def rate(self) -> float:
        """The s about which the reciprocal is taken: 0, or for a free body about its slowest flexible frequency."""
        model, _, rigid = self.modal
        if not rigid:
            return 0.0
        mass, stiffness = (abs(X).max(axis=0) if not self.has_modes else X.diagonal() for X in (model.M, model.K))
        slowness = (mass[stiffness > 0] / stiffness[stiffness > 0]).max(initial=0)
        return float(slowness**-0.5 if slowness else self.shift**0.5 or 1.0)

    @property
    def rest_radius(self) -> float:
        return REST_RADIUS * self.rate

    def response(self, points: np.ndarray) -> np.ndarray:
        """By a solve at each point, which has other rounding errors than `system`."""
        model = self.modal[0]
        states = [np.linalg.solve(s * s * model.M + s * model.D + model.K, model.B) for s in points]
        return np.array([(model.Cp + s * model.Cv) @ X for s, X in zip(points, states, strict=True)]) + self.feedthrough

    @cached_property
    def system(self) -> DenseSystem:
        """Its `right` has positions and velocities. Its `left` has what forces and what momenta are weighted with."""
        (model, modes, _), s, size = self.modal, self.rate, len(self.K)
        unit, left_unit = _making_unit(model.K + s * model.D + s * s * model.M)
        model, basis, left_basis = (
            model.on(unit, left_unit),
            modes @ unit,
            modes @ (unit if left_unit is None else left_unit),
        )
        U, masses, W = la.svd(model.M)
        count, W = int(np.sum(masses > BLUR * max(masses[0], self.has_modes * self.M.max()))), W.T
        is_definite = _is_symmetric(model.M) and np.all(np.sum(U * W, axis=0)[:count] > 0)
        roots, W = np.sqrt(masses[:count]), U if is_definite else W
        L, R, massless = U[:, :count] * roots, W[:, :count] * roots, W[:, count:] @ W[:, count:].T
        T = np.block([[model.D + 2 * s * L @ R.T, L], [-R.T, np.zeros((count, count))]])

        whole = _in_schur_form(T)
        instant, finite = whole.split(abs(whole.poles) <= BLUR * abs(whole.poles).max())
        inverse = np.linalg.inv(finite.A)
        A, (q, p) = s * np.eye(len(inverse)) - inverse, np.vsplit(finite.right, [size])
        velocities = s * q + W[:, :count] / roots @ p - massless @ q @ inverse
        forces = finite.left[:size] @ inverse.T
        B, static = forces.T @ model.B, instant.right[:size] @ instant.left[:size].T @ model.B
        if la.norm(model.Cv @ massless @ static) > BLUR**0.5 * la.norm(model.Cv) * la.norm(model.B):
            raise InputError(
                "the response grows without limit with the frequency, since an output is the velocity of a row with "
                "neither mass nor damping that an input drives: give that row a mass, or measure its position"
            )
        D = self.feedthrough + model.Cp @ static + model.Cv @ massless @ q @ B
        momenta = la.solve(basis.T, finite.left[:size] - s * model.M.T @ forces)
        left, right = np.vstack([momenta, left_basis @ forces]), np.vstack([basis @ q, basis @ velocities])
        return DenseSystem(A, B, model.Cp @ q + model.Cv @ velocities, D, left, right, is_schur=True)


def _is_symmetric(X: np.ndarray) -> bool:
    """What is meant to be is kept so exactly."""
    return np.array_equal(X, X.T)


def _making_unit(K: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """V and W with Wᵀ K V = I. W is None if V will do."""
    if _is_symmetric(K):
        R, failed = la.lapack.dpotrf(K)
        if not failed:
            return la.solve_triangular(R, np.eye(len(K))), None
    U, values, V = la.svd(K)
    return V.T / np.sqrt(values), U / np.sqrt(values)


def _in_schur_form(T: np.ndarray) -> DenseSystem:
    """The rounding of the Schur form would swamp a light damping. That is all in T + T*, so it is put back."""
    R, Q = la.schur(T)
    lost = Q.T @ (T + T.T) @ Q - (R + R.T)
    diagonal, pairs = lost.diagonal() / 2, np.flatnonzero(R.diagonal(-1))
    diagonal[pairs] = diagonal[pairs + 1] = (diagonal[pairs] + diagonal[pairs + 1]) / 2
    none = np.zeros((len(T), 0))
    return DenseSystem(R + np.triu(lost, 1) + np.diag(diagonal), none, none.T, none[:0], Q, Q, is_schur=True)
