"""Find the modes of a loop that do not decay, or show that it has none.

A small loop gets all its eigenvalues. In a large one, ADI damps a random block. No step can shrink its part in such a
mode, so once the block is small there is none, but for a chance of one in 100,000. If it does not get small, it holds
the mode.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from ..adi.damping import DENSE_ROWS, Damping
from ..linalg.dense_regulator import balancing_units
from ..linalg.tall import EPS, probe_block
from ..methods.auto import DENSE_FIRST
from ..pencils.feedback import Feedback
from ..pencils.mode_space import Modes, ModeSpace, growth_of, least_reach
from ..pencils.modes import BLUR
from ..records import REQUESTS, Stop
from ..runtime.options import Options
from ..state.run import Run

#: The block's columns, and the norm at which it is small. Each column has that little of a mode once in 300 times.
PROBES, SMALL = 2, 3e-3
#: It is looked at when its square has grown by this, or has not halved in so many steps.
GROWTH, STALLED = 100.0, 4


def _lasts(loop: Feedback, margin: float) -> Callable[[complex, float], bool]:
    """LAPACK passes a complex number, or for a real matrix its two parts."""
    return lambda value, imaginary=0.0: bool(growth_of(value + 1j * imaginary, loop) >= -margin)  # type: ignore[misc]


class Search:
    """Under the run's feedback, which the caller changes for each find so that those modes decay. Collective."""

    #: Whether it has ended with proof that no mode is left, and by what means.
    is_conclusive, how = False, ""

    def __init__(self, run: Run, ways: Iterable[Options]) -> None:
        """`ways` say how to solve with shifts, best first. With none, there are only products."""
        self.run, self.ways, self.side = run, ways, run.problem.sides[0]

    def __iter__(self) -> Iterator[Modes]:
        if self.side.layout.size <= DENSE_FIRST or self.run.method == "dense":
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
        while modes := self._near([probe_block(self.side.layout, 1, seed=16)], None):
            yield modes

    def _by_damping(self, options: Options) -> Iterator[Modes]:
        side = self.run.problem.continuous.sides[0]
        with Damping(side, options, self.run.budget, probe_block(side.layout, PROBES, seed=16), []) as damping:
            least, waited, patience = damping.estimates[0], 0, STALLED
            while damping.estimates[-1] > SMALL**2:
                failure = None
                try:
                    damping.step()
                except Stop as stop:
                    if (failure := stop).reason in REQUESTS:
                        raise
                now, waited = damping.estimates[-1], waited + 1
                if now < least / 2:
                    least, waited = now, 0
                elif failure or waited >= patience or not now < GROWTH * least:
                    damping.drop_shifts()
                    latest = [X[:, :1] for X in (damping.factor.W, *list(damping.recent)[-2:])]
                    if np.isfinite(now) and (modes := self._near(latest, damping.options)):
                        yield modes
                        damping.estimates[:], failure = [now], None
                    else:
                        patience *= 2
                    least, waited = max(least, now), 0
                if failure:
                    raise failure
            self.is_conclusive, self.how = True, "shifted solves damp a random state in it to nothing"

    def _near(self, vectors: list[np.ndarray], options: Options | None) -> Modes | None:
        """A confirmed mode in which these vectors are rich."""
        with ModeSpace(self.side, self.run.problem.continuous.sides[0], options, vectors) as space:
            return space.confirmed()

    def _all_modes(self) -> Iterator[Modes]:
        side, layout, loop = self.side, self.side.layout, self.side.loop
        assert loop
        (A, E), G = side.whole(), layout.collect(loop.G)

        def examine() -> Modes | None:
            units = balancing_units(M := A if E is None else np.linalg.solve(E, A), loop.cost.discrete)[:, None]
            M = M / units * units.T
            blur = BLUR * float(abs(M).sum(axis=0).max())
            # Rounding splits a defective eigenvalue by some √ε, and all its parts must be taken.
            for margin in (EPS**0.5 * blur / BLUR, blur):
                with suppress(la.LinAlgError):
                    T, U, count = la.schur(M, sort=_lasts(loop, margin))
                    break
            else:
                T, U, count = M, np.eye(len(M)), len(M)
            T, U = T[:count, :count], U[:, :count]
            values = np.linalg.eigvals(T)
            if not count or growth_of(values, loop).max() < -blur:
                return None
            value, reach = least_reach(T, U.conj().T, G * units, values[growth_of(values, loop) >= -blur], blur / BLUR)
            growth = growth_of(values, loop)
            return Modes(units * U, T, value, reach, bool(growth.max() > blur), bool(growth.min() <= blur))

        modes = layout.group.decide(examine)
        if modes:
            modes.basis = np.asfortranarray(modes.basis[layout.start : layout.stop], side.backend.dtype)
            yield modes
        self.is_conclusive, self.how = True, f"we computed all {layout.size} eigenvalues"
