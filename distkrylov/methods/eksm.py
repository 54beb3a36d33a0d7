"""The extended Krylov subspace method, plain and inside the restart loop."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..krylov.extended import ExtendedSpace
from ..pencils.side import Side
from ..state.run import Run
from .restart_loop import out_of_memory, restart_loop

#: A restart comes after so many blocks, since longer cycles cost more in orthogonalisation than they save.
CYCLE_BLOCKS = 60


def eksm(run: Run) -> None:
    # A step adds two blocks. A watchdog counts only what is left, so it may allow twice its steps.
    limit = 4 * run.iterate.width * math.ceil(run.watchdog.affordable) if run.watchdog else None
    restart_loop(run, _spaces(run, run.budget.columns(wanted=run.budget.share, at_most=limit)), at_end=out_of_memory)


def restarted_eksm(run: Run) -> None:
    restart_loop(run, _spaces(run, run.budget.columns(wanted=max(300, CYCLE_BLOCKS * run.iterate.width))))


def _spaces(run: Run, columns: int) -> Callable[[Side], ExtendedSpace]:
    # A null vector that both sides have would enter the solution with a weight that rounding decides.
    regular = run.problem.form.hermitian or run.problem.is_singular
    inverted = dict(zip(run.problem.sides, run.problem.continuous.sides, strict=True))
    return lambda side: ExtendedSpace(side, run.budget, columns, run.options, regular, inverted[side])
