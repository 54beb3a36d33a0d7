"""Solve one equation: in better units where that helps, and always certified in the caller's."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..equations.base import Equation
from ..errors import InputError
from ..linalg.graded import graded_form
from ..linalg.running_sum import Correction
from ..methods import METHODS
from ..pencils.scaling import Scaling, balancing
from ..records import REQUESTS, Reason, Stop
from ..runtime.meter import phase
from ..runtime.options import Options
from ..solution import Solution
from ..state.clock import Clock
from ..state.journal import Journal
from ..state.problem import Problem
from ..state.run import Run
from .checkpoints import SolutionCheckpoints
from .environment import in_better_order, working
from .iterative_refinement import SYMPTOMS, Refinement
from .multiterm import Multiterm
from .regulation import Regulation
from .second_tries import is_doubtful, second_tries

#: Scaling costs a second certificate and perhaps a second round, so it must save three digits.
WORTH_SCALING = 1e3
#: Work that has run out of time hands back only so many directions, which take about as long to certify as a step.
LATE_RANK = 256
NOT_UNIQUE = (
    "the equation is singular, so X is not unique. The right-hand side does not drive its undamped modes, "
    "and this is the solution that leaves them at rest: the one that the integral over time defines"
)


@dataclass
class Start:
    """X ≈ Z Z*, from other work. With a `stop`, that work has ended, and X is only certified."""

    #: This rank's rows of Z, as blocks side by side.
    blocks: Iterable[np.ndarray]
    method: str
    stop: Stop | None


def solve_equation(
    equation: Equation, options: Options, journal: Journal, clock: Clock, start: Start | None = None
) -> Solution:
    """The factors are views of this rank's rows, which live as long as the back end. Collective."""
    check_options(equation, options)
    with working(equation.backend, options, journal.stats, journal.observer):
        if not start:
            (equation,) = in_better_order([equation])
        problem = Problem(equation, options.norm, journal.stats)
        # The paper's δ is absolute, so it has a meaning only in the caller's units.
        found = [balancing(side, WORTH_SCALING) if options.compress_tol is None else None for side in problem.sides]
        scalings = [scaling or Scaling.none(L) for scaling, L in zip(found, problem.layouts, strict=True)]
        refinement, residual = _solve_in(scalings if any(found) else None, problem, options, journal, clock, start)
        for other, units in second_tries(refinement, found[0]) if problem.loop and is_doubtful(refinement) else ():
            again = Problem(other, options.norm, journal.stats, has_failed=True)
            second = _solve_in([units] if units else None, again, options, journal, clock, None)
            if not second[0].stop and (refinement.stop or not second[0].zero_rows):
                refinement, residual = second
            if not is_doubtful(refinement) or (second[0].stop and second[0].stop.reason in REQUESTS):
                break
        solution = _solution(refinement, residual)
        solution.feedback = refinement.run.problem.given.feedback(solution.left, solution.core)
        with phase("ordering"):
            equation.restore_order(refinement.run.iterate.solution.factors)
            equation.restore_order([] if solution.feedback is None else [solution.feedback])
    return solution


def solve_scaled(
    equation: Equation, scaling: Scaling | None, options: Options, journal: Journal, clock: Clock
) -> Solution:
    """The scaled equation's solution and residual, in its row order. Checkpoints are the caller's. Collective."""
    with working(equation.backend, options, journal.stats, journal.observer):
        scalings = [scaling] if scaling else None
        problem = Problem(equation.scaled(scalings) if scalings else equation, options.norm, journal.stats)
        with _begun(problem, equation, scalings, options, journal, clock, None) as refinement:
            refinement.solve()
        residual = refinement.conclude()
    return _solution(refinement, residual)


def _solve_in(
    scalings: list[Scaling] | None,
    problem: Problem,
    options: Options,
    journal: Journal,
    clock: Clock,
    start: Start | None,
) -> tuple[Refinement, float]:
    if scalings:
        return _solve_through(scalings, problem, options, journal, clock, start)
    with _begun(problem, problem.given, None, options, journal, clock, start) as refinement:
        _advance(refinement, start)
        return refinement, refinement.conclude()


