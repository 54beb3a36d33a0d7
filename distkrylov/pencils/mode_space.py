"""Confirm the modes of a loop that do not decay, in a small space that grows by solves with their residuals.

Only modes whose own residual confirms them count, since a stable matrix can have unstable Ritz values. In a flow those
have small residuals too, and a pole at one only makes more. So the pole starts far to the right and stays there, which
with exact solves is the shift-and-invert Krylov-Schur method. It comes closer only if that gets nowhere.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backends import Resource
from ..linalg.gram_schmidt import Basis
from ..linalg.ritz_groups import SPLIT, Groups, RitzPairs
from ..linalg.tall import BLUR, combine, gram, overlap, sketch
from ..linear_solvers.inner_solver import Effort
from ..linear_solvers.multigrid_solver import multigrid_scratch
from ..records import Stop
from ..runtime.options import Options
from .inverse import Inverse, inner_kind, uses_multigrid
from .side import Side

#: The columns of the space and those that a restart keeps, with solves and by products alone.
COLUMNS, KEPT, FEWER_COLUMNS, FEWER_KEPT = 40, 20, 24, 4
#: The most directions of the residual in one step.
DIRECTIONS = 4
#: How far each pole is to the right of the best Ritz value, as a share of its modulus. The first is also made real.
#: An iteration's pole stays at the third number, or its matrix would be nearly singular.
OFFSETS, ITERATIVE_OFFSET = (2.0, 0.3, 0.03, 0.003), 0.2
#: At this many times its split from a double eigenvalue, a solve keeps some digits of the second vector.
CLEAR_OF_SPLIT = 1e4
#: A pole is given up after so many exact or rough steps without a digit of progress. Flows took up to 30 to begin.
EXACT_STEPS, ROUGH_STEPS = 40, 8
#: The solves act on a residual, so they may be rough: with multigrid, and with other iterations.
ROUGH_MULTIGRID, ROUGH = 0.1, 1e-3
#: Without solves the space is filled so many times, by products.
FILLS = 6
#: Modes whose residual stalls above rounding still count if it is below these shares: of the operator's norm, and of
#: their growth rate.
OF_NORM, OF_RATE = 1e-9, 1e-6


@dataclass
class Modes:
    """This rank's rows of U with (A - K G*) U = E U T. U is orthonormal in the `units`."""

    basis: np.ndarray
    T: np.ndarray
    values: np.ndarray
    discrete: bool
    #: How far rounding can move an eigenvalue.
    blur: float
    units: Any = 1.0
    #: The same for the adjoint, if it has come along.
    left: np.ndarray | None = None

    @property
    def growth(self) -> np.ndarray:
        return growth_of(self.values, self.discrete)

    @property
    def grow(self) -> bool:
        return bool(self.growth.max() > self.blur)

    @property
    def linger(self) -> bool:
        """Whether some neither grow nor decay."""
        return bool(self.growth.min() <= self.blur)


def growth_of(values: Any, discrete: bool) -> Any:
    return abs(values) - 1 if discrete else values.real


def named(value: complex, blur: float) -> str:
    value = complex(*(part * (abs(part) > blur) for part in (value.real, value.imag)))
    return f"{value:.4g}" if abs(value.imag) > 1e-8 * abs(value) else f"{value.real + 0.0:.4g}"


