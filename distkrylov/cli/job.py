"""One run of the command line: load, solve, write and report."""

from __future__ import annotations

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..api.hankel import GRAMIANS, gramian_equations, options_for, singular_values
from ..api.solve import checked_options
from ..backends.base import Backend
from ..driver.solve import solve_equation
from ..equations.base import Equation
from ..errors import InputError
from ..records import Reason
from ..runtime.options import Options
from ..solution import Solution, summary, write_result
from ..store.results import Output, open_output
from . import launch
from .arguments import solver_keywords
from .display import Display, summary_text
from .sources import describe_source, load_equation, load_system


def run_job(backend: Backend, args: argparse.Namespace, started: float) -> int:
    """Returns the exit status. Collective."""
    options = checked_options(backend, solver_keywords(args))
    display = Display(backend.group.rank == 0, args.quiet)
    if args.out and args.checkpoint and Path(args.out).resolve() == Path(args.checkpoint).resolve():
        raise InputError("--out and --checkpoint must be different folders")
    beside = [Path(args.checkpoint)] if args.checkpoint else []
    paths = [_part_of(args.out, name) for name in GRAMIANS] if args.hsv and args.out else [args.out] * (1 + args.hsv)
    outputs = [open_output(backend, path, beside) if path else None for path in paths]

    if args.hsv:
        equations = gramian_equations(backend, load_system(backend, args.system, "BC"), note=display.note)
        all_options = [options_for(name, options) for name in GRAMIANS]
    else:
        equations, all_options = [load_equation(backend, args, display.note)], [options]
    solutions = [solve_shown(*pair, display, started) for pair in zip(equations, all_options, strict=True)]
    converged = all(solution.converged for solution in solutions)
    extra = {"hsv": singular_values(equations[0], *solutions).tolist()} if args.hsv and converged else {}

    summaries = []
    for equation, solution, output in zip(equations, solutions, outputs, strict=True):
        summaries.append(store(output, equation, solution, args, extra))
    worst = max(range(len(solutions)), key=lambda i: (not solutions[i].converged, solutions[i].residual))
    if backend.group.rank == 0:
        parts = dict(zip(GRAMIANS, summaries, strict=True)) if args.hsv else {}
        print(json.dumps(summaries[worst] | parts) if args.json else _text(summaries, args), flush=True)
    if converged:
        return launch.CONVERGED
    resumable = solutions[worst].reason is Reason.TIME_LIMIT and solutions[worst].checkpointed
    return launch.CHECKPOINTED if resumable else launch.NOT_CONVERGED


def solve_shown(equation: Equation, options: Options, display: Display, started: float | None) -> Solution:
    try:
        solution = solve_equation(equation, options, display, started)
    finally:
        display.clear()
    notes, display.notes = display.notes, []
    return replace(solution, notes=notes)


def store(
    output: Output | None,
    equation: Equation,
    solution: Solution,
    args: argparse.Namespace,
    extra: dict[str, Any],
) -> dict[str, Any]:
    """Write the result if there is an output, and return its summary. Collective."""
    head = summary(solution, equation.backend) | extra
    if output:
        solution = replace(solution, settings=describe_source(args) | solution.settings)
        write_result(output, solution, list(zip(equation.layouts, (solution.left, solution.right), strict=False)), head)
    return head


def _part_of(out: str, gramian: str) -> Path:
    path = Path(out)
    return path.with_stem(f"{path.stem}_{gramian}") if path.suffix.lower() == ".mat" else path / gramian


def _text(summaries: list[dict[str, Any]], args: argparse.Namespace) -> str:
    if not args.hsv:
        lines = [summary_text(summaries[0])]
    else:
        lines = [f"{name}: {summary_text(part)}" for name, part in zip(GRAMIANS, summaries, strict=True)]
        if "hsv" in summaries[0]:
            lines += ["Hankel singular values:", *(f"  {value:.9e}" for value in summaries[0]["hsv"])]
    if args.checkpoint and any(part["checkpointed"] and not part["converged"] for part in summaries):
        lines.append(f"The same command continues from the checkpoint in {args.checkpoint}")
    return "\n".join(lines)
