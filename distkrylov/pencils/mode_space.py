"""Confirm a mode of a closed loop that does not decay, in a small space that grows by solves with its residual.

Only a mode whose own residual confirms it counts, since a stable matrix can have unstable Ritz values.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la

from ..backends import Resource
from ..linalg.gram_schmidt import Basis
from ..linalg.tall import adjoint, combine, gram, row_norms
from ..linear_solvers.inner_solver import Effort
from ..linear_solvers.multigrid_solver import multigrid_scratch
from ..records import Stop
from ..runtime.options import Options
from .feedback import Feedback
from .inverse import Inverse
from .modes import BLUR
from .side import Side

#: The columns of the space, and the Ritz vectors that a restart keeps.
COLUMNS, KEPT = 24, 4
#: The poles that a suspect gets, the solves with each, and their accuracy. They act on a residual, so may be rough.
POLES, SOLVES, ROUGH = 6, 5, 1e-3
#: Without solves the space is filled so many times, by products.
FILLS = 6
#: A mode is confirmed by a residual below both these shares: of the operator's norm, and of its own growth rate.
OF_NORM, OF_RATE = 1e-9, 1e-6
#: A mode's vector is known to some digits fewer than its residual, so a reach below this may be a zero.
UNREACHED = 1e-7


@dataclass
class Modes:
    """This rank's rows of U with (A - K G*) U = E U T."""

    basis: np.ndarray
    T: np.ndarray
    #: The eigenvalue that the inputs reach least, and how well: from 0 to 1.
    value: complex
    reach: float
    #: Whether some grow, and whether some neither grow nor decay.
    grow: bool
    linger: bool

    @property
    def named(self) -> str:
        """As the caller knows it."""
        value = self.value.conjugate()
        return f"{value:.4g}" if abs(value.imag) > 1e-8 * abs(value) else f"{value.real + 0.0:.4g}"


def growth_of(values: Any, loop: Feedback) -> Any:
    return abs(values) - 1 if loop.cost.discrete else values.real


def least_reach(
    T: np.ndarray, rows: np.ndarray, G: np.ndarray, values: np.ndarray, size: float
) -> tuple[complex, float]:
    """Hautus's test at these eigenvalues of T, a part of a matrix of this `size`, with the inputs `rows` G."""
    inputs = adjoint(rows @ (G / np.maximum(row_norms(G.T), np.finfo(float).tiny)))
    # Modes count as distinct unless they are nearly within rounding.
    width, (own, vectors) = 1e-4 * size or 1.0, np.linalg.eig(T)
    # Each test is an SVD, so it is made where a vector is reached least, and where eigenvalues are repeated most.
    by_vector, repeats = (
        own[np.argsort(row_norms((inputs @ vectors).T))],
        (abs(values[:, None] - values) < width).sum(1),
    )
    values = np.unique(
        [*(values[np.argmin(abs(values - value))] for value in by_vector[:2]), values[np.argmax(repeats)]]
    )
    reaches = [la.svdvals(np.vstack([(T - value * np.eye(len(T))) / width, inputs]))[-1] for value in values]
    value = complex(values[np.argmin(reaches)])
    return complex(*(part * (abs(part) > BLUR * size) for part in (value.real, value.imag))), float(min(reaches))


