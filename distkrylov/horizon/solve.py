"""Solve E X' E* = A X E* + E X A* - E X G G* X E* + C S C* from X = Z Z*, as X(t) = V Y(t) V* (Kirsten and Simoncini).

V ← [E⁻¹ C, Z]
repeat
    V ← [V, a sweep of shifted solves]
    integrate the projected equation
until its true residual, and its change since the last V, meet the tolerance
"""

from __future__ import annotations

import math
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from ..driver.checkpoints import CheckpointFolder
from ..driver.environment import in_better_order, working
from ..driver.solve import check_options
from ..equations.base import Equation
from ..equations.lyapunov import Lyapunov
from ..equations.riccati import Riccati
from ..errors import InputError
from ..linalg.symmetry import sandwich
from ..linalg.tall import EPS, adjoint, combine
from ..records import Reason, Stop
from ..runtime.meter import phase
from ..runtime.options import Options
from ..state.clock import Clock
from ..state.journal import Journal
from ..state.problem import Problem
from ..state.run import Run
from .growth import LARGEST, Growth
from .look import Horizon, Look
from .space import Projected, Space
from .trajectory import Trajectory

#: Between two looks the sweeps' residual falls by the first factor, so that their difference is above the later's
#: error. Beyond a size that costs little, growth by the second will do too, which doubles the cost of a look.
LOOK_GAIN, LOOK_GROWTH, CHEAP_SIZE = 4.0, 1.25, 150
#: The looks that may fail to halve what is missing, once only rounding can explain that.
PATIENCE = 3
UNUSED = ("compress_tol", "check_every", "max_restarts")


@dataclass
class Verdict:
    residual: float = math.inf
    error: float = math.inf
    feedback_error: float = math.inf
    is_rounding: bool = False

    @property
    def worst(self) -> float:
        """A gain needs half the digits, as in the algebraic equation."""
        return max(self.residual, self.error, min(self.feedback_error, 1.0) ** 2)


def solve_differential(
    Z: np.ndarray, times: np.ndarray, equation: Equation, options: Options, journal: Journal, clock: Clock
) -> Trajectory:
    """For the algebraic `equation`. The factors are this rank's rows, and live as long as the back end. Collective."""
    check_options(equation, replace(options, method="auto"))
    if options.psd and np.linalg.eigvalsh(np.pad(equation.constant, (0, 1)))[0] < -1e-12 * abs(equation.constant).sum():
        raise InputError("psd needs a positive semidefinite S or Q. With one, X is so at all times")
    for name in (name for name in UNUSED if getattr(options, name) != getattr(Options, name)):
        journal.note(f"{name} is not used: a differential equation has one basis, and no restarts")
    if options.method != "auto":
        journal.note(f"a differential equation has one method, so {options.method} only says how it takes its solves")
    with working(equation.backend, options, journal.stats, journal.observer), ExitStack() as stack:
        (equation,) = in_better_order([equation])
        Z = order.block(Z) if equation.orders and (order := equation.orders[0]) else Z
        projection = _Projection(equation, Z, times, options, journal, clock, stack)
        trajectory = projection.trajectory(projection.converge())
        for block in (trajectory.left, trajectory.images, trajectory.feedback):
            equation.restore_order([] if block is None else [block])
    return trajectory


