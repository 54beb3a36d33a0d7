"""Two-pass block Lanczos, carried to non-Hermitian equations by a short orthogonalisation window."""

from __future__ import annotations

from ..krylov.windowed import WindowedSpace
from ..state import State
from .restart_loop import restart_loop

#: Beyond the three blocks, a panel of this many columns lets the second pass run at level-3 speed.
PANEL = 18
#: Few solves end within fewer blocks than this.
WORTH_KEEPING = 80


def two_pass(state: State) -> None:
    budget = state.budget
    # Under auto only speed counts, so a basis that fits in a modest memory is kept, not rebuilt.
    room = min(budget.share, budget.modest_share) if state.options.method == "auto" else 0
    keep = room >= WORTH_KEEPING * state.width
    panel = PANEL * (3 if keep else 1) + 6 * state.width  # a restart doubles the width of the three blocks
    columns = budget.columns(wanted=panel, at_most=panel)
    restart_loop(state, lambda side: WindowedSpace(state, side, columns, room - columns if keep else 0))
