"""What the programs do with a solution: write it, and turn it into an exit status."""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any

from ..equations.base import Equation
from ..records import Reason
from ..solution import Solution, summary, write_result
from ..store.results import Output
from . import launch
from .sources import describe_source


def store(
    output: Output | None, equation: Equation, solution: Solution, args: argparse.Namespace, extra: dict[str, Any]
) -> dict[str, Any]:
    """Write the result if there is an output, and return its summary. Collective."""
    head = summary(solution, equation.backend) | extra
    if output:
        solution = replace(solution, settings=describe_source(args) | solution.settings)
        factors = list(zip(equation.layouts, (solution.left, solution.right), strict=False))
        write_result(output, solution, factors, solution.feedback, head)
    return head


def status_of(solution: Solution) -> int:
    if solution.converged:
        return launch.CONVERGED
    resumable = solution.reason is Reason.TIME_LIMIT and solution.checkpointed
    return launch.CHECKPOINTED if resumable else launch.NOT_CONVERGED


def checkpoint_hint(args: argparse.Namespace, solution: Solution) -> list[str]:
    continues = args.checkpoint and solution.checkpointed and not solution.converged
    return [f"The same command continues from the checkpoint in {args.checkpoint}"] if continues else []
