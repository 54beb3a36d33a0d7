"""Plot how solves converged, or the Hankel singular values and the frequency response of reduced models."""

from __future__ import annotations

import math
import sys
from pathlib import Path
from typing import Any

from .cli import launch
from .cli.arguments import Parser
from .cli.figures import new_figure, save_figure, style
from .cli.model_panels import draw_response, draw_values
from .errors import InputError
from .store.results import load_report

PANELS = ("residuals", "ranks", "eigenvalues", "hsv", "response")


def main(argv: list[str] | None = None) -> int:
    def program() -> int:
        parser = Parser("plot", __doc__)
        parser.add_argument("reports", nargs="+", metavar="REPORT", help="a report.json, its folder, or a .mat result")
        parser.add_argument(
            "--out", default="distkrylov.png", metavar="FILE", help="a .png, .pdf or .svg (%(default)s)"
        )
        parser.add_argument("--labels", nargs="+", metavar="LABEL", help="one for each report (its method)")
        parser.add_argument("--panels", nargs="+", choices=PANELS, help="(all that the reports have)")
        parser.add_argument("--title")
        parser.add_argument("--system", metavar="FILE", help="the full system (the one that a reduced model records)")
        args = parser.parse_args(argv)
        reports = [load_report(path) for path in args.reports]
        labels = args.labels or _labels(args.reports, reports)
        if len(labels) != len(reports):
            raise InputError(f"there are {len(reports)} reports, but {len(labels)} labels")
        solves = [(report, label) for report, label in zip(reports, labels, strict=True) if "history" in report]
        available = {
            "residuals": bool(solves),
            "ranks": bool(solves),
            "eigenvalues": any(report["history"]["min_eigenvalues"] for report, _ in solves),
            "hsv": any(report.get("hsv") for report in reports),
            "response": len(solves) < len(reports),
        }
        panels = args.panels or [name for name in PANELS if available[name]]
        if args.system and "response" not in panels:
            raise InputError("--system is for the response panel of a reduced model")
        figure, axes = new_figure(len(panels), args.title)
        for name, panel in zip(panels, axes, strict=True):
            if name == "response":
                draw_response(panel, reports, labels, args.reports, args.system)
                continue
            if not (available[name] or (name == "eigenvalues" and solves)):
                raise InputError(f"none of the reports has anything for the panel {name}")
            if name == "hsv":
                draw_values(panel, reports, labels)
            else:
                draw = {"residuals": _residuals, "ranks": _ranks, "eigenvalues": _eigenvalues}[name]
                draw(panel, [report for report, _ in solves], [label for _, label in solves])
            panel.xaxis.get_major_locator().set_params(integer=True)
        save_figure(figure, args.out)
        return 0

    return launch.execute(program)


def _labels(paths: list[str], reports: list[dict[str, Any]]) -> list[str]:
    methods = [report.get("method", "reduced") for report in reports]
    places = [str(Path(path)).removesuffix("/report.json") for path in paths]
    if len({Path(place).name for place in places}) == len(places):
        places = [Path(place).name for place in places]
    return [
        method if methods.count(method) == 1 else f"{method} ({place})"
        for method, place in zip(methods, places, strict=True)
    ]


def _residuals(panel: Any, reports: list[dict[str, Any]], labels: list[str]) -> None:
    for i, (report, label) in enumerate(zip(reports, labels, strict=True)):
        history, own = report["history"], style(i, len(reports))
        estimates = dict(zip(history["iterations"], history["residuals"], strict=True))
        panel.plot(list(estimates), list(estimates.values()), **own | {"marker": None}, label=label)
        restarts = [end for end in history["cycle_ends"][:-1] if end in estimates and report["restarts"]]
        panel.plot(
            restarts, [estimates[end] for end in restarts], "|", color=f"C{i}", markersize=8 + 2 * own["markersize"]
        )
        panel.plot(report["iterations"], report["residual"], **own)
    if any(report["restarts"] for report in reports):
        panel.plot([], [], "|", color="gray", markersize=10, label="restart")
    panel.plot([], [], "o", color="gray", markerfacecolor="none", label="true residual")
    for tol in {report["settings"]["tol"] for report in reports}:
        panel.axhline(tol, color="gray", linestyle=":")
    panel.set(xlabel="iteration", ylabel="relative residual", yscale="log")


def _ranks(panel: Any, reports: list[dict[str, Any]], labels: list[str]) -> None:
    for i, (report, label) in enumerate(zip(reports, labels, strict=True)):
        history, own = report["history"], style(i, len(reports))
        panel.plot(history["solution_ranks"], **own, label=label)
        if left := [rank for rank in history["residual_ranks"] if rank]:
            panel.plot(left, **own, linestyle="--")
        last = max(0, len(history["solution_ranks"]) - 1)
        panel.plot(last, report["rank"], **own | {"marker": "*", "markersize": own["markersize"] + 5})
    panel.plot([], [], "--", color="gray", label="of the residual")
    panel.plot([], [], "*", color="gray", markerfacecolor="none", markersize=9, label="returned")
    panel.set(xlabel="cycle", ylabel="rank of the solution", ylim=(0, None))


def _eigenvalues(panel: Any, reports: list[dict[str, Any]], labels: list[str]) -> None:
    moduli = []
    for i, (report, label) in enumerate(zip(reports, labels, strict=True)):
        if values := report["history"]["min_eigenvalues"]:
            panel.plot(values, **style(i, len(reports)), label=label)
            moduli += [abs(value) for value in values if value]
    panel.axhline(0, color="gray", linestyle=":")
    if moduli and max(moduli) > 30 * min(moduli):
        low, high = math.floor(math.log10(min(moduli))), math.ceil(math.log10(max(moduli)))
        panel.set_yscale("symlog", linthresh=10.0**low, linscale=1.5)
        decades = range(low, high + 1, 1 + (high - low) // 5)  # Matplotlib's own ticks crowd around zero
        panel.set_yticks([0, *(sign * 10.0**decade for sign in (-1, 1) for decade in decades)])
        panel.autoscale(axis="y")
    panel.set(xlabel="cycle", ylabel="smallest eigenvalue of the solution")


if __name__ == "__main__":
    sys.exit(main())
