"""Choose a method for the Gramians, and run it until the Hankel singular values are as good as they are needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest

import numpy as np

from ..adi.iteration import LEAST_BLOCKS
from ..driver.environment import in_better_order, working
from ..driver.iterative_refinement import FINAL
from ..driver.solve import Start, check_options, solve_equation
from ..equations.base import Equation
from ..linalg.tall import EPS
from ..methods.auto import DENSE_FIRST, DENSE_LAST, Choice, inner_solvers, shifted_solves
from ..records import REQUESTS, Stats, Stop
from ..runtime.options import Options
from ..solution import Solution
from ..state.clock import Clock
from ..state.journal import Journal
from .adi_gramians import AdiGramians
from .dense_gramians import DenseGramians
from .factor_checkpoints import stored_manifest
from .gramian_problem import GramianProblem
from .hankel_estimate import NO_ESTIMATE, Estimate, GramianMethod
from .krylov_gramians import KrylovGramians

#: How many times too coarse an estimate is for its purpose. Up to 1 is good enough.
Demand = Callable[[Estimate, GramianMethod], float]
#: A method that is yet to be started, and the reason for it.
Step = tuple[Callable[[], GramianMethod], Choice]

#: With this share of its entries set, a matrix of up to `DENSE_LAST` rows gains nothing from sparse factorisations.
FULL = 0.2


@dataclass
class Outcome:
    """With a `stop`, the Gramians could not be had, and the estimate is the last that was made."""

    method: GramianMethod
    estimate: Estimate
    stop: Stop | None

    def gramian(self, index: int) -> Solution:
        """That Gramian as a solution of the caller's equation, with its true residual. Collective."""
        problem = self.method.problem
        units = problem.scalings[index].columns[:, None]
        start = Start((units * block for block in self.method.blocks[index]), self.method.name, self.stop)
        return solve_equation(problem.equations[index], problem.options, problem.journals[index], problem.clock, start)


@contextmanager
def opened_problem(
    equations: Sequence[Equation], options: Options, journals: Sequence[Journal], clock: Clock
) -> Iterator[GramianProblem]:
    """Collective."""
    check_options(equations[0], options)
    shared = Stats()
    with working(equations[0].backend, options, shared, journals[0].observer):
        yield GramianProblem(in_better_order(equations), options, journals, clock)
    # Solves of single equations meter themselves, so only the rest of the time is added.
    counted = sum(journal.stats.seconds for journal in journals)
    journals[0].stats.absorb(
        replace(shared, seconds=0.0, serial_seconds=0.0, phase_seconds={}, reductions=0) if counted else shared
    )


def settle(problem: GramianProblem, demand: Demand) -> Outcome:
    """Collective."""
    plan = list(_plan(problem))
    while True:
        make, choice = plan.pop(0)
        method = make()
        for text in choice.notes(problem.options):
            problem.note(text)
        outcome, met = _run(method, demand)
        if finer := _with_finer_solves(outcome, met, choice, [later for _, later in plan]):
            problem.note("the values are small beside the Gramians, so ADI starts again with more accurate solves")
            plan[:0] = finer
            method.free()
            continue
        if not outcome.stop or outcome.stop.reason in REQUESTS:
            method.save()
        if met or not plan or (outcome.stop and outcome.stop.reason in FINAL):
            return outcome
        if outcome.stop is None and isinstance(method, AdiGramians) and method.adi.direct:
            return outcome  # rounding is the limit, and no other method has less
        name, cause = choice.label if choice.multigrid else method.name, outcome.stop and outcome.stop.advice
        problem.note(f"{name} could not settle the values ({cause or 'rounding'})")
        method.free()