class ModeSpace(Resource):
    """Davidson's method for a group of eigenvalues, on a side with a feedback. Collective."""

    _inverse: Inverse | None = None
    _found: Modes | None = None

    def __init__(self, side: Side, shifted: Side, options: Options | None, vectors: list[np.ndarray]) -> None:
        """`shifted` is the side in continuous time. It takes the solves, unless there are no `options` for them."""
        super().__init__(side.backend)
        self.side, self.shifted, self.options, self.discrete = side, shifted, options, side is not shifted
        self._blocks = [side.layout.allocate(COLUMNS if options else FEWER_COLUMNS) for _ in range(2 + bool(side.E))]
        #: V, A V and E V, and all their inner products.
        self._arrays, self._gram = (
            [self._blocks[i % len(self._blocks)].array for i in range(3)],
            np.zeros((3, 0, 3, 0), side.backend.dtype),
        )
        self.basis, self._start = Basis(side.group, self._arrays[0]), vectors[0]
        for X in vectors:
            self._add(X)

    def release(self) -> None:
        for block in self._blocks:
            block.free()

    def confirmed(self, may_grow: bool, known: Sequence[complex] | np.ndarray = ()) -> Modes | None:
        """Some that do not decay. Unless they `may_grow`, it looks only briefly, and close to the best Ritz value.

        The eigenvalues may be `known`, and then they count in any case.
        """
        options, self._known = self.options, np.asarray(known)
        if options and uses_multigrid(self.shifted, options):
            _ = self.shifted.hierarchy  # outside the scope, so that later solves find it
        with self.backend.scope(), suppress(Stop):  # a solve that fails leaves what has been found
            if not options:
                self._by_products()
                return self._found
            groups = self._examined()
            for offset in OFFSETS[self.side.hermitian if may_grow else -2 :]:
                if self._found or self.side.group.request or (groups.value is None and not len(groups.T)):
                    break
                self._set_pole(groups, offset, options)
                groups = self._grown(EXACT_STEPS if may_grow else ROUGH_STEPS)
        if request := self.side.group.request:
            raise Stop.on_request(request)
        return self._found

    def _examined(self) -> Groups:
        """It also takes the settled modes as found if they are good enough, and sets the next directions."""
        side, speed = self.side, self.side.speed
        groups = side.group.decide(lambda: self._pairs().groups(self._known, DIRECTIONS, side.hermitian))
        R, count = np.empty((len(self._start), groups.defects.shape[1]), self._gram.dtype, order="F"), len(groups.T)
        combine(self._used[1:], groups.defects, R)
        G = side.group.sum(gram([R]))
        self._residual = float(abs(G.diagonal()[:count]).sum() ** 0.5)
        modes = Modes(R[:, :0], groups.T, groups.values, self.discrete, BLUR * speed)
        if count and self._residual <= max(min(OF_NORM * speed, OF_RATE * abs(modes.growth).min()), modes.blur):
            combine(self._used[:1], groups.vectors, U := np.empty_like(R[:, :count]))
            self._found = replace(modes, basis=U)
        # Where an open value is only possible, the settled ones go first.
        used = slice(None) if groups.lasts or not count else slice(count)
        squares, directions = side.group.decide(lambda: np.linalg.eigh(G[used, used]))
        large = squares > ROUGH**2 * squares.max(initial=0)
        self._directions = np.asfortranarray(
            R[:, used] @ (directions[:, large] / squares[large] ** 0.5)[:, ::-1][:, :DIRECTIONS]
        )
        return groups

    def _grown(self, patience: int) -> Groups:
        """Step until all that may be modes are at rounding level, or this pole gains nothing more."""
        inverse, blur = self._inverse, BLUR * self.side.speed
        assert inverse
        columns = 0 if inverse.is_direct else inverse.parts * multigrid_scratch(False, DIRECTIONS)
        effort = Effort(np.empty((len(self._start), columns), self._gram.dtype, order="F"))
        patience, waited, best = patience if inverse.is_direct else ROUGH_STEPS, 0, np.full(3, np.inf)
        for step in itertools.count():
            if self.basis.spare().shape[1] < inverse.parts * self._directions.shape[1]:
                self._restart(-inverse.shift)
            has_grown = self._add(inverse.solve(self._directions, effort))
            groups = self._examined()
            count = len(groups.T)
            is_done = not groups.lasts and (self._residual <= blur / 4 if count else groups.value is None)
            # Progress is one more settled mode, or a digit in their residual or in that of the best open value.
            now = np.array([100.0**-count, max(self._residual, blur / 4) if count else np.inf, groups.residual])
            if now[0] < best[0]:
                best[1:] = np.inf
            waited, best = 0 if np.any(now < best / 10) else waited + 1, np.where(now < best / 10, now, best)
            patience = min(patience, 2 * ROUGH_STEPS) if self._found and self._residual <= blur else patience
            is_stuck = not has_grown or waited >= patience or self.side.group.request
            if is_stuck or (is_done and (count or step >= ROUGH_STEPS)):
                break
            if not self._directions.size:  # the space is still too small to tell
                self._directions = self._used[2][:, -1:].copy(order="F")
        return groups

    def _set_pole(self, groups: Groups, offset: float, options: Options) -> None:
        side = self.shifted
        value = groups.values[0] if len(groups.T) or groups.value is None else groups.value
        if len(self._known):
            value = self._known[np.argmin(abs(self._known - value))]
        rate = (value - 1) / (value + 1 or BLUR) if self.discrete else value
        is_direct = inner_kind(side, options) == "direct"
        distance = (offset if is_direct else max(offset, ITERATIVE_OFFSET)) * abs(rate) + 1e-10 * (side.speed or 1.0)
        # Next to a defective eigenvalue, solves would drown all but its first vector. Rounding has split it into parts.
        gaps = abs(np.append(self._known, groups.values) - value)
        distance = max(distance, offset * CLEAR_OF_SPLIT * gaps[gaps <= SPLIT * self.side.speed].max(initial=0))
        pole = distance if offset == OFFSETS[0] else complex(max(rate.real, 0) + distance, rate.imag)
        if self._inverse:
            self._inverse.free()
        tol = ROUGH_MULTIGRID if uses_multigrid(side, options) else ROUGH
        self._inverse = Inverse(side, replace(options, inner_tol=tol), -complex(pole))
        if is_direct and offset == OFFSETS[0]:  # what earlier poles have left would only mislead
            self.basis.clear()
            self._gram, self._directions = self._gram[:, :0, :, :0], self.side.times_mass(sketch(self._start, 1))

    def _by_products(self) -> None:
        """Fill the space with the Krylov space of A - θ E, which needs no inverse of E (Golub and Ye)."""
        for _ in range(FILLS):
            groups = self._examined()
            if self._found:
                return
            value = self.side.group.decide(lambda: max(self._pairs().values, key=np.real, default=0))
            if self.basis.spare().shape[1] < 2:
                self._restart(self.shifted.speed)
            goes_on = self._add(self._directions[:, :1] if self._directions.size else self._used[1][:, -1:])
            while goes_on:
                _, images, masses = self._used
                goes_on = self._add(images[:, -1:] - (groups.value or value).real * masses[:, -1:])
        self._examined()

    def _pairs(self) -> RitzPairs:
        return RitzPairs(self._gram, self.discrete, self.side.speed)

    @property
    def _used(self) -> list[np.ndarray]:
        return [X[:, : self.basis.size] for X in self._arrays]

    def _restart(self, pole: complex) -> None:
        Q = self.side.group.decide(lambda: self._pairs().nearest(complex(pole), KEPT if self.options else FEWER_KEPT))
        for X in (block.array for block in self._blocks):
            combine([X[:, : len(Q)]], Q, X[:, : Q.shape[1]])
        self.basis.trust(Q.shape[1])
        self._gram = self.side.group.sum(gram(self._used)).reshape(3, Q.shape[1], 3, Q.shape[1])

    def _add(self, X: np.ndarray) -> bool:
        """As much as there is room for. False if there is nothing new."""
        basis, old, side = self.basis, self.basis.size, self.side
        X = (np.hstack([X.imag, X.real]) if X.dtype != basis.columns.dtype else X)[:, : basis.spare().shape[1]]
        basis.spare(X.shape[1])[:] = X
        basis.extend(X.shape[1])
        if not (added := basis.size - old):
            return False
        new = [X[:, old:] for X in self._used]
        side.multiply_closed(new[0], new[1])
        new[2][:] = side.times_mass(new[0])
        products = side.group.sum(overlap(self._used, np.asfortranarray(np.hstack(new)))).reshape(3, -1, 3, added)
        self._gram = np.pad(self._gram, ((0, 0), (0, added)) * 2)
        self._gram[:, old:], self._gram[..., old:] = products.conj().transpose(2, 3, 0, 1), products
        return True
