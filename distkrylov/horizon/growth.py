"""Grow the space by sweeps of shifted solves."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la

from ..adi.damping import MOST_SCRATCH
from ..adi.shifts import NEARLY_REAL, NEARLY_REAL_WITH_MULTIGRID
from ..linear_solvers.inner_solver import Effort
from ..linear_solvers.multigrid_solver import WIDEST, multigrid_scratch
from ..methods import auto
from ..pencils.inverse import LEAST_INNER_TOL, Inverse, inner_kind, keeping_solvers, uses_multigrid
from ..pencils.second_order import SecondOrder
from ..records import Reason, Stop
from ..runtime.meter import phase
from ..state.run import Run
from .poles import Sweep, next_sweep
from .space import Projected, Space

#: The share of the tolerance that a solve's error may be. A larger one is a new right-hand side, for which the space
#: must grow at all rates. The solves are for residuals, so they get easier, up to the second number.
INEXACT, ROUGHEST = 0.01, 1e-2
#: Rank 0 takes minutes for a projected equation of more rows.
LARGEST = 1500
PRODUCTS = (*auto.PRODUCTS, "sksm")


class Growth(ExitStack):
    """Collective."""

    def __init__(self, run: Run, blocks: tuple[np.ndarray, np.ndarray, np.ndarray], S: np.ndarray, end: float) -> None:
        """The `blocks` are C, G and Z."""
        super().__init__()
        self.run, (self.side,), self.end = run, run.problem.sides, end
        values, vectors = np.linalg.eigh(S) if S.size else (np.zeros(0), S)
        self._roots = run.problem.group.decide(lambda: vectors * np.sqrt(abs(values)))
        options = run.options
        if options.method in PRODUCTS and not (options.inner or self.side.pencil.brings_solver):
            options = replace(options, inner="iterative")
        sizes = np.ones(blocks[0].shape[1] + blocks[2].shape[1])
        self._options, self._choices = options, auto.inner_solvers("adi", [self.side], sizes, options, run.budget)
        self._choose()
        self.enter_context(keeping_solvers(self.side, run.budget.free))
        tests = self._energy_tests if isinstance(self.side.pencil, SecondOrder) else None
        self.space = self.enter_context(Space(self.side, *blocks, tests))

    @property
    def room(self) -> int:
        """The columns that the space may still take."""
        budget, size = self.run.budget, self.space.size
        if budget.given:
            return min(budget.share - self._scratch, LARGEST) - size
        return LARGEST - size if budget.has_room_for(2 * self.space.vectors) else 0

    def plan(self, small: Projected) -> Sweep:
        side, real = self.side, self.side.backend.dtype.kind != "c"
        ends = np.hstack([M / (la.norm(M.ravel()) or 1.0) for M in (small.c @ self._roots, small.z)])
        # A sweep's Schur form costs the cube of the size, so the size grows by a share of itself at most.
        room = min(self.room, max(self.space.size // 2, 16 * ends.shape[1]))

        def plan() -> Sweep:
            scale = la.norm((small.mass @ ends).ravel()) or 1.0
            return next_sweep(small, ends / scale, (1 / self.end, side.speed), real, self._shift_for, room)

        with phase("shifts"):
            return side.group.decide(plan)

    def take(self, small: Projected, sweep: Sweep) -> None:
        """What it has found stays, also if it raises `Stop`."""
        run, columns = self.run, []
        tol = float(np.clip(INEXACT * run.options.tol / sweep.worst, LEAST_INNER_TOL, ROUGHEST))
        try:
            for shift, Y in sweep.solves:
                is_split = Y.dtype.kind == "c" and self.side.backend.dtype.kind != "c"
                load = self.space.leak(small.H, np.hstack([Y.real, Y.imag]) if is_split else Y)
                X = self._solve(shift, tol, load[:, : Y.shape[1]] + 1j * load[:, Y.shape[1] :] if is_split else load)
                columns += [X.real, X.imag] if X.dtype != self.side.backend.dtype else [X]
                run.journal.stats.iterations += 1
                run.report_iteration(waiting_columns=self.space.size)
        except Stop:
            self._add(columns)
            raise
        self._add(columns)

    def _add(self, columns: list[np.ndarray]) -> None:
        if columns:
            self.run.budget.hold(self, self.space.size + sum(X.shape[1] for X in columns) + self._scratch)
            self.space.extend(np.hstack(columns))

    def _solve(self, shift: complex, tol: float, load: np.ndarray) -> np.ndarray:
        self.side.stats.inner_solves += 1
        while True:
            options, inverse = replace(self.options, inner_tol=self.options.inner_tol or tol), None
            try:
                inverse = Inverse.kept_or_new(self.side, options, shift)
                with self.side.layout.allocate(self._scratch) as scratch:
                    X = inverse.solve(load, Effort(scratch.array))
                inverse.put_away()
                return X
            except Stop as failure:
                if inverse:
                    inverse.free()
                if failure.reason is not Reason.INNER_SOLVE or not self._choices:
                    raise
                self.run.journal.note(f"with the shift {shift:.3g}, {failure.advice}. Another inner solver takes over")
                self._choose()

    def _energy_tests(self, V: np.ndarray) -> np.ndarray:
        pencil = self.side.pencil
        assert isinstance(pencil, SecondOrder)
        try:
            return pencil.energy_tests(V, 1 / self.end, partial(self._solve, complex(-1 / self.end), self.options.tol))
        except Stop:  # the next solve will end the work, and until then any T gives a projection
            return V

    def _choose(self) -> None:
        side, choice, budget = self.side, self._choices.pop(0), self.run.budget
        self.options = options = choice.applied_to(self._options)
        if choice.why:
            self.run.journal.note(choice.why)
        self._multigrid = uses_multigrid(side, options)
        wanted = multigrid_scratch(side.suits_cg, WIDEST) if self._multigrid or side.suits_cg else MOST_SCRATCH
        self._scratch = 0 if inner_kind(side, options) == "direct" else min(wanted, max(budget.share // 3, 8))

    def _shift_for(self, shift: complex) -> complex:
        nearly_real = NEARLY_REAL_WITH_MULTIGRID if self._multigrid else NEARLY_REAL
        if abs(shift.imag) <= (nearly_real if self.side.pencil.takes_complex_shifts else math.inf) * abs(shift.real):
            shift = complex(-abs(shift))
        return self.side.shelf.nearest(shift) if self.side.shelf else shift