def _with_finer_solves(outcome: Outcome, met: bool, choice: Choice, later: list[Choice]) -> list[Step]:
    """Multigrid's accuracy is relative to B and C, which is too little if the ports are far apart."""
    method, estimate = outcome.method, outcome.estimate
    problem, options = method.problem, method.problem.options
    if outcome.stop or not method.refinable:
        return []
    too_high = excess(estimate.floor, options.tol * estimate.largest)
    if (met and too_high < 0.5) or estimate.floor < 100 * estimate.noise:
        return []
    if later and later[0].seconds < 2 * choice.seconds:
        return [(partial(AdiGramians, problem, options, False, None), later[0])]
    finer = replace(
        choice.applied_to(options), tol=max(options.tol / (10 * too_high if met else 1e3 * max(too_high, 1)), EPS)
    )
    return [(partial(AdiGramians, problem, finer, False, None), choice)]


def for_values(tol: float) -> Demand:
    def demand(estimate: Estimate, _method: GramianMethod) -> float:
        # Where the floor is too high, go on only until the rest is small beside it.
        return excess(estimate.change, max(tol * estimate.largest - estimate.floor, estimate.floor / 10))

    return demand


def excess(error: float, allowed: float) -> float:
    return error / allowed if allowed else math.inf if error else 0.0


def _run(method: GramianMethod, demand: Demand) -> tuple[Outcome, bool]:
    estimate, too_coarse = NO_ESTIMATE, math.inf
    try:
        with method.backend.stage("gramians"):
            while True:
                estimate = method.improve(too_coarse)
                if (too_coarse := demand(estimate, method)) <= 1 or estimate.final:
                    confirmed = method.confirm(estimate)
                    too_coarse = too_coarse if confirmed is estimate else demand(confirmed, method)
                    estimate = confirmed
                    if too_coarse <= 1 or estimate.final:
                        return Outcome(method, estimate, None), too_coarse <= 1
    except Stop as stop:
        return Outcome(method, method.after_stop(estimate), stop), False


def dense_fits(problem: GramianProblem, first: bool) -> bool:
    """Whether the dense method may run: as the first choice, or after another."""
    size, side, options = problem.layout.size, problem.sides[0], problem.options
    if options.method != "auto" or size > min(problem.budget.mem_max, DENSE_LAST):
        return False
    if first and (options.checkpoint or side.pencil.brings_solver):  # it would use neither
        return False
    return not first or size <= DENSE_FIRST or problem.group.sum([float(side.A.entries or 0)])[0] > FULL * size**2


def adi_choices(problem: GramianProblem) -> list[Choice]:
    """The ways to run ADI that should be faster than products alone. Collective."""
    options, sizes = problem.options, np.ones(sum(B.shape[1] for B in problem.blocks))
    sides = [problem.sides[0].sparse or problem.sides[0]]
    # The paper's δ truncates, which factors never do.
    if options.compress_tol is not None or problem.budget.share < LEAST_BLOCKS * problem.budget.width:
        return []
    if options.method == "auto":
        choices = shifted_solves(sides, sizes, options, problem.budget)
        return [choice for choice in choices if choice.method == "adi"] if choices[0].method == "adi" else []
    return inner_solvers("adi", sides, sizes, options, problem.budget) if options.method == "adi" else []


def _plan(problem: GramianProblem) -> Iterator[Step]:
    options, size = problem.options, problem.layout.size
    if dense_fits(problem, first=True):
        yield partial(DenseGramians, problem), Choice(DenseGramians.name, f"the system has only {size} states")
        return
    dense_waits, choices = dense_fits(problem, first=False), adi_choices(problem)
    stored = stored_manifest(problem)
    # Whatever saved the checkpoint goes first, so that none of its work is lost.
    has_solutions = stored and "factor" not in stored
    if has_solutions or not choices:
        yield partial(KrylovGramians, problem), Choice(options.method)
    if stored and not has_solutions:
        choices.sort(key=lambda choice: choice.multigrid != (stored["factor"]["solves"] > 1))
    for choice, successor in zip_longest(choices, choices[1:]):
        yield partial(AdiGramians, problem, choice.applied_to(options), dense_waits, choice.watchdog(successor)), choice
    if choices and options.method == "auto" and not dense_waits and not has_solutions:
        yield partial(KrylovGramians, problem), Choice(options.method)
    if dense_waits:
        yield partial(DenseGramians, problem), Choice(DenseGramians.name, f"{size} states are few enough for it")
