"""The restart loop of Algorithms 2 and 4, for any kind of space and of equation."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np
import scipy.linalg as la

from ..krylov.schedule import Schedule
from ..krylov.space import PolynomialSpace
from ..pencils.side import Side
from ..records import Reason, Stop
from ..state.run import Run
from ..state.watchdog import Outrun
from .cycle import Cycle

#: Cycles without a tenth of progress, and the growth over the best residual, that end the loop.
#: A Galerkin residual may rise for many cycles, and by orders of magnitude, before it falls.
PATIENCE, DIVERGENCE = 30, 1e5
#: With another method waiting, the loop ends if it would need more cycles than this.
WORTH_WAITING = 25
#: A step's orthogonalisation grows with the square of its width, and beyond this outweighs the steps that it saves.
PART_WIDTH = 8


def restart_loop(
    run: Run,
    make_space: Callable[[Side], PolynomialSpace],
    at_end: Callable[[Run], Stop] | None = None,
    in_parts: bool = False,
) -> None:
    """Add corrections to the solution until the estimate meets the target, or raise `Stop`.

    A method that does not restart says why `at_end` of its one cycle. A wide residual may be worked on `in_parts`,
    the largest first.
    """
    problem, iterate = run.problem, run.iterate
    if _is_done(run) and iterate.estimate <= iterate.account.tol:  # another method has left a finished checkpoint
        return
    with ExitStack() as stack:
        spaces = [stack.enter_context(make_space(side)) for side in problem.sides]
        columns = min(space.columns for space in spaces)
        widest = max(1, columns // spaces[0].least_blocks)
        most_width = min(PART_WIDTH, widest) if in_parts else None
        residual = iterate.narrowed_residual(iterate.width if most_width else widest)
        if iterate.account.fixed is None:  # the paper's own rule cuts by size alone
            widest = max(1, columns // spaces[0].useful_blocks)
        widest = max(widest, 2 * iterate.width) if most_width and iterate.width > most_width else widest
        schedule, estimates = Schedule(run.options.check_every), [iterate.estimate]
        while True:
            run.linearize()
            parts = -(-residual.rank // most_width) if most_width else 1
            cycle = Cycle(run, spaces, residual, -(-residual.rank // parts), schedule)
            stop = cycle.advance()
            if isinstance(stop, Outrun) and not run.is_worth_handing_on(cycle.estimate, 2 * cycle.width, cycle.width):
                raise stop
            met = cycle.estimate <= cycle.target
            done = met and parts == 1
            if not done and at_end:
                stop = stop or at_end(run)
            _update(run, cycle, spaces, widest, last=met or stop is not None, met=met)
            if not done and not stop:
                done = _is_done(run)
                stop = None if done else run.requests.pending if met else _obstacle(run, estimates)
            if done or stop or problem.loop or run.options.checkpoint:
                _add_waiting(run)
                run.on_boundary(done or stop is not None)
            if done:
                return
            if stop:
                raise stop
            if met:  # the other parts will take as long
                run.watchdog, schedule = None, schedule.again()
            else:
                run.journal.stats.restarts += 1
            residual = iterate.narrowed_residual(widest)


def _is_done(run: Run) -> bool:
    residual = run.iterate.residual
    return residual is not None and run.problem.form.size(residual.core) <= run.iterate.account.target


def _update(run: Run, cycle: Cycle, spaces: Sequence[PolynomialSpace], widest: int, last: bool, met: bool) -> None:
    """X ← Compress([X, U Y V*]), and R ← Compress([its factored residual, the part of R that has waited])."""
    started, iterate, account = time.monotonic(), run.iterate, run.iterate.account
    assert iterate.residual
    tol = account.update_tol(cycle.share if met else 0.0)
    has_mass, residual_tol = any(side.E for side in run.problem.sides), account.residual_tol
    if (conclusion := cycle.conclude(last, tol, 0.0 if met or has_mass else residual_tol)) is None:
        iterate.drop_residual()
        return
    (bases, core, error), (coordinates, residual_core, dropped) = conclusion
    rank, width = len(core), 0 if met else len(residual_core)
    expanded = [
        space.expand(np.hstack([vectors, extra[:, :width]]), rank)
        for space, vectors, extra in zip(spaces, bases, coordinates, strict=True)
    ]
    waiting, waiting_core = [[R[:, cycle.width :]] for R in iterate.residual.factors], cycle.waiting_core
    if not waiting_core.size:  # so that the old and the new are not held together
        waiting = [[] for _ in spaces]
        iterate.drop_residual()
    if not met or waiting_core.size:
        factors = [
            [side.times_mass(Z.columns[:, rank : rank + width]), *R]
            for side, Z, R in zip(run.problem.sides, expanded, waiting, strict=True)
        ]
        account.charge_residual(dropped, dropped)
        joint_core = la.block_diag(residual_core[:width, :width], waiting_core)
        iterate.replace_residual(factors, joint_core, max(residual_tol**2 - dropped**2, 0.0) ** 0.5, widest)
    if met and cycle.share < 1:
        account.settle(cycle.estimate)
        iterate.solution.put_off(expanded, core)
        if iterate.solution.is_due:
            _add_waiting(run)
    else:
        error += iterate.add(expanded, core, tol, math.hypot(cycle.estimate, cycle.waiting))
        run.record_cycle()
    account.charge_solution(error)
    run.clock.update_seconds = max(run.clock.update_seconds, time.monotonic() - started)


def _add_waiting(run: Run) -> None:
    if run.iterate.solution.waiting:
        run.iterate.account.charge_solution(
            run.iterate.solution.add([], np.zeros((0, 0)), run.iterate.account.solution_tol)
        )
        run.record_cycle()


def out_of_memory(run: Run) -> Stop:
    return Stop(
        Reason.MEM_MAX,
        f"the basis has filled its {run.journal.stats.peak_vectors} vectors: raise mem_max, or use a restarted method",
    )


def _obstacle(run: Run, estimates: list[float]) -> Stop | None:
    """What speaks against another cycle."""
    if run.iterate.residual is None:
        return Stop(
            Reason.MEM_MAX,
            "no step that fits has a regular projection: raise mem_max. The equation may be singular",
        )
    if stop := run.restart_obstacle():
        return stop
    estimates.append(latest := run.problem.form.size(run.iterate.residual.core))
    best, cycles = min(estimates), len(estimates) - 1
    gained, missing = math.log(estimates[0] / best), math.log(best / run.iterate.account.target)
    if latest > DIVERGENCE * best:
        trouble = "the residual grows from cycle to cycle"
    elif cycles >= PATIENCE and best > 0.9 * min(estimates[:-PATIENCE]):
        trouble = f"{PATIENCE} cycles brought no progress"
    elif run.next_method and gained * WORTH_WAITING < missing * cycles:
        trouble = "convergence is slow"
    else:
        return None
    return Stop(
        Reason.STAGNATED,
        f"{trouble}: raise mem_max, or use a rational method (adi, eksm). The equation may also be singular",
    )
