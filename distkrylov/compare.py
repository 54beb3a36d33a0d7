"""Run several methods on one equation, and print a table of their counters."""

from __future__ import annotations

import argparse
import csv
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .cli import launch
from .cli.arguments import Parser, settle_source, solver_keywords, solver_parser
from .cli.display import Display, narrow_tables
from .errors import InputError
from .runtime import signals
from .runtime.options import INNER_SOLVERS, METHODS

if TYPE_CHECKING:
    from .backends import Backend

DEFAULT = ("restarted", "two-pass", "eksm", "restarted-eksm", "adi")
#: The table begins with the first, and leaves out the second.
OUTCOME, HIDDEN = ("reason", "residual", "seconds", "rank"), ("converged", "message")


def main(argv: list[str] | None = None) -> int:
    def program() -> int:
        args, petsc_options = solver_parser("compare", __doc__, _add_flags).parse_with_petsc(argv)
        settle_source(args)
        variants = {name: _variant(name) for words in args.methods for name in words.split(",") if name}
        with launch.open_backend(args.backend, petsc_options) as backend:
            rows = _compare(backend, args, variants)
            if backend.group.rank == 0:
                _print(rows, args)
        # A method that misses the tolerance is an outcome of the comparison, not its failure.
        return launch.BAD_INPUT if all(row["reason"] == "refused" for row in rows) else 0

    return launch.execute(program)


def _add_flags(parser: Parser) -> None:
    group = parser.add_argument_group("the comparison")
    group.add_argument(
        "--methods",
        nargs="+",
        default=DEFAULT,
        metavar="METHOD[:INNER[:PC]]",
        help=f"such as restarted eksm:direct eksm:iterative:ilu ({' '.join(DEFAULT)})",
    )
    group.add_argument("--out", metavar="DIR", help="write each result to a folder below this one")
    formats = group.add_mutually_exclusive_group()
    formats.add_argument("--json", action="store_true", help="print a JSON list")
    formats.add_argument("--csv", action="store_true", help="print CSV")


def _variant(name: str) -> dict[str, str]:
    parts = name.split(":")
    if parts[0] not in METHODS or len(parts) > 3 or (parts[1:] and parts[1] not in INNER_SOLVERS):
        raise InputError(
            f"cannot compare {name!r}: give one of {', '.join(METHODS)}, "
            f"perhaps followed by :{' or :'.join(INNER_SOLVERS)}, and then by a preconditioner"
        )
    return dict(zip(("method", "inner", "pc"), parts, strict=False))


def _compare(backend: Backend, args: argparse.Namespace, variants: dict[str, dict[str, str]]) -> list[dict[str, Any]]:
    from .api.solve import checked_options
    from .cli.job import solve_shown
    from .cli.results import store
    from .cli.sources import load_equation
    from .state.clock import Clock
    from .store.results import open_output

    display = Display(backend.group.rank == 0, args.quiet)
    options = {name: checked_options(backend, solver_keywords(args) | variant) for name, variant in variants.items()}
    outputs = {name: open_output(backend, Path(args.out, name.replace(":", "-"))) for name in variants if args.out}
    equation, rows = load_equation(backend, args, next(iter(options.values())), display.note), []
    for name in variants:
        if not args.quiet:
            display.note(f"running {name}")
            display.notes.pop()
        with backend.scope():
            try:
                solution = solve_shown(equation, options[name], display, Clock(options[name].max_time))
            except InputError as refusal:
                display.note(f"{name} cannot run: {refusal}")
                rows.append({"method": name, "converged": False, "reason": "refused", "message": str(refusal)})
                continue
            rows.append(_row(name, store(outputs.get(name), equation, solution, args, {})))
        if any(backend.group.allgather(signals.requested())):
            break
    return rows


def _row(name: str, summary: dict[str, Any]) -> dict[str, Any]:
    calls, matvecs = (summary[f"a_{what}"] + summary[f"b_{what}"] for what in ("calls", "matvecs"))
    counts = ["converged", "reason", "iterations", "restarts", "rank", "a_calls", "a_matvecs", "b_calls", "b_matvecs"]
    costs = ["inner_solves", "peak_vectors", "residual", "seconds", "message"]
    return (
        {"method": name}
        | {key: summary[key] for key in counts}
        | {"efficiency": matvecs / calls if calls else None}
        | {key: summary[key] for key in costs}
    )


def _print(rows: list[dict[str, Any]], args: argparse.Namespace) -> None:
    if args.json:
        print(json.dumps(rows))
    elif args.csv:
        writer = csv.DictWriter(sys.stdout, max(rows, key=len), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    else:
        names = ["method", *OUTCOME, *(key for key in max(rows, key=len) if key not in ("method", *OUTCOME, *HIDDEN))]
        if not any(row.get("b_calls") for row in rows):
            names = [name for name in names if not name.startswith("b_")]
        print(narrow_tables([{name: row.get(name) for name in names} for row in rows]))
    sys.stdout.flush()


if __name__ == "__main__":
    sys.exit(main())
