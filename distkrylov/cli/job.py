"""One run of the command line: load, solve, write and report."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from os.path import realpath

from ..api.solve import checked_options
from ..backends import Backend
from ..driver.solve import solve_equation
from ..equations.base import Equation
from ..errors import InputError
from ..runtime.options import Options
from ..solution import Solution
from ..state.clock import Clock
from ..state.journal import Journal
from .arguments import reduces, solver_keywords
from .display import Display, summary_text
from .results import claim_output, conclude, store
from .sources import load_equation, load_start


def run_job(backend: Backend, args: argparse.Namespace, started: float) -> int:
    """Returns the exit status. Collective."""
    options = checked_options(backend, solver_keywords(args))
    display, clock = Display(backend.group.rank == 0, args.quiet), Clock(options.max_time, started)
    # Only rank 0 looks, since another node would remember that the folders were not there.
    if args.out and args.checkpoint and backend.group.decide(lambda: realpath(args.out) == realpath(args.checkpoint)):
        raise InputError("--out and --checkpoint must be different folders")
    if args.response and not reduces(args):
        from .response_job import run_response

        return run_response(backend, args, options, display)
    if args.hsv or reduces(args):
        from .system_job import run_hankel, run_reduction

        try:
            return (run_reduction if reduces(args) else run_hankel)(backend, args, options, display, clock)
        finally:
            display.clear()

    output = claim_output(backend, args, args.out)
    start = load_start(backend, args, display.note)
    equation, solve = load_equation(backend, args, options, display.note), None
    if args.times:
        from ..api.differential import start_and_times
        from ..horizon.solve import solve_differential

        solve = partial(solve_differential, *start_and_times(equation, start, args.times, display.note))
    head = store(output, equation, solve_shown(equation, options, display, clock, solve), args, {})
    return conclude(backend, args, head, [summary_text(head)])


def solve_shown(
    equation: Equation, options: Options, display: Display, clock: Clock, solve: Callable[..., Solution] | None = None
) -> Solution:
    """Its notes begin with those that the display has shown since the last solve."""
    try:
        return (solve or solve_equation)(equation, options, Journal(display, notes=list(display.notes)), clock)
    finally:
        display.clear()
        display.notes.clear()
