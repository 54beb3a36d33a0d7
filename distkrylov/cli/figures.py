"""A row of panels, drawn without a screen."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..errors import InputError


def new_figure(panels: int, title: str | None = None) -> tuple[Any, list[Any]]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("plots need matplotlib: install the extra [plot]") from None
    figure = Figure(figsize=(4.6 * panels, 3.8), layout="constrained")
    if title:
        figure.suptitle(title)
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def save_figure(figure: Any, path: str) -> None:
    for panel in figure.axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        if panel.get_legend_handles_labels()[0] and not panel.get_legend():
            panel.legend(fontsize="small")
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {error}") from None
