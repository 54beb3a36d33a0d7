"""Make a regulator's loop stable by moving its modes, and say why it is stable or why it cannot be."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la

from ..errors import InputError
from ..linalg.dense_regulator import moved
from ..linalg.running_sum import Correction
from ..linalg.tall import BLUR, EPS, row_norms
from ..methods import auto
from ..pencils.energy import Energy
from ..pencils.feedback import Feedback
from ..pencils.mode_space import Modes, named
from ..records import REQUESTS, Reason, Stop
from ..runtime.options import Options
from ..state.run import Run
from .stability import Search

#: A mode at rest is moved at least this share of the fastest rate, which is well clear of rounding.
LEAST_MOVE = 1e-6
#: A mode's vector is known to some digits fewer than its residual, so a reach below this may be a zero.
UNREACHED = 1e-7
BY_ENERGY = "the closed loop is stable: the plant loses energy, and K is too near the optimal gain to undo that"


class Unreachable(Stop):
    @classmethod
    def of(cls, modes: Modes, loop: Feedback) -> Unreachable:
        value = least_reached(modes, loop)[0]
        return cls(
            Reason.UNSTABLE, f"the pair cannot be stabilised: B does not reach the mode with the eigenvalue {value}"
        )


def least_reached(modes: Modes, loop: Feedback) -> tuple[str, float]:
    """By Hautus's test: that eigenvalue as the caller knows it, and its reach from 0 to 1. Collective."""
    norms = np.sqrt(loop.group.sum(row_norms((loop.G * modes.units).T) ** 2))
    T, inputs = modes.T, loop.seen(modes.basis) / np.maximum(norms, np.finfo(float).tiny)[:, None]

    def test() -> tuple[str, float]:
        # Modes count as distinct unless they are nearly within rounding.
        width, (own, vectors) = 1e-4 * modes.blur / BLUR or 1.0, np.linalg.eig(T)
        values = modes.values[modes.growth >= min(-modes.blur, modes.growth.max())]
        # Each test is an SVD, so it is made where a vector is reached least, and where eigenvalues are repeated most.
        by_vector = own[np.argsort(row_norms((inputs @ vectors).T))]
        repeats = (abs(values[:, None] - values) < width).sum(1)
        values = np.unique([*(values[np.argmin(abs(values - x))] for x in by_vector[:2]), values[np.argmax(repeats)]])
        reaches = [la.svdvals(np.vstack([(T - value * np.eye(len(T))) / width, inputs]))[-1] for value in values]
        return named(complex(values[np.argmin(reaches)]).conjugate(), modes.blur), float(min(reaches))

    return loop.group.decide(test)


