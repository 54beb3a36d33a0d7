"""A row of panels, drawn without a screen."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..errors import InputError

MARKERS = "osD^v<>p"


def new_figure(panels: int, title: str | None = None) -> tuple[Any, list[Any]]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("plots need matplotlib: install the extra [plot]") from None
    figure = Figure(figsize=(4.6 * panels, 4.6), layout="constrained")
    if title:
        figure.suptitle(title)
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def style(index: int, count: int) -> dict[str, Any]:
    """Each curve is thinner than the one before and has its own hollow marker, so equal curves all show."""
    later = (count - 1 - index) / max(count - 1, 1) * min(count - 1, 4)
    return {
        "color": f"C{index}",
        "linewidth": 1.2 + 1.1 * later,
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 4 + 2.2 * later,
        "markerfacecolor": "none",
    }


def save_figure(figure: Any, path: str) -> None:
    for panel in figure.axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        if panel.get_legend_handles_labels()[0] and not panel.get_legend():
            panel.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, frameon=False)
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {error}") from None
