"""Solve a Sylvester, Lyapunov, Stein or Riccati equation with a low-rank right-hand side, or reduce a system.

Exit status: 0 converged, 2 bad input, 3 not converged, 75 stopped early with a checkpoint.
"""

from __future__ import annotations

import sys
import time

from .cli import launch
from .cli.arguments import Parser, settle_source, solver_parser
from .runtime.options import METHODS


def main(argv: list[str] | None = None) -> int:
    started = time.monotonic()

    def program() -> int:
        args, petsc_options = solver_parser("run", __doc__, _add_flags).parse_with_petsc(argv)
        settle_source(args)
        from .cli.job import run_job  # after the launcher has set the thread count

        with launch.open_backend(args.backend, petsc_options) as backend:
            return run_job(backend, args, started)

    return launch.execute(program)


def _add_flags(parser: Parser) -> None:
    group = parser.add_argument_group("what to do, and where to put it")
    add = group.add_argument
    add("--method", choices=METHODS, help="(auto; restarted for the paper's problems)")
    add("--hsv", action="store_true", help="compute the Hankel singular values of --system")
    add("--reduce", type=int, metavar="ORDER", help="reduce --system to this many states, by balanced truncation")
    add("--max-error", type=float, metavar="BOUND", help="or to the fewest states with this H∞ error")
    band = group.add_mutually_exclusive_group().add_argument
    band("--band", nargs=2, type=float, metavar=("LOW", "HIGH"), help="the model need hold only there, in rad/s")
    band("--band-hz", nargs=2, type=float, metavar=("LOW", "HIGH"), help="the same in hertz")
    add("--match-dc", action="store_true", help="make the model's gain at rest exact")
    add("--keep-unstable", action="store_true", help="keep modes that do not decay exactly; they count in ORDER")
    add("--verify", action="store_true", help="compare the model's response with the full system's")
    add("--response", nargs="+", type=float, metavar="W", help="print the response at these rad/s, or verify there")
    add("--second-order", action="store_true", help="reduce a structure to one with M, D and K of ORDER rows")
    add("--times", nargs="+", type=float, metavar="T", help="solve the differential equation, and give X at these")
    add("--X0", metavar="FILE", help="n×r, a factor of its X at time 0 (zero)")
    add("--json", action="store_true", help="print the summary as one JSON object")
    add("--out", metavar="DIR|FILE.mat", help="write the factors or the reduced model, and a report")
    add("--checkpoint", metavar="DIR", help="save there at restarts, and continue from there")
    add("--checkpoint-every", type=float, metavar="SECONDS", help="(ten times as long as a save takes)")


if __name__ == "__main__":
    sys.exit(main())
