"""Two-pass block Lanczos, carried to non-Hermitian equations by a short orthogonalisation window."""

from __future__ import annotations

from ..krylov.windowed import WindowedSpace
from ..state.run import Run
from .restart_loop import restart_loop

#: Beyond the three blocks, a panel of this many columns lets the second pass run at level-3 speed.
PANEL = 18
#: Few solves end within fewer blocks than this.
WORTH_KEEPING = 80


def two_pass(run: Run) -> None:
    budget = run.budget
    # Under auto only speed counts, so a basis that fits in a modest memory is kept, not rebuilt.
    room = min(budget.share, budget.modest_share) if run.options.method == "auto" else 0
    keep = room >= WORTH_KEEPING * run.iterate.width
    panel = PANEL * (3 if keep else 1) + 6 * run.iterate.width  # a restart doubles the width of the three blocks
    columns = budget.columns(wanted=panel, at_most=panel)
    restart_loop(run, lambda side: WindowedSpace(side, budget, columns, room - columns if keep else 0))
