"""Turn the results of a scaling sweep into a table and a plot of speed-up and time per phase."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from .cli import launch
from .cli.arguments import Parser
from .cli.display import table
from .cli.figures import Report, draw_phases, main_phases, new_figure, save_figure
from .errors import InputError
from .store.results import load_report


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
        rows = [_row(report, reports[0]) | times for report, times in zip(reports, main_phases(reports), strict=True)]
        print(table(rows))
        if args.plot:
            _plot(rows, reports, args.plot)
        return 0

    return launch.execute(program)


def _row(report: Report, first: Report) -> dict[str, Any]:
    """A larger grid also needs more iterations, so a weak sweep is rated by work done in a second."""

    def work(run: Report) -> float:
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


def _plot(rows: list[dict[str, Any]], reports: list[Report], path: str) -> None:
    weak = len({row["rows"] for row in rows}) > 1
    figure, (speed, time) = new_figure(2, "Weak scaling" if weak else "Strong scaling")
    ranks = [row["ranks"] for row in rows]
    speed.loglog(ranks, [count / ranks[0] for count in ranks], ":", color="gray", base=2, label="ideal")
    speed.plot(ranks, [row["speed-up"] for row in rows], "o-", label="measured")
    speed.set_xticks(ranks, map(str, ranks))
    speed.yaxis.set_major_formatter("{x:g}")
    speed.set(xlabel="ranks", ylabel="speed-up in work a second" if weak else "speed-up")
    draw_phases(time, [report | {"label": str(report["ranks"])} for report in reports])
    time.set(xlabel="ranks")
    save_figure(figure, path)


if __name__ == "__main__":
    sys.exit(main())