class Stabiliser:
    """Collective."""

    #: Whether all the plant's modes that do not decay are known, and whether X has had to mirror any.
    _is_searched = has_mirrored = False
    #: If it has shown that there are none.
    _energy: Energy | None = None
    #: Whether the last search has shown the loop to be stable.
    _is_cleared = False

    def __init__(self, run: Run) -> None:
        assert run.problem.loop
        self.run, self.options, self.problem, self.loop = run, run.options, run.problem, run.problem.loop
        self._is_large = run.problem.layouts[0].size > auto.DENSE_FIRST

    @property
    def needs_search(self) -> bool:
        """Whether nothing else can show the loop to be stable."""
        return self._is_large and self.run.method != "dense" and not self._energy

    @property
    def can_hide_errors(self) -> bool:
        """Whether the loop is stable, but its slow modes need not be X's leading columns, as they are in diffusion."""
        return not self.problem.continuous.sides[0].hermitian if self._energy else self._is_cleared

    def ways(self, for_search: bool) -> Iterator[Options]:
        """To solve with shifts, best first. Products that found X check K too, unless auto can factor cheaply."""
        run, side = self.run, self.problem.continuous.sides[0]
        if not self._is_large or run.method == "dense":
            return
        has_solver = side.pencil.has_entries or side.pencil.brings_solver
        factors = run.method in auto.EXTENDED or (self.options.method == "auto" and side.can_factor_cheaply)
        if run.method == "adi" and (has_solver or not for_search):
            yield run.options
        elif not (for_search or side.pencil.brings_solver or (has_solver and factors)):
            yield replace(self.options, inner="iterative", pc=None)
        if has_solver:
            rough = replace(self.options, tol=self.options.tol**0.5)
            for choice in auto.shifted_solves([side], np.ones(self.loop.G.shape[1]), rough, run.budget):
                options = choice.applied_to(self.options)
                if choice.method == "adi" and not (run.method == "adi" and options == run.options):
                    yield options

    def prepare(self) -> None:
        """Give a new X the part that makes the loop stable. Raises `Stop` if nothing can."""
        run, loop, problem, solution = self.run, self.loop, self.problem, self.run.iterate.solution
        if loop.start is not None and not solution.rank:
            loop.set(loop.start)
            for modes in self._search():
                raise InputError(f"K0 does not stabilise: A - B K0 has the eigenvalue {least_reached(modes, loop)[0]}")
            return
        if run.method == "dense":
            return
        if self._is_large and not loop.cost.cross.any():
            may_solve = bool({run.method, run.next_method} & {"adi", *auto.EXTENDED})  # products may be only a trial
            energy = Energy(problem.sides[0], problem.continuous.sides[0], may_solve)
            if energy.falls():
                self._energy, self._is_searched = energy, True
        if solution.rank:
            return
        equation, is_free = problem.equation, loop.cost.has_free_inputs
        if is_free:  # X = 0 has no gain then, so that of weighted inputs starts Newton's method
            problem.equation = replace(equation, cost=replace(loop.cost, weight=np.eye(len(loop.weight))))  # type: ignore[call-arg]
        run.linearize()
        if not self._is_searched:
            self._move(search := self._search().loosely(), at_start=True)
            self._is_searched = search.is_conclusive
        if is_free:
            loop.start, problem.equation = loop.K, equation
        if is_free or not self.has_mirrored:  # the methods move modes at rest themselves
            solution.keep(np.arange(0))
            run.linearize()

    def verdict(self, error: np.ndarray | None) -> tuple[str, list[Modes]]:
        """What is shown of the loop, whose gain has this `error`; and its modes that did not decay.

        Those that grew have now been mirrored.
        """
        loop, cost = self.loop, self.loop.cost

        def allowed() -> float:
            """The optimal loop amplifies no disturbance of its inputs by more than the inverse of this (Kalman)."""
            is_convex = np.linalg.eigvalsh(cost.constant)[0] >= -EPS * abs(cost.constant).max()
            return np.linalg.norm(loop.weight, 2) ** -0.5 if is_convex and not cost.has_free_inputs else 0.0

        if self._energy and error is not None:
            response = self._energy.response(loop.G, error @ np.linalg.inv(cost.unweighting))
            if response < loop.group.decide(allowed):
                return BY_ENERGY, []
        found = self._move(search := self._search(), at_start=False)
        self._is_cleared = search.is_conclusive
        if search.is_conclusive:
            return f"the closed loop is stable: {search.how}", found
        return (
            f"the closed loop is not shown to be stable, since {search.how}. No mode was found that does not decay, "
            "and the exact solution has none if C sees all unstable modes of A, or if K0 stabilises"
        ), found

    def explained(self, stop: Stop) -> Stop:
        """After a failure, look for the cause that no method can get round."""
        if self._is_searched or stop.reason in REQUESTS:
            return stop
        self._is_searched, gain = True, self.loop.K
        self.loop.set(np.zeros_like(gain))
        modes = next(iter(self._search()), None)
        self.loop.set(gain)
        return Unreachable.of(modes, self.loop) if modes and least_reached(modes, self.loop)[1] < UNREACHED else stop

    def _search(self) -> Search:
        run, sides = self.run, (self.problem.sides[0], self.problem.continuous.sides[0])
        return Search(*sides, run.budget, self.ways(for_search=True), is_dense=run.method == "dense")

    def _move(self, search: Search, at_start: bool) -> list[Modes]:
        """Mirror the modes that grow, which leaves the residual as it is. `at_start`, move those that linger too."""
        loop, side, found = self.loop, self.problem.sides[0], list[Modes]()
        for modes in search:
            found.append(modes)
            if least_reached(modes, loop)[1] < UNREACHED:
                raise Unreachable.of(modes, loop)
            if not (at_start or modes.grow):
                break
            b = loop.inputs(modes.basis)
            least = (LEAST_MOVE * side.speed / (np.linalg.norm(b) or 1.0)) ** 2
            load = modes.linger * max(least, at_start * side.of_E.norm**-2)
            if (Y := loop.group.decide(partial(moved, modes.T, b, load, loop.cost))) is None:
                raise Unreachable.of(modes, loop)
            self.run.iterate.solution.add([Correction(modes.basis, len(Y))], Y, 0.0)
            self.has_mirrored |= modes.grow
            self.run.linearize()
        return found