class ModeSpace(Resource):
    """Collective."""

    _inverse: Inverse | None = None

    def __init__(self, side: Side, shifted: Side, options: Options | None, vectors: list[np.ndarray]) -> None:
        """`shifted` is the side in continuous time. It takes the solves, unless there are no `options` for them."""
        assert side.loop
        super().__init__(side.backend)
        self.side, self.loop, self.shifted, self.options = side, side.loop, shifted, options
        self._blocks = [side.layout.allocate(COLUMNS) for _ in range(2)]
        self.basis, self.images = Basis(side.group, self._blocks[0].array), self._blocks[1].array
        self._input_norms = np.maximum(np.sqrt(side.group.sum(row_norms(self.loop.G.T) ** 2)), np.finfo(float).tiny)
        for x in vectors:
            self._add(x)

    def release(self) -> None:
        for block in self._blocks:
            block.free()

    def confirmed(self) -> Modes | None:
        """The mode that the space's first Ritz pair converges to, if that does not decay."""
        side, speed, found, last_reach = self.side, self.side.speed, None, np.inf
        with side.backend.scope(), suppress(Stop):  # a solve that fails leaves what has been found
            for step in range(POLES * SOLVES if self.options else FILLS + 1):
                values, vectors, reaches = self._ritz_pairs()
                if not len(values):
                    break
                value, growth = values[0], growth_of(values[0], self.loop)
                x, image = (
                    columns[:, : len(vectors)] @ vectors[:, :1] for columns in (self.basis.columns, self.images)
                )
                defect = image - value * (mass := side.times_mass(x))
                residual = self.loop.norm(defect) / self.loop.norm(mass)
                # A mode at rest may look stable until it has converged.
                if growth < -BLUR * speed - residual and self.options:
                    break
                if growth >= -BLUR * speed and residual <= min(OF_NORM * speed, max(OF_RATE * growth, BLUR * speed)):
                    found = self._modes(x, value, reaches[0])
                    if not UNREACHED < reaches[0] < last_reach / 2:  # one that still falls may be the vector's error
                        break
                    last_reach = reaches[0]
                if self.basis.spare().shape[1] < 2:
                    self._restart(vectors[:, :KEPT])
                if self.options and not step % SOLVES:
                    solve = self._solver_near(value, self.options)
                defect = defect if value.imag or side.backend.dtype.kind == "c" else defect.real
                if not (self._add(solve(defect)) if self.options else self._fill(defect, value)):
                    break
        return found

    def _solver_near(self, value: complex, options: Options) -> Callable[[np.ndarray], np.ndarray]:
        rate = (value - 1) / (value + 1 or BLUR) if self.loop.cost.discrete else value
        pole = rate + 0.01 * abs(rate.real) + 1e-10 * (self.shifted.speed or 1.0)
        if self._inverse:
            self._inverse.free()
        self._inverse = inverse = Inverse(self.shifted, replace(options, inner_tol=ROUGH), -complex(pole))
        wanted = 0 if inverse.is_direct else inverse.parts * 2 * multigrid_scratch(False, self.loop.G.shape[1])
        return partial(inverse.solve, effort=Effort(np.empty((len(self.images), wanted), self.images.dtype, order="F")))

    def _modes(self, x: np.ndarray, value: complex, reach: float) -> Modes:
        side, blur = self.side, BLUR * self.side.speed
        grows, T = bool(growth_of(value, self.loop) > blur), np.array([[value]])
        if side.backend.dtype.kind != "c":
            is_pair, (a, b) = bool(value.imag), (value.real, value.imag)
            x, T = (np.hstack([x.real, x.imag]), np.array([[a, b], [-b, a]])) if is_pair else (x.real, T.real)
        value = complex(*(part * (abs(part) > blur) for part in (value.real, value.imag)))
        return Modes(np.asfortranarray(x), T, value, float(reach), grows, not grows)

    def _ritz_pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With their reach. Those that do not decay come first, the best converged leading; then the slowest."""
        side, V = self.side, self.basis.columns[:, : self.basis.size]
        seen = self.loop.seen(V) / self._input_norms[:, None]

        def decompose(G: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            k = V.shape[1]
            values, vectors = la.eig(G[:k, k : 2 * k], G[:k, 2 * k :])
            values, vectors = values[np.isfinite(values)], vectors[:, np.isfinite(values)]
            vectors = vectors / np.linalg.norm(vectors, axis=0)
            reaches, growth = np.linalg.norm(seen @ vectors, axis=0), growth_of(values, self.loop)
            decays, defects = growth < -BLUR * side.speed, np.vstack([vectors, -values * vectors])
            # A Gram matrix tells residuals apart only down to this.
            squares = np.maximum(np.sum(defects.conj() * (G[k:, k:] @ defects), axis=0).real, BLUR * side.of_A.norm**2)
            order = np.lexsort([reaches, np.where(decays, -growth, squares), decays])
            return values[order], vectors[:, order], reaches[order]

        return side.group.reduce(gram([V, self.images[:, : V.shape[1]], side.times_mass(V)]), decompose)

    def _restart(self, vectors: np.ndarray) -> None:
        is_real = self.images.dtype.kind != "c"
        Q = self.side.group.decide(lambda: la.orth(np.hstack([vectors.real, vectors.imag]) if is_real else vectors))
        for columns in (self.basis.columns, self.images):
            combine([columns[:, : len(Q)]], Q, columns[:, : Q.shape[1]])
        self.basis.trust(Q.shape[1])

    def _fill(self, defect: np.ndarray, value: complex) -> bool:
        """With the Krylov space of A - `value` E, which needs no inverse of E (Golub and Ye)."""
        has_grown = goes_on = self._add(defect)
        while goes_on:
            last = slice(self.basis.size - 1, self.basis.size)
            goes_on = self._add(self.images[:, last] - value.real * self.side.times_mass(self.basis.columns[:, last]))
        return has_grown

    def _add(self, x: np.ndarray) -> bool:
        """False if there is no room, or nothing new."""
        basis, size = self.basis, self.basis.size
        x = np.hstack([x.imag, x.real]) if x.dtype != basis.columns.dtype else x
        if basis.spare().shape[1] < x.shape[1]:
            return False
        basis.spare(x.shape[1])[:] = x
        basis.extend(x.shape[1])
        self.side.multiply_closed(basis.columns[:, size : basis.size], self.images[:, size : basis.size])
        return basis.size > size
