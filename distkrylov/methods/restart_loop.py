"""The restart loop of Algorithms 2 and 4, for any kind of space and of equation."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np

from ..krylov.schedule import Schedule
from ..krylov.space import PolynomialSpace
from ..pencils.side import Side
from ..records import Reason, Stop
from ..state.run import Run
from .cycle import Cycle

#: Cycles without a tenth of progress, and the growth over the best residual, that end the loop.
#: A Galerkin residual may rise for many cycles, and by orders of magnitude, before it falls.
PATIENCE, DIVERGENCE = 30, 1e5
#: With another method waiting, the loop ends if it would need more cycles than this.
WORTH_WAITING = 25


def restart_loop(
    run: Run, make_space: Callable[[Side], PolynomialSpace], at_end: Callable[[Run], Stop] | None = None
) -> None:
    """Add corrections to the solution until the estimate meets the target, or raise `Stop`.

    A method that does not restart says why `at_end` of its one cycle.
    """
    problem, iterate = run.problem, run.iterate
    with ExitStack() as stack:
        spaces = [stack.enter_context(make_space(side)) for side in problem.sides]
        columns = min(space.columns for space in spaces)
        widest = max(1, columns // spaces[0].least_blocks)
        residual = iterate.narrowed_residual(widest)
        if iterate.account.fixed is None:  # the paper's own rule cuts by size alone
            widest = max(1, columns // spaces[0].useful_blocks)
        schedule, estimates = Schedule(run.options.check_every), [iterate.estimate]
        while True:
            run.linearize()
            cycle = Cycle(run, spaces, residual)
            stop = cycle.advance(schedule)
            done = cycle.estimate <= iterate.account.target
            if not done and at_end:
                stop = stop or at_end(run)
            _update(run, cycle, spaces, widest, last=done or stop is not None, need_residual=not done)
            if not done and not stop:
                done = (
                    iterate.residual is not None and problem.form.size(iterate.residual.core) <= iterate.account.target
                )
                stop = None if done else _obstacle(run, estimates, cycle.estimate)
            run.on_boundary(done or stop is not None)
            if done:
                return
            if stop:
                raise stop
            run.journal.stats.restarts += 1
            residual = iterate.narrowed_residual(widest)


def _update(
    run: Run,
    cycle: Cycle,
    spaces: Sequence[PolynomialSpace],
    widest: int,
    last: bool,
    need_residual: bool,
) -> None:
    """X ← Compress([X, U Y V*]), and R ← Compress(its factored residual)."""
    started, account = time.monotonic(), run.iterate.account
    tol = account.update_tol(final=not need_residual) / 2  # once for the core, once for the sum
    if (conclusion := cycle.conclude(last, tol)) is None:
        run.iterate.drop_residual()
        return
    correction, coordinates, residual_core = conclusion
    rank, width = len(correction.values), len(residual_core) if need_residual else 0
    expanded = [
        space.expand(np.hstack([vectors, extra[:, :width]]), rank)
        for space, vectors, extra in zip(spaces, correction.vectors, coordinates, strict=True)
    ]
    run.iterate.drop_residual()
    if need_residual:
        factors = [
            [side.times_mass(Z.columns[:, rank : rank + width])]
            for side, Z in zip(run.problem.sides, expanded, strict=True)
        ]
        run.iterate.replace_residual(factors, residual_core, account.residual_tol, widest)
    dropped = run.iterate.add(expanded, np.diag(correction.values), tol, cycle.estimate)
    account.charge_solution(correction.error + dropped)
    run.record_cycle()
    run.clock.update_seconds = max(run.clock.update_seconds, time.monotonic() - started)


def out_of_memory(run: Run) -> Stop:
    return Stop(
        Reason.MEM_MAX,
        f"the basis has filled its {run.journal.stats.peak_vectors} vectors: raise mem_max, or use a restarted method",
    )


def _obstacle(run: Run, estimates: list[float], latest: float) -> Stop | None:
    """What speaks against another cycle."""
    if run.iterate.residual is None:
        return Stop(
            Reason.MEM_MAX,
            "no step that fits has a regular projection: raise mem_max. The equation may be singular",
        )
    if stop := run.restart_obstacle():
        return stop
    estimates.append(latest)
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
