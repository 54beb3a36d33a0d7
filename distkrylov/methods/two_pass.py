"""Two-pass block Lanczos, carried to non-Hermitian equations by a short orthogonalisation window."""

from __future__ import annotations

from ..krylov.windowed import WindowedSpace
from ..state import State
from .restart_loop import restart_loop

#: Beyond the three blocks, a panel of this many columns lets the second pass run at level-3 speed.
PANEL = 36


def two_pass(state: State) -> None:
    panel = PANEL + 6 * state.width  # a restart doubles the width of the three blocks
    columns = state.budget.columns(wanted=panel, at_most=panel)
    restart_loop(state, lambda side: WindowedSpace(state, side, columns))