def _refinement(problem: Problem, options: Options, journal: Journal, clock: Clock) -> Refinement:
    kind = Regulation if problem.loop else Multiterm if problem.given.terms else Refinement
    return kind(Run(problem, options, journal, clock))


def check_options(equation: Equation, options: Options) -> None:
    if equation.backend.name == "petsc" and (options.threads or 1) > 1:
        raise InputError("threads is for the embedded back end (--backend serial): on PETSc, start more ranks instead")
    if options.psd and not equation.hermitian:
        raise InputError("psd is for Lyapunov equations: the solution of a Sylvester equation is not Hermitian")
    if options.checkpoint and options.method != "auto" and not METHODS[options.method].can_checkpoint:
        able = ", ".join(name for name, method in METHODS.items() if method.can_checkpoint)
        raise InputError(f"{options.method} has no point at which to save, so it cannot checkpoint: use one of {able}")


@contextmanager
def _begun(
    problem: Problem,
    given: Equation,
    scalings: Sequence[Scaling] | None,
    options: Options,
    journal: Journal,
    clock: Clock,
    start: Start | None,
) -> Iterator[Refinement]:
    """A refinement on `problem`, which is `given` under the `scalings`, from its start or its checkpoint."""
    for side in problem.sides:
        side.require_regular_mass()
    refinement = _refinement(problem, options, journal, clock)
    run, iterate = refinement.run, refinement.run.iterate
    if start and problem.scale:
        units = scalings[0].columns[:, None] if scalings else 1.0
        blocks = iter(start.blocks)
        for first in blocks:  # each sum costs the cube of its rank, so it takes as many columns as it has
            block = np.hstack([first, *islice(blocks, iterate.solution.rank // max(first.shape[1], 1))])
            part, identity = Correction(np.asfortranarray(block / units), block.shape[1]), np.eye(block.shape[1])
            iterate.solution.add(
                [part], identity / problem.scale, 0.0 if scalings else iterate.account.solution_tol / 8
            )
            if start.stop and start.stop.reason is Reason.TIME_LIMIT:
                iterate.solution.keep(np.arange(min(iterate.solution.rank, LATE_RANK)))
        iterate.drop_residual()
    if start or not options.checkpoint:
        yield refinement
        return
    units_of_states = [scaling.columns for scaling in scalings] if scalings else None
    with SolutionCheckpoints(options, given, units_of_states, problem, iterate, journal, clock) as checkpoints:
        if journal.resumed_from is not None:
            run.restarts_before = journal.stats.restarts
            journal.stats.restarts += bool(iterate.width)
        run.on_boundary, run.boundary_is_due = checkpoints.save, checkpoints.is_due
        yield refinement


def _advance(refinement: Refinement, start: Start | None) -> None:
    if start:
        met = refinement.certify() <= refinement.tol
        if met or start.stop:
            refinement.run.method, refinement.stop = start.method, None if met else start.stop
            return
    refinement.solve()


def _solve_through(
    scalings: Sequence[Scaling], problem: Problem, options: Options, journal: Journal, clock: Clock, start: Start | None
) -> tuple[Refinement, float]:
    """Solve the scaled equation, to whatever tolerance it takes for the given one to meet its own."""
    journal.note("the equation is badly scaled, so it is solved in balanced units. The residual is that of yours")
    outer = _refinement(problem, options, journal, clock)
    outer.is_carried_back = True
    scaled = Problem(problem.given.scaled(scalings), options.norm, journal.stats, problem.has_failed)
    with _begun(scaled, problem.given, scalings, options, journal, clock, start) as inner:
        _advance(inner, start)
        while (residual := _carry_back(inner, outer, scalings)) > options.tol and not inner.stop:
            reached = inner.certificate.residual
            if not reached or (start and start.stop) or (scaled.loop and inner.run.method == "dense"):
                inner.stop = (start and start.stop) or Stop.at_rounding(residual)
                break
            inner.tighten(min(reached, inner.tol) * options.tol / residual / 4)
        if isinstance(outer, Regulation) and inner.stop and inner.stop.reason is Reason.ROUNDING:
            residual = outer.widen()
        if inner.stop and residual <= options.tol and inner.stop.reason not in (Reason.SINGULAR, Reason.UNSTABLE):
            inner.stop = None
        stop = Stop.at_rounding(residual) if inner.stop and inner.stop.reason is Reason.ROUNDING else inner.stop
        if isinstance(inner, Regulation) and isinstance(outer, Regulation) and not stop:
            inner.conclude(trims=False)  # the gain and its loop are judged in the better units
            _carry_back(inner, outer, scalings)
            stop = inner.stop or outer.take_verdict(inner)
            outer.feedback_error = outer.feedback_error or inner.feedback_error
    outer.stop, problem.is_singular = stop, scaled.is_singular
    if (
        stop
        and stop.reason in (*SYMPTOMS, *[Reason.UNSTABLE] * bool(problem.loop))
        and not options.checkpoint
        and not start
    ):
        journal.note(f"in balanced units it stopped at {residual:.1e} ({stop.reason}), so it is tried as given")
        given = Problem(problem.given, options.norm, journal.stats, problem.has_failed)
        if not (plain := _solve_in(None, given, options, journal, clock, None))[0].stop:
            return plain
    # In the caller's units, a column that the residual can do without may still carry the feedback.
    return outer, outer.conclude(trims=not problem.loop)


def _carry_back(inner: Refinement, outer: Refinement, scalings: Sequence[Scaling]) -> float:
    """Put the scaled solution in the caller's units, and return its true residual there."""
    found, problem = inner.run.iterate.solution, outer.run.problem
    columns = np.arange(found.rank) if inner.stop else inner.wanted_columns
    factors = [scaling.columns[:, None] * L[:, columns] for scaling, L in zip(scalings, found.factors, strict=True)]
    with phase("compression"):
        values = found.values[columns] * (inner.run.problem.scale / (problem.scale or 1.0))
        outer.run.iterate.solution.become(graded_form(problem.layouts, problem.form, factors, values))
    outer.run.method = inner.run.method
    return outer.certify()


def _solution(refinement: Refinement, residual: float) -> Solution:
    run, stop = refinement.run, refinement.stop
    options, iterate, journal = refinement.options, run.iterate, run.journal
    residual = refinement.reported(residual)
    for text in filter(None, (refinement.zero_rows, refinement.shown) if stop is None else ()):
        journal.note(text)
    if stop is None:
        message = f"{run.method} converged: the true residual {residual:.2e} meets tol={options.tol:g}"
        if run.problem.is_singular and not run.problem.given.terms:
            journal.note(NOT_UNIQUE)
    elif stop.reason is Reason.UNSTABLE:
        message = f"{run.method} found no stabilising solution (the true residual is {residual:.2e}): {stop.advice}"
    elif residual <= options.tol and run.problem.loop:
        message = f"{run.method} met tol={options.tol:g} with its residual, but not with its gain; {stop.advice}"
    else:
        message = f"{run.method} missed tol={options.tol:g} with a true residual of {residual:.2e}; {stop.advice}"
    reached = options.tol if stop is None else max(options.tol, iterate.estimate, residual)
    factors = iterate.solution.factors
    return Solution(
        left=factors[0],
        core=run.problem.scale * iterate.solution.core,
        right=factors[-1],
        reason=stop.reason if stop else Reason.CONVERGED,
        method=run.method,
        residual=residual,
        residual_bound=iterate.account.worst_case + reached,
        message=message,
        notes=journal.notes,
        stats=journal.stats,
        history=journal.history,
        settings=options.settings() | {"mem_max": run.budget.mem_max},
        resumed_from=journal.resumed_from,
        checkpointed=journal.checkpointed,
        equation=run.problem.equation.name,
        feedback_error=refinement.feedback_error,
    )
