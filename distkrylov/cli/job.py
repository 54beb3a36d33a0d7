"""One run of the command line: load, solve, write and report."""

from __future__ import annotations

import argparse
import json
from os.path import realpath
from pathlib import Path

from ..api.solve import checked_options
from ..backends import Backend
from ..driver.solve import solve_equation
from ..equations.base import Equation
from ..errors import InputError
from ..runtime.options import Options
from ..solution import Solution
from ..state.clock import Clock
from ..state.journal import Journal
from ..store.results import open_output
from .arguments import reduces, solver_keywords
from .display import Display, summary_text
from .results import checkpoint_hint, status_of, store
from .sources import load_equation


def run_job(backend: Backend, args: argparse.Namespace, started: float) -> int:
    """Returns the exit status. Collective."""
    options = checked_options(backend, solver_keywords(args))
    display, clock = Display(backend.group.rank == 0, args.quiet), Clock(options.max_time, started)
    # Only rank 0 looks, since another node would remember that the folders were not there.
    if args.out and args.checkpoint and backend.group.decide(lambda: realpath(args.out) == realpath(args.checkpoint)):
        raise InputError("--out and --checkpoint must be different folders")
    if args.hsv or reduces(args):
        from .system_job import run_hankel, run_reduction

        try:
            return (run_reduction if reduces(args) else run_hankel)(backend, args, options, display, clock)
        finally:
            display.clear()

    output = open_output(backend, args.out, [Path(args.checkpoint)] if args.checkpoint else []) if args.out else None
    equation = load_equation(backend, args, display.note)
    solution = solve_shown(equation, options, display, clock)
    head = store(output, equation, solution, args, {})
    if backend.group.rank == 0:
        text = "\n".join([summary_text(head), *checkpoint_hint(args, solution)])
        print(json.dumps(head) if args.json else text, flush=True)
    return status_of(solution)


def solve_shown(equation: Equation, options: Options, display: Display, clock: Clock) -> Solution:
    """Its notes begin with those that the display has shown since the last solve."""
    try:
        return solve_equation(equation, options, Journal(display, notes=list(display.notes)), clock)
    finally:
        display.clear()
        display.notes.clear()
