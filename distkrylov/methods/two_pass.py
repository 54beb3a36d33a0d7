"""Two-pass block Lanczos, carried to non-Hermitian equations by a short orthogonalisation window."""

from __future__ import annotations

from ..krylov.windowed import WindowedSpace
from ..records import Reason, Stop
from ..state.run import Run
from .restart_loop import restart_loop

#: Beyond the three blocks, a panel of this many columns lets the second pass run at level-3 speed.
PANEL = 18
#: Few solves end within fewer blocks than this.
WORTH_KEEPING = 80


def two_pass(run: Run) -> None:
    budget = run.budget
    for side in run.problem.sides:
        side.compile()
    # Under auto only speed counts, so a basis that fits in a modest memory is kept. But the compiled loops rebuild it
    # in the time that fresh memory takes to touch.
    may_keep = run.options.method == "auto" and not all(side.fuses for side in run.problem.sides)
    room = min(budget.share, budget.modest_share) if may_keep else 0
    keep = room >= WORTH_KEEPING * run.iterate.width
    panel = PANEL * (3 if keep else 1) + 6 * run.iterate.width  # a restart doubles the width of the three blocks
    columns = budget.columns(wanted=panel, at_most=panel)
    at_end = _closed_loop if run.problem.loop else None
    restart_loop(run, lambda side: WindowedSpace(side, budget, columns, room - columns if keep else 0), at_end)


def _closed_loop(_run: Run) -> Stop:
    """A feedback moves a few eigenvalues far out, and on those a short recurrence loses all orthogonality."""
    return Stop(Reason.STAGNATED, "one cycle was not enough, and two-pass cannot go on under a feedback")
