"""Find the modes of a loop that do not decay, or show that it has none.

A small loop gets all its eigenvalues. In a large one, ADI damps a random block. No step can shrink its part in such a
mode, so once the block is small there is none, but for a chance of one in 100,000. If it does not get small, it holds
the mode.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from ..adi.damping import DENSE_ROWS, Damping
from ..linalg.dense_regulator import balancing_units
from ..linalg.tall import BLUR, EPS, adjoint, probe_block
from ..methods.auto import DENSE_FIRST
from ..pencils.mode_space import COLUMNS, Modes, ModeSpace, growth_of
from ..pencils.side import Side
from ..records import REQUESTS, Reason, Stop
from ..runtime.options import Options
from ..state.budget import Budget

#: The block's columns, and the norm at which it is small. Each column has that little of a mode once in 300 times.
PROBES, SMALL = 2, 3e-3
#: At this norm it has shown any mode that grows, unless that is all but undamped.
FAIRLY_SMALL = 0.5
#: It is looked at when its square has grown by this, or has not halved in so many steps.
GROWTH, STALLED = 1e3, 4
#: Its products with itself must stay in range.
OVERFLOW = 1e200
BY_DAMPING = "shifted solves damp a random state in it to nothing"


def _lasts(discrete: bool, margin: float) -> Callable[[complex, float], bool]:
    """LAPACK passes a complex number, or for a real matrix its two parts."""
    return lambda value, imaginary=0.0: bool(growth_of(value + 1j * imaginary, discrete) >= -margin)  # type: ignore[misc]


class Search:
    """Under the side's feedback, which the caller changes for each find so that those modes decay. Collective."""

    #: Whether it has ended with proof that no mode is left, and by what means.
    is_conclusive, how = False, ""
    _small = SMALL
    #: New units make a small loop's eigenvalues more accurate, and its vectors less so in the given units.
    balances = True

    def __init__(self, side: Side, shifted: Side, budget: Budget, ways: Iterable[Options], is_dense: bool) -> None:
        """`shifted` is the side in continuous time. `ways` say how to solve with it, best first, if there is any."""
        self.side, self.shifted, self.budget, self.ways = side, shifted, budget, ways
        self._is_dense, self.discrete = is_dense or side.layout.size <= DENSE_FIRST, side is not shifted
        #: The way that has got to the end.
        self.way: Options | None = None

    def loosely(self) -> Search:
        """For a caller who will search again in the end. It stops sooner, without proof."""
        self._small = FAIRLY_SMALL
        return self

    def __iter__(self) -> Iterator[Modes]:
        if self._is_dense:
            yield from self._all_modes()
            return
        for options in self.ways:
            try:
                yield from self._by_damping(options)
                return
            except Stop as failure:
                if failure.reason in REQUESTS:
                    raise
                self.how = f"the search failed ({failure.advice})"
        if self.how and self.side.layout.size <= DENSE_ROWS:
            yield from self._all_modes()
            return
        self.how = self.how or "products alone find only a mode that is far from the others"
        while modes := self._near([probe_block(self.side.layout, 1, seed=16)], None, True):
            yield modes

    def _by_damping(self, options: Options) -> Iterator[Modes]:
        layout, self.way = self.side.layout, options
        probes = probe_block(layout, PROBES, seed=16)
        with Damping(self.shifted, options, self.budget, probes, []) as damping:
            first = least = damping.estimates[0]
            waited, patience, known = 0, STALLED + damping.price, np.zeros(0)
            while not damping.estimates[-1] <= self._small**2:
                failure = None
                try:
                    damping.step()
                except Stop as stop:
                    if (failure := stop).reason in REQUESTS:
                        raise
                now, waited = damping.estimates[-1], waited + 1
                if not now < OVERFLOW:
                    raise Stop(
                        Reason.STAGNATED, "a random state grows without bound, in modes that could not be told apart"
                    )
                if now < least / 2:
                    least, waited = now, 0
                elif failure or waited >= patience or now > GROWTH * least:
                    damping.drop_shifts()
                    recent = list(damping.recent)[::-1][: COLUMNS // 2 // PROBES]
                    if modes := self._near([damping.factor.W, *recent], damping.options, now > least * GROWTH**0.5):
                        self.shifted.learn(modes.basis)
                        yield modes
                        known, failure = np.append(known, modes.values), None
                        damping.ignore(modes.basis)
                        damping.favours_slow_modes = False
                        # The block may have had no more of a repeated eigenvalue than its own columns.
                        repeats = np.sum(abs(modes.values[:, None] - known) <= modes.blur / BLUR**0.5, axis=1).max()
                        if repeats >= PROBES or damping.estimates[-1] > first:
                            damping.start_from(probe_block(layout, PROBES, seed=16 + PROBES * len(known)))
                        least = damping.estimates[-1]
                    else:
                        least, patience = max(least, now), 2 * patience
                    waited = 0
                if failure:
                    raise failure
            self.is_conclusive, self.how = self._small == SMALL, BY_DAMPING

    def _near(self, vectors: list[np.ndarray], options: Options | None, may_grow: bool) -> Modes | None:
        """Confirmed modes in which these vectors are rich."""
        with ModeSpace(self.side, self.shifted, options, vectors) as space:
            return space.confirmed(may_grow)

    def _all_modes(self) -> Iterator[Modes]:
        side, layout, discrete = self.side, self.side.layout, self.discrete
        A, E = side.whole()

        def examine() -> Modes | None:
            M = A if E is None else np.linalg.solve(E, A)
            units = balancing_units(M, discrete)[:, None] if self.balances else np.ones((len(M), 1))
            M = M / units * units.T
            blur = BLUR * float(abs(M).sum(axis=0).max())
            # Rounding splits a defective eigenvalue by some √ε, and all its parts must be taken.
            for margin in (EPS**0.5 * blur / BLUR, blur):
                with suppress(la.LinAlgError):
                    T, U, count = la.schur(M, sort=_lasts(discrete, margin))
                    break
            else:
                T, U, count = M, np.eye(len(M)), len(M)
            if not count or growth_of(values := np.linalg.eigvals(T[:count, :count]), discrete).max() < -blur:
                return None
            left = U[:, :count]
            if count < len(M):
                X = la.solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:])
                left = left + U[:, count:] @ adjoint(X)
            left = left / units if E is None else np.linalg.solve(adjoint(E), left / units)
            return Modes(units * U[:, :count], T[:count, :count], values, discrete, blur, units, left)

        if modes := layout.group.decide(examine):
            own = slice(layout.start, layout.stop)
            basis, left = (np.asfortranarray(np.asarray(X)[own], side.backend.dtype) for X in (modes.basis, modes.left))
            yield replace(modes, basis=basis, left=left, units=modes.units[own])
        self.is_conclusive, self.how = True, f"we computed all {layout.size} eigenvalues"
