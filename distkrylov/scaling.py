"""Turn the results of a scaling sweep into a table and a plot of speed-up and time per phase."""

from __future__ import annotations

import math
import sys
from pathlib import Path
from typing import Any

from .cli import launch
from .cli.arguments import Parser
from .cli.display import table
from .cli.figures import new_figure, save_figure
from .errors import InputError
from .store.results import load_report

#: Phases below this share of every run are summed under "other".
VISIBLE = 0.02


def main(argv: list[str] | None = None) -> int:
    def program() -> int:
        parser = Parser("scaling", __doc__)
        parser.add_argument("folder", help="holds the results of one sweep, at any depth")
        parser.add_argument("--plot", metavar="FILE", help="a .png, .pdf or .svg")
        args = parser.parse_args(argv)
        reports = [load_report(path) for path in Path(args.folder).rglob("report.json")]
        if not reports:
            raise InputError(f"there is no report.json below {args.folder}")
        reports.sort(key=lambda report: (report["ranks"], report["shape"]))
        phases = _phases(reports)
        rows = [_row(report, reports[0]) | times for report, times in zip(reports, phases, strict=True)]
        print(table(rows))
        if args.plot:
            _plot(rows, phases, args.plot)
        return 0

    return launch.execute(program)


def _row(report: dict[str, Any], first: dict[str, Any]) -> dict[str, Any]:
    """A larger grid also needs more iterations, so a weak sweep is rated by work done in a second."""

    def work(run: dict[str, Any]) -> float:
        return run["shape"][0] * run["a_matvecs"] + run["shape"][1] * run["b_matvecs"]

    more_work = 1.0 if report["shape"] == first["shape"] else work(report) / max(1, work(first))
    speed_up = more_work * first["seconds"] / report["seconds"]
    return {
        "ranks": report["ranks"],
        "rows": report["shape"][0],
        "reason": report["reason"],
        "iterations": report["iterations"],
        "seconds": report["seconds"],
        "speed-up": speed_up,
        "efficiency": speed_up * first["ranks"] / report["ranks"],
        "MB_a_rank": round(report["max_rank_rss_bytes"] / 1e6),
    }


def _phases(reports: list[dict[str, Any]]) -> list[dict[str, float]]:
    large = {name for r in reports for name, time in r["phase_seconds"].items() if time > VISIBLE * r["seconds"]}
    shown = [{name: r["phase_seconds"].get(name, 0.0) for name in sorted(large - {"other"})} for r in reports]
    return [
        times | {"other": r["seconds"] - math.fsum(times.values())} for r, times in zip(reports, shown, strict=True)
    ]


def _plot(rows: list[dict[str, Any]], phases: list[dict[str, float]], path: str) -> None:
    weak = len({row["rows"] for row in rows}) > 1
    figure, (speed, time) = new_figure(2, "Weak scaling" if weak else "Strong scaling")
    ranks = [row["ranks"] for row in rows]
    speed.loglog(ranks, [count / ranks[0] for count in ranks], ":", color="gray", base=2, label="ideal")
    speed.plot(ranks, [row["speed-up"] for row in rows], "o-", label="measured")
    speed.set_xticks(ranks, map(str, ranks))
    speed.yaxis.set_major_formatter("{x:g}")
    speed.set(xlabel="ranks", ylabel="speed-up in work a second" if weak else "speed-up")
    bottom = [0.0] * len(rows)
    for name in phases[0]:
        heights = [times[name] for times in phases]
        time.bar(range(len(rows)), heights, bottom=bottom, label=name.replace("_", " "))
        bottom = [low + height for low, height in zip(bottom, heights, strict=True)]
    time.set_xticks(range(len(rows)), map(str, ranks))
    time.set(xlabel="ranks", ylabel="seconds on rank 0")
    time.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    save_figure(figure, path)


if __name__ == "__main__":
    sys.exit(main())
