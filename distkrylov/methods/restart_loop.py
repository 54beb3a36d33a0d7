"""The restart loop of Algorithms 2 and 4, for any kind of space and either kind of equation."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np

from ..equation import Side
from ..krylov.schedule import Schedule
from ..krylov.space import PolynomialSpace
from ..records import Reason, Stop
from ..state import State
from .cycle import Cycle

#: Cycles without a tenth of progress, and the growth over the best residual, that end the loop.
PATIENCE, DIVERGENCE = 30, 1e5
#: With another method waiting, the loop ends if it would need more cycles than this.
WORTH_WAITING = 25


def restart_loop(state: State, make_space: Callable[[Side], PolynomialSpace], restart: bool = True) -> None:
    """Add corrections to the solution until the estimate meets the target, or raise `Stop`."""
    with ExitStack() as stack:
        spaces = [stack.enter_context(make_space(side)) for side in state.sides]
        columns = min(space.columns for space in spaces)
        widest = max(1, columns // spaces[0].least_blocks)
        residual = state.narrowed_residual(widest)
        if state.account.fixed is None:  # the paper's own rule cuts by size alone
            widest = max(1, columns // spaces[0].useful_blocks)
        schedule, estimates = Schedule(state.options.check_every), [state.estimate]
        while True:
            cycle = Cycle(state, spaces, residual)
            stop = cycle.run(schedule)
            done = cycle.estimate <= state.account.target
            if not done and not restart:
                stop = stop or _out_of_memory(state)
            _update(state, cycle, spaces, widest, last=done or stop is not None, need_residual=not done)
            if not done and not stop:
                done = state.residual is not None and state.form.size(state.residual.core) <= state.account.target
                stop = None if done else _obstacle(state, estimates, cycle.estimate)
            state.on_boundary(done or stop is not None)
            if done:
                return
            if stop:
                raise stop
            state.stats.restarts += 1
            residual = state.narrowed_residual(widest)


def _update(
    state: State,
    cycle: Cycle,
    spaces: Sequence[PolynomialSpace],
    widest: int,
    last: bool,
    need_residual: bool,
) -> None:
    """X ← Compress([X, U Y V*]), and R ← Compress(its factored residual)."""
    started, account = time.monotonic(), state.account
    tol = account.update_tol(final=not need_residual) / 2  # once for the core, once for the sum
    if (conclusion := cycle.conclude(last, tol)) is None:
        state.drop_residual()
        return
    correction, coordinates, residual_core = conclusion
    rank, width = len(correction.values), len(residual_core) if need_residual else 0
    expanded = [
        space.expand(np.hstack([vectors, extra[:, :width]]), rank)
        for space, vectors, extra in zip(spaces, correction.vectors, coordinates, strict=True)
    ]
    state.drop_residual()
    if need_residual:
        factors = [
            [side.times_mass(Z.columns[:, rank : rank + width])] for side, Z in zip(state.sides, expanded, strict=True)
        ]
        state.replace_residual(factors, residual_core, account.residual_tol, widest)
    dropped = state.add(expanded, np.diag(correction.values), tol, cycle.estimate)
    account.charge_solution(correction.error + dropped)
    state.record_cycle()
    state.update_seconds = max(state.update_seconds, time.monotonic() - started)


def _out_of_memory(state: State) -> Stop:
    return Stop(
        Reason.MEM_MAX,
        f"the basis has filled its {state.stats.peak_vectors} vectors: raise mem_max, or use a restarted method",
    )


def _obstacle(state: State, estimates: list[float], latest: float) -> Stop | None:
    """What speaks against another cycle."""
    if state.residual is None:
        return Stop(
            Reason.MEM_MAX,
            "no step that fits has a regular projection: raise mem_max. The equation may be singular",
        )
    if stop := state.restart_obstacle():
        return stop
    estimates.append(latest)
    best, cycles = min(estimates), len(estimates) - 1
    gained, missing = math.log(estimates[0] / best), math.log(best / state.account.target)
    if latest > DIVERGENCE * best:
        trouble = "the residual grows from cycle to cycle"
    elif cycles >= PATIENCE and best > 0.9 * min(estimates[:-PATIENCE]):
        trouble = f"{PATIENCE} cycles brought no progress"
    elif state.next_method and gained * WORTH_WAITING < missing * cycles:
        trouble = "convergence is slow"
    else:
        return None
    return Stop(
        Reason.STAGNATED,
        f"{trouble}: raise mem_max, or use a rational method (adi, eksm). The equation may also be singular",
    )
