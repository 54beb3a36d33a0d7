"""A row of panels, drawn without a screen."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from ..errors import InputError

#: A stored report. `plot` adds its "path" and its "label".
Report = dict[str, Any]

MARKERS = "osD^v<>p"
#: Phases below this share of every run are summed under "other".
VISIBLE = 0.02


def new_figure(panels: int, title: str | None = None) -> tuple[Any, list[Any]]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("plots need matplotlib: install the extra [plot]") from None
    figure = Figure(figsize=(4.6 * panels, 4.6), layout="constrained")
    if title:
        figure.suptitle(title)
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def style(index: int, count: int, marked: bool = True) -> dict[str, Any]:
    """Each curve is thinner than the one before and has its own hollow marker, so equal curves all show."""
    later = (count - 1 - index) / max(count - 1, 1) * min(count - 1, 4)
    return {
        "color": f"C{index}",
        "linewidth": 1.2 + 1.1 * later,
        "marker": MARKERS[index % len(MARKERS)] if marked else None,
        "markersize": 4 + 2.2 * later,
        "markerfacecolor": "none",
    }


def main_phases(reports: list[Report]) -> list[dict[str, float]]:
    large = {name for r in reports for name, time in r["phase_seconds"].items() if time > VISIBLE * r["seconds"]}
    shown = [{name: r["phase_seconds"].get(name, 0.0) for name in sorted(large - {"other"})} for r in reports]
    return [
        times | {"other": r["seconds"] - math.fsum(times.values())} for r, times in zip(reports, shown, strict=True)
    ]


def draw_phases(panel: Any, reports: list[Report]) -> None:
    phases, places = main_phases(reports), range(len(reports))
    bottom = [0.0] * len(reports)
    for i, name in enumerate(phases[0]):
        heights = [times[name] for times in phases]
        panel.bar(places, heights, bottom=bottom, label=name.replace("_", " "), hatch="//" * (i // 10))  # ten colours
        bottom = [low + height for low, height in zip(bottom, heights, strict=True)]
    panel.set_xticks(places, [report["label"].replace(" (", "\n(") for report in reports])
    panel.set(ylabel="seconds on rank 0", xlim=(-1, len(reports)))


def save_figure(figure: Any, path: str) -> None:
    for panel in figure.axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, frameon=False)
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {error}") from None
