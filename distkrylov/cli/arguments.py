"""The flags that `run` and `compare` share."""

from __future__ import annotations

import argparse
import math
import re
import sys
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NoReturn

from ..errors import InputError
from ..kernels import library
from ..records import GRAMIANS
from ..runtime.options import INNER_SOLVERS, NORMS, Options, checked_request
from ..runtime.version import VERSION
from .launch import is_first

PROGRAMS = {
    "run": "solve one equation, reduce a system or design its regulator (the default)",
    "compare": "run several methods on one equation",
    "plot": "draw results",
    "scaling": "tabulate and draw a sweep over rank counts",
}
#: The paper's grid size and memory budget for each problem.
PROBLEMS = {"convdiff": (25, 264), "laplace": (100, 96), "laplace-exp": (100, 250)}
#: The built-in systems, and their grid sizes.
HEAT, STRUCTURE = "heat", "structure"
SYSTEMS = {HEAT: 20, STRUCTURE: 10}
#: The paper's budget at n=80.
LARGE_CONVDIFF_MEM_MAX = 324
MATRICES, REGULATOR = "ABCDEFS", ("Q", "R", "N", "K0")
#: Those that may be given beside --system.
JOINING = "BCDEMK"
#: The flags that are keywords of `read_system`.
ADDITIONS = ("inputs", "outputs", "velocities", "rayleigh", "damping_ratio")