class _Projection:
    """Collective."""

    def __init__(
        self,
        equation: Equation,
        Z: np.ndarray,
        times: np.ndarray,
        options: Options,
        journal: Journal,
        clock: Clock,
        stack: ExitStack,
    ) -> None:
        (C,), self.kind = equation.factors, f"differential-{equation.name}"
        G, unweighting = (equation.G, equation.cost.unweighting) if isinstance(equation, Riccati) else (C[:, :0], None)
        problem = Problem(Lyapunov(equation.pencils, [C], equation.constant), options.norm, journal.stats)
        (side,), self.group, self.tol = problem.sides, problem.group, options.tol
        side.require_regular_mass()
        side.compile()
        self.run = run = Run(problem, options, journal, clock)
        run.method = "projection"
        run.budget.require("the projection", 3, C.shape[1] + Z.shape[1])
        self.horizon = Horizon(
            times, equation.constant, np.eye(0) if unweighting is None else unweighting, problem.form
        )
        self.growth = stack.enter_context(Growth(run, (C, G, Z), equation.constant, times[-1] or 1 / (side.speed or 1)))
        self.space = self.growth.space
        self.space.start()
        self.folder, self.verdict, self._looked_at = None, Verdict(), 0
        #: Only on rank 0.
        self._look: Look
        self._cores: list[np.ndarray] = []
        if options.checkpoint:
            self.folder = stack.enter_context(_Checkpoints(self.kind, equation, self.space, run))

    def converge(self) -> Stop | None:
        """Ends with a look at the whole space, and with the cores for all times."""
        space, growth, due, misses = self.space, self.growth, self.tol**0.5, list[float]()
        stop: Stop | None = None
        while True:
            small, size = space.projected(space.size), space.size
            sweep = growth.plan(small) if not stop and growth.room > 1 else None
            is_whole = size == space.side.layout.size or bool(sweep and not sweep.solves)
            if is_whole or not sweep:
                self._judge(small, size if is_whole else max(size // 2, 1))
                met = self._finish()
                return None if met else stop or (self._at_its_limit() if is_whole else self._out_of_room())
            if sweep.worst <= due or size > LOOK_GROWTH * max(self._looked_at, CHEAP_SIZE):
                self._judge(small, self._looked_at)
                if self.verdict.worst <= self.tol and self._finish():
                    return None
                due = min(due, sweep.worst / LOOK_GAIN)
                misses += [self.verdict.worst] * (sweep.worst < self.tol or self.verdict.is_rounding)
                if len(misses) > PATIENCE and not min(misses[-PATIENCE:]) < min(misses[:-PATIENCE]) / 2:
                    return None if self._finish() else self._at_its_limit()
            self.run.record_estimate(min(self.verdict.worst, max(sweep.worst, self.tol)))
            try:
                growth.take(small, sweep)
            except Stop as early:
                stop = early
            if space.size == size and not stop:  # what it has solved for was rounding
                self._judge(small, size)
                return None if self._finish() else self._at_its_limit()
            if self.folder:
                self.folder.save(due=bool(stop))

    def trajectory(self, stop: Stop | None) -> Trajectory:
        """In the basis in which the last core is diagonal."""
        run, verdict, layout, (Q, R) = self.run, self.verdict, self.space.side.layout, self.space.orthonormal()
        if self.folder:
            self.folder.save(due=True)

        def rotated() -> tuple[np.ndarray, ...]:
            look, cores = self._look, self._cores or [self._look.start]
            times, residuals = (self.horizon.times, self._residuals) if self._cores else (np.zeros(1), np.zeros(1))
            values, U = np.linalg.eigh(sandwich([R], cores[-1]))
            order = np.argsort(-abs(values), kind="stable")
            turn = adjoint(U[:, order]) @ R
            turned = np.array([*(sandwich([turn], Y) for Y in cores[:-1]), np.diag(values[order])], turn.dtype)
            gains = np.array([Y @ (look.small.b @ self.horizon.unweighting) for Y in cores])
            return U[:, order], turned, gains, times[: len(cores)], residuals

        with phase("compression"):
            U, cores, gains, times, residuals = self.group.decide(rotated)
            combine([Q], U, left := layout.allocate(len(U)).array)
            images = layout.block(self.space.block("EV")).array if gains.size else None
        found = f"an error of {verdict.error:.1e} and a true residual of {verdict.residual:.2e}"
        outcome = f"missed tol={self.tol:g} with {found}; {stop.advice}" if stop else f"converged with {found}"
        if not stop and verdict.worst > self.tol:
            run.journal.note("a row of the gain is too faint in this horizon to be resolved: see feedback_error")
        return Trajectory(
            left=left,
            core=cores[-1].real,
            right=left,
            reason=stop.reason if stop else Reason.CONVERGED,
            method=run.method,
            residual=verdict.residual,
            residual_bound=max(verdict.residual, self.tol),
            message=f"the projection {outcome}",
            notes=run.journal.notes,
            stats=run.journal.stats,
            history=run.journal.history,
            settings=run.options.settings(),
            resumed_from=run.journal.resumed_from,
            checkpointed=run.journal.checkpointed,
            equation=self.kind,
            feedback=None if images is None else np.asfortranarray(images @ gains[-1]),
            feedback_error=None if images is None else verdict.feedback_error,
            times=times,
            cores=cores,
            residuals=residuals,
            error=verdict.error,
            images=images,
            gains=gains,
        )

    def _judge(self, small: Projected, against: int) -> None:
        """Compare with the space of so many columns. One that cannot grow is compared with itself."""
        started, size, cached = time.monotonic(), len(small.H), against == self._looked_at
        other = None if cached or against == size else (self.space.projected(against), self.space.triangles(against))
        triangles = self.space.triangles(size)

        def judge() -> Verdict:
            look = Look(small, self.horizon, triangles)
            earlier = Look(other[0], self.horizon, other[1]) if other else self._look if 0 < against < size else None
            if against == size:
                earlier = look.refitted() if size == self.space.side.layout.size else look
            self._look = look
            if not earlier:
                return Verdict(look.residual)
            # If the residual has hardly fallen, most of the error is still to come.
            rate = min(look.residual / earlier.residual, 0.9) if 0 < earlier.residual < math.inf else 0.0
            caution = max(1.0, rate / (1 - rate))
            error, feedback_error = (caution * change for change in look.changes(earlier))
            return Verdict(look.residual, error, feedback_error, rate > 0.5 and error < 10 * look.rounding[0] < 1)

        with phase("integration"):
            self.verdict, self._looked_at = self.group.decide(judge), size
        self.run.clock.update_seconds = (2 + len(self.horizon.times) / 20) * (time.monotonic() - started)

    def _finish(self) -> bool:
        """Integrate to all times, and add the effect of rounding. Returns whether the tolerance is met."""

        def verdict() -> Verdict:
            look, found = self._look, self.verdict
            self._cores = look.at_all_times()
            self._residuals = look.residuals(self._cores)
            residual = float(self._residuals.max()) if len(self._cores) == len(self.horizon.times) else math.inf
            error, feedback_error = np.hypot((found.error, found.feedback_error), look.rounding) + len(look.start) * EPS
            return Verdict(residual, float(error), float(feedback_error))

        with phase("integration"):
            self.verdict = self.group.decide(verdict)
        return max(self.verdict.residual, self.verdict.error) <= self.tol

    def _at_its_limit(self) -> Stop:
        if math.isfinite(reached := max(self.verdict.residual, self.verdict.error)):
            advice = f"rounding errors leave about {reached:.1e}: raise tol above that, or scale the equation better"
            return Stop(Reason.ROUNDING, advice)
        return Stop(
            Reason.UNSTABLE,
            "X grows beyond all bounds before the last time, as it can with an unstable A or an indefinite Q: "
            "shorten the horizon. The result has the times before that",
        )

    def _out_of_room(self) -> Stop:
        remedy = "raise mem_max or tol" if self.run.budget.given and self.space.size < LARGEST - 1 else "raise tol"
        return Stop(Reason.MEM_MAX, f"the basis is full at {self.space.size} vectors: {remedy}, or shorten the horizon")


class _Checkpoints(CheckpointFolder):
    """The basis is all that is dear, and it serves any times and any X0."""

    def __init__(self, kind: str, equation: Equation, space: Space, run: Run) -> None:
        assert run.options.checkpoint
        super().__init__(run.options.checkpoint, run.options.checkpoint_every, equation, run.journal, run.clock, kind)
        self._space, self._saved = space, 0
        if self.manifest:
            with self.read("left", 0, None) as block:
                space.extend(block.array)
            self.resume_journal()

    def save(self, due: bool) -> None:
        if self._space.size > self._saved and (due or self.has_passed(self.clock.save_seconds)):
            started = time.monotonic()
            self.write({"left": self.tall(0, [self._space.block("V")], None)}, {})
            self._saved = self._space.size * self.journal.checkpointed
            self.clock.save_seconds = time.monotonic() - started
