"""What the programs do with a solution: write it, and turn it into an exit status."""

from __future__ import annotations

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..backends import Backend
from ..equations.base import Equation
from ..records import Reason
from ..solution import Solution, summary, write_result
from ..store.results import Output, open_output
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


def claim_output(backend: Backend, args: argparse.Namespace, path: str | Path | None) -> Output | None:
    """Collective."""
    return open_output(backend, path, [Path(args.checkpoint)] if args.checkpoint else []) if path else None


def conclude(backend: Backend, args: argparse.Namespace, head: dict[str, Any], lines: list[str]) -> int:
    """Print the summary `head`, or these lines for it. Returns the exit status."""
    continues = head["checkpointed"] and not head["converged"]
    lines = lines + [f"The same command continues from the checkpoint in {args.checkpoint}"] * continues
    if backend.group.rank == 0:
        print(json.dumps(head) if args.json else "\n".join(lines), flush=True)
    if head["converged"]:
        return launch.CONVERGED
    return launch.CHECKPOINTED if continues and head["reason"] == Reason.TIME_LIMIT else launch.NOT_CONVERGED
