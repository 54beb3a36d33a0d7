"""Two-pass block Lanczos, carried to non-Hermitian equations by a window and a sketch."""

from __future__ import annotations

from ..krylov.windowed import WindowedSpace
from ..pencils.side import Side
from ..state.run import Run
from .restart_loop import PART_WIDTH, restart_loop

#: Beyond the three blocks, a panel of this many columns lets the second pass run at level-3 speed.
PANEL = 18
#: Few solves end within fewer blocks than this.
WORTH_KEEPING = 80
#: With so many entries a row, the compiled loops rebuild a vector in the time that fresh memory takes to touch.
FEW_ENTRIES = 30


def two_pass(run: Run) -> None:
    budget, width = run.budget, min(run.iterate.width, PART_WIDTH)
    for side in run.problem.sides:
        side.compile()
    # Under auto only speed counts, so a basis that fits in a modest memory is kept, unless it is rebuilt as fast.
    may_keep = run.options.method == "auto" and not all(map(_rebuilds_fast, run.problem.sides))
    room = min(budget.share, budget.modest_share // 2) if may_keep else 0
    keep = room >= WORTH_KEEPING * width
    panel = PANEL * (3 if keep else 1) + 6 * width  # a restart doubles the width of the three blocks
    columns = budget.columns(wanted=panel, at_most=panel)
    archive = room - columns if keep else 0
    restart_loop(run, lambda side: WindowedSpace(side, budget, columns, archive), in_parts=True)


def _rebuilds_fast(side: Side) -> bool:
    return side.fuses and bool(side.group.sum(side.A.entries or 0) <= FEW_ENTRIES * side.layout.size)