class Parser(argparse.ArgumentParser):
    """Speaks once however many ranks run it."""

    def __init__(self, name: str, description: str | None) -> None:
        super().__init__(f"distkrylov {name}", description=description, allow_abbrev=False)

    def format_help(self) -> str:
        listing = "".join(f"  {name:<9}{job}\n" for name, job in PROGRAMS.items())
        heading = "programs, after distkrylov or python -m distkrylov; each has its own --help:"
        return f"{super().format_help()}\n{heading}\n{listing}"

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see --help)")

    def _print_message(self, message: str, file: Any = None) -> None:
        if is_first():
            super()._print_message(message, file)

    def parse_with_petsc(self, argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
        """A word with one dash is PETSc's, with the value that follows it."""
        own: list[str] = []
        petsc: list[str] = []
        takes_value = False
        for word in sys.argv[1:] if argv is None else argv:
            is_petsc = bool(re.match(r"-[A-Za-z]", word)) and word != "-h"
            if is_petsc and f"-{word}" in self._option_string_actions:
                self.error(f"{word} needs two dashes: -{word}")
            (petsc if is_petsc or (takes_value and not word.startswith("--")) else own).append(word)
            takes_value = is_petsc
        if own and not own[0].startswith("-"):
            self.error(f"{own[0]!r} is neither a flag nor one of the programs {', '.join(PROGRAMS)}")
        args = self.parse_args(own)
        for name in (name for name, value in vars(args).items() if value == ""):
            self.error(f"--{name.replace('_', '-')} is empty")
        return args, petsc


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        # Programs read the version from standard output, so that has nothing else.
        parser._print_message(f"distkrylov {VERSION}\n", sys.stdout)
        sys.stdout.flush()
        parser.exit(message=f"kernels: {library.chosen()}\n")


def solver_parser(name: str, description: str | None, add_own_flags: Callable[[Parser], None]) -> Parser:
    parser = Parser(name, description)
    parser.usage = "%(prog)s [EQUATION] [OPTION ...]"
    parser.epilog = "PETSc's own options, such as -log_view or -inner_pc_type gamg, are passed on."
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and the kernels")
    add_own_flags(parser)

    add = parser.add_argument_group("a built-in problem (the default is convdiff)").add_argument
    add(
        "--problem",
        choices=[*PROBLEMS, *SYSTEMS],
        help="three equations of the paper, and two 3-D finite-element systems",
    )
    add(
        "--n",
        type=int,
        help="grid points in each direction (25 for convdiff, 20 for heat, else 100), or cells across structure (10)",
    )
    add("--seed", type=int, help="of the random right-hand side (0)")
    add("--unnormalized", action="store_true", help="do not scale the right-hand side to norm 1")

    add = parser.add_argument_group("your own equation, from files (FILE or FILE:VARIABLE)").add_argument
    add("--A", metavar="FILE", help="n×n")
    add("--B", metavar="FILE", help="m×m: solve A X F + E X B + C D* = 0")
    add("--C", metavar="FILE", help="n×s; without --B, solve A X E* + E X A* + C S C* = 0")
    add("--D", metavar="FILE", help="m×s")
    add("--E", metavar="FILE", help="n×n, the mass matrix that goes with A")
    add("--F", metavar="FILE", help="m×m, the one that goes with B")
    add("--S", metavar="FILE", help="s×s Hermitian")
    add("--term", nargs="+", action="append", metavar="FILE", help="N: add N X N*. With --B, L R: add L X R. Repeat it")
    add("--trans", action="store_true", help="solve A* X E + E* X A + C S C* = 0")
    add(
        "--stein",
        action="store_true",
        help="discrete time: solve A X A* - E X E* + C S C* = 0, or the discrete --riccati",
    )
    add(
        "--system",
        metavar="FILE",
        help="a .mat or .npz with A, B, C and perhaps D and E, or second-order M, D, K; or a folder or stem of such "
        "files, or a finite-element export. --B, --C, --D and --E may join it",
    )
    add("--gramian", choices=GRAMIANS, help="of the system (controllability)")

    add = parser.add_argument_group("a structure, M x'' + D x' + K x = B u, from --system or --M and --K").add_argument
    add("--M", metavar="FILE", help="the mass")
    add("--K", metavar="FILE", help="the stiffness")
    ports: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NODE:DIRECTION"}
    add("--input", dest="inputs", help="forces, as in 99:z, where the files know their nodes", **ports)
    add("--output", dest="outputs", help="displacements that are measured", **ports)
    add("--velocity", dest="velocities", help="velocities that are measured", **ports)
    add("--rayleigh", nargs=2, type=float, metavar=("ALPHA", "BETA"), help="add the damping ALPHA M + BETA K")
    add("--damping-ratio", type=float, metavar="RATIO", help="add this ratio in every mode")

    add = parser.add_argument_group("a regulator for --system, or for --A, --B (n×m), --C (p×n) and --E").add_argument
    add("--riccati", action="store_true", help="solve A* X E + E* X A - E* X B R⁻¹ B* X E + C* C = 0 for the feedback")
    add("--R", metavar="FILE", help="m×m, the weight of the inputs (the identity)")
    add("--Q", metavar="FILE", help="p×p, the weight of the outputs (the identity); without --C, n×n, of the states")
    add("--N", metavar="FILE", help="n×m, the cross term of the cost")
    add("--K0", metavar="FILE", help="m×n, a stabilising feedback to start from")

    add = parser.add_argument_group("accuracy and limits").add_argument
    add("--tol", type=float, help="bound on the true relative residual (1e-6)")
    add("--norm", choices=NORMS, help="(fro)")
    add(
        "--mem-max",
        type=int,
        metavar="VECTORS",
        help="the most basis vectors held at once, both sides together",
    )
    add("--max-restarts", type=int, metavar="N", help="(1000)")
    add("--compress-tol", type=float, metavar="DELTA", help="the paper's single absolute truncation tolerance")
    add("--psd", action="store_true", help="return a positive semidefinite solution of a Lyapunov equation")
    add("--check-every", type=int, metavar="N", help="estimate the residual every N iterations (adaptive)")
    add("--max-time", type=float, metavar="SECONDS", help="stop in time, with the best solution so far")

    add = parser.add_argument_group("inner solves").add_argument
    add("--inner", choices=INNER_SOLVERS, help="linear solver in EKSM and ADI (direct, or multigrid on large models)")
    add("--pc", help="its preconditioner: multigrid, ilu, jacobi, none, or any of PETSc's")
    add("--shifted-solver", nargs="+", metavar="MODULE:NAME", help="your own instead; for --B a second, or none")
    add("--inner-tol", type=float, metavar="TOL", help="its tolerance (tol/100)")

    add = parser.add_argument_group("where it runs").add_argument
    add("--backend", choices=("petsc", "serial"), help="(petsc wherever it can be imported)")
    add("--threads", type=int, metavar="N", help="of the serial back end (its cores, up to 8)")
    add("--quiet", action="store_true", help="show no progress")
    return parser


def settle_source(args: argparse.Namespace) -> None:
    """Check that the flags describe one equation, and fill in the paper's defaults."""
    joining = JOINING if from_files(args) else ""
    files = [f"--{name}" for name in MATRICES if getattr(args, name) is not None and name not in joining]
    model = [f"--{name}" for name in ("problem", "n", "seed") if getattr(args, name) is not None]
    model += ["--unnormalized"] * args.unnormalized
    sources = [flags[0] for flags in (model, files, ["--system"] * from_files(args)) if flags]
    if len(sources) > 1:
        raise InputError(f"{sources[0]} and {sources[1]} describe different equations: give one of them")
    both_gramians = getattr(args, "hsv", False) or reduces(args)
    if not is_system(args) and (args.gramian or both_gramians):
        raise InputError("--gramian, --hsv, --reduce and --max-error need --system, or --problem heat or structure")
    if not from_files(args) and any(getattr(args, name) is not None for name in ADDITIONS):
        raise InputError("--input, --output, --velocity, --rayleigh and --damping-ratio need --system, or --M and --K")
    shaping = [
        name
        for name in ("band", "band_hz", "match_dc", "keep_unstable", "verify", "second_order")
        if getattr(args, name, None)
    ]
    if shaping and not reduces(args):
        raise InputError(f"--{shaping[0].replace('_', '-')} needs --reduce or --max-error")
    if response := getattr(args, "response", None):
        _check_response(args, response)
    if is_system(args) and args.trans:
        raise InputError("--trans does not go with a system: use --gramian observability")
    if reduces(args):
        if args.gramian:
            raise InputError("a reduction needs both Gramians: leave out --gramian")
        args.reduce, args.max_error = checked_request(args.reduce, args.max_error)
    if args.stein and not files and not from_files(args):
        raise InputError("--stein needs --A and --C, or --system: the built-in problems are in continuous time")
    if args.riccati:
        _check_regulator(args, both_gramians)
    elif any(getattr(args, name) for name in REGULATOR):
        raise InputError("--Q, --R, --N and --K0 need --riccati")
    _check_terms_and_times(args, both_gramians or bool(response), bool(files))
    if files:
        _check_files(args)
    elif args.problem in SYSTEMS:
        _settle_system(args)
    elif not from_files(args):
        _settle_problem(args)


def from_files(args: argparse.Namespace) -> bool:
    """Whether a system is read."""
    return any(path is not None for path in (args.system, args.M, args.K))


def is_system(args: argparse.Namespace) -> bool:
    return from_files(args) or args.problem in SYSTEMS


def reduces(args: argparse.Namespace) -> bool:
    return getattr(args, "reduce", None) is not None or getattr(args, "max_error", None) is not None


def _settle_system(args: argparse.Namespace) -> None:
    if args.seed is not None or args.unnormalized:
        raise InputError(f"--seed and --unnormalized are for the random right-hand sides, and {args.problem} has none")
    args.n = SYSTEMS[args.problem] if args.n is None else args.n
    if args.n < 2:
        raise InputError(f"--n must be at least 2 for {args.problem}")


def _check_response(args: argparse.Namespace, frequencies: list[float]) -> None:
    if not is_system(args):
        raise InputError("--response needs --system, or --problem heat or structure")
    if not all(map(math.isfinite, frequencies)):
        raise InputError("--response takes finite frequencies in rad/s")
    unused = [name for name in ("hsv", "riccati", "gramian", "method", "out", "checkpoint") if getattr(args, name)]
    if unused and not reduces(args):
        raise InputError(f"--response goes with --{unused[0]} only in a reduction: add --reduce, or leave one out")


def _check_terms_and_times(args: argparse.Namespace, is_analysis: bool, has_files: bool) -> None:
    times = getattr(args, "times", None)
    is_sylvester = not args.riccati and bool(args.B if has_files else args.problem in (None, "convdiff"))
    is_sylvester &= not from_files(args)
    if getattr(args, "X0", None) and not times:
        raise InputError("--X0 needs --times")
    if (times or args.term) and (is_analysis or args.stein):
        flag = "--times" if times else "--term"
        raise InputError(f"{flag} does not go with --stein, --hsv, --reduce, --max-error or --response")
    if args.term and (times or args.riccati):
        raise InputError("--term is for Sylvester and Lyapunov equations, without --times or --riccati")
    if times and (is_sylvester or args.N or args.K0):
        raise InputError("--times is for a Lyapunov equation, or a Riccati equation without --N and --K0")
    if any(len(term) != 1 + is_sylvester for term in args.term or ()):
        wanted = "two files, L and R, in a Sylvester" if is_sylvester else "one file in a Lyapunov"
        raise InputError(f"--term takes {wanted} equation: repeat it for each term")


def _check_files(args: argparse.Namespace) -> None:
    if args.riccati:
        return
    if args.A is None or args.C is None:
        raise InputError("an equation needs --A and --C. For a system with inputs and outputs, use --system")
    if (args.B is None) != (args.D is None):
        raise InputError("a Sylvester equation needs both --B and --D, and a Lyapunov equation neither")
    if args.B is not None and (args.S or args.trans or args.stein):
        raise InputError("--S, --trans and --stein are for Lyapunov equations, but --B was given")
    if args.B is None and args.F:
        raise InputError("--F is the mass matrix that goes with --B, in a Sylvester equation")


def _check_regulator(args: argparse.Namespace, both_gramians: bool) -> None:
    if not is_system(args) and None in (args.A, args.B, args.C or args.Q):
        raise InputError("--riccati needs --system, or --A, --B and --C or --Q, or --problem heat")
    others = [f"--{name}" for name in ("gramian", "trans", "S", "F", "D") if getattr(args, name)]
    if others or both_gramians:
        raise InputError(f"--riccati does not go with {others[0] if others else '--hsv, --reduce or --max-error'}")


def _settle_problem(args: argparse.Namespace) -> None:
    args.problem = args.problem or "convdiff"
    n, mem_max = PROBLEMS[args.problem]
    args.n, args.seed = n if args.n is None else args.n, args.seed or 0
    if args.n < 1 or args.seed < 0:
        raise InputError("--n must be positive, and --seed must not be negative")
    if args.problem == "convdiff" and args.trans:
        raise InputError("--trans is for Lyapunov equations, but convdiff is a Sylvester equation")
    if args.mem_max is None:
        args.mem_max = LARGE_CONVDIFF_MEM_MAX if args.problem == "convdiff" and args.n > n else mem_max
    args.method = getattr(args, "method", None) or "restarted"


def solver_keywords(args: argparse.Namespace) -> dict[str, Any]:
    return {field.name: getattr(args, field.name, None) for field in fields(Options)}
