"""Choose the methods to try and their inner solvers, best first, by predicted time and memory."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..pencils.inverse import inner_kind, suits_multigrid
from ..pencils.side import Side
from ..runtime.machine import in_units
from ..runtime.options import MULTIGRID, Options
from ..state.budget import Budget
from ..state.run import Run
from ..state.watchdog import TRIAL, Watchdog
from . import METHODS
from .forecast import RANK_PER_COLUMN, Forecast, Task

#: Rows up to which a dense solve is the fastest, and up to which it is bearable.
DENSE_FIRST, DENSE_LAST = 400, 2000
#: A factorisation cannot converge badly, so multigrid and products alone must promise this much more.
CAUTION = 1.2
#: EKSM may be predicted to overrun its budget by this, since it then hands on a residual that is nearly done.
OVERRUN = 1.1
#: Fewer steps than this say nothing of a rate.
TELLING_STEPS = 4
#: Restarts take this much longer than two passes.
RESTART_PENALTY = 2.5
#: A named method keeps to factorisations that take less than these seconds in all. One that takes more gets a note.
NEGLIGIBLE, LONG_SILENCE = 1.0, 10.0
PRODUCTS = ("two-pass", "restarted")
EXTENDED = ("eksm", "restarted-eksm")


@dataclass(frozen=True)
class Choice:
    method: str
    why: str = ""
    multigrid: bool = False
    forecast: Forecast | None = None
    #: The steps beyond which another method is faster, if that is not the successor's forecast alone.
    most_steps: float | None = None

    @property
    def label(self) -> str:
        return f"{self.method} with multigrid" if self.multigrid else self.method

    @property
    def is_gamble(self) -> bool:
        """Whether its speed depends on more than the graph of the matrix can tell."""
        return self.multigrid or self.method in PRODUCTS

    @property
    def seconds(self) -> float:
        return self.forecast.seconds * (CAUTION if self.is_gamble else 1) if self.forecast else math.inf

    def applied_to(self, options: Options) -> Options:
        return replace(options, pc=MULTIGRID) if self.multigrid else options

    def affords(self, successor: Choice) -> float:
        """The steps that it can take in the successor's time."""
        assert self.forecast
        fixed = self.forecast.fixed_seconds
        return self.forecast.steps * (successor.seconds - fixed) / (self.forecast.seconds - fixed)

    def watchdog(self, successor: Choice | None) -> Watchdog | None:
        if not (self.forecast and successor and successor.forecast):
            return None
        if self.most_steps:
            return Watchdog(self.most_steps, least=self.forecast.steps)
        if self.method in PRODUCTS:
            return Watchdog(self.affords(successor), reach=self.forecast.steps)
        if self.multigrid or (self.method, successor.method) == ("adi", "dense"):
            return Watchdog(self.affords(successor), least=self.forecast.steps)  # each shift gains differently
        return None

    def notes(self, options: Options) -> Iterator[str]:
        if self.why and options.method == "auto":
            yield f"auto chose {self.method}: {self.why}"
        elif self.why:
            yield f"{self.method}: {self.why}"
        if self.forecast and self.forecast.factor_seconds > LONG_SILENCE:
            yield (
                f"a factorisation may take {in_units(self.forecast.factor_bytes)} and "
                f"{self.forecast.factor_seconds:.0f} s or more, and shows no progress meanwhile"
            )


def plan(run: Run) -> list[Choice]:
    """Collective."""
    sides, options, budget, width = run.problem.sides, run.options, run.budget, run.iterate.width
    assert run.iterate.residual
    sizes = abs(run.iterate.residual.core.diagonal())
    if options.method != "auto":
        budget.require(options.method, METHODS[options.method].least_blocks, width)
        if options.method not in ("adi", *EXTENDED) and _brings_solver(sides):
            run.journal.note(f"{options.method} takes only products, so shifted_solver is not used")
        sides = run.problem.continuous.sides if options.method in ("adi", *EXTENDED) else sides
        return inner_solvers(options.method, sides, sizes, options, budget)
    if options.inner == "direct" and not (_has_entries(sides) or _brings_solver(sides)):
        run.journal.note("inner='direct' is not used, since a matrix-free coefficient cannot be factored")
    chosen: dict[str, Choice] = {}
    for choice in _preferences(run, sizes):
        method = METHODS[choice.method]
        if budget.share >= method.least_blocks * width and (method.can_checkpoint or not options.checkpoint):
            chosen.setdefault(choice.label, choice)
    if not chosen:
        budget.require("restarted", METHODS["restarted"].least_blocks, width)
    return list(chosen.values())


def without_inverse(run: Run) -> list[Choice]:
    """What stands in for an extended Krylov method when A turns out to have no inverse."""
    return [Choice("adi", f"A is singular, so {run.method} cannot solve with it")] if run.method in EXTENDED else []


def inner_solvers(
    method: str, sides: Sequence[Side], sizes: np.ndarray, options: Options, budget: Budget
) -> list[Choice]:
    """The ways to run a method that the caller has named. Collective."""
    if method not in ("adi", *EXTENDED) or not _has_entries(sides) or _is_iterative(sides, options):
        return [Choice(method)]
    task = Task(sides, sizes, options.tol)
    direct = Choice(method, forecast=task.factored_adi() if method == "adi" else replace(task.extended(), vectors=0))
    multigrid = Choice(method, "", True, task.multigrid_adi())
    if direct.seconds < NEGLIGIBLE or not _may_use_multigrid(sides, options) or not _fits(multigrid, sides, budget):
        return [direct]
    if not _fits(direct, sides, budget):
        return [replace(multigrid, why="it solves by multigrid, since no factorisation can be had in this memory")]
    if method == "adi" and multigrid.seconds < direct.seconds:
        return [replace(multigrid, why="it solves by multigrid, which should be faster than factoring"), direct]
    return [direct, replace(multigrid, why="it solves by multigrid instead")]


def shifted_solves(sides: Sequence[Side], sizes: np.ndarray, options: Options, budget: Budget) -> list[Choice]:
    """The ways to run ADI, best first, and polynomial methods in their place if those should be faster. Collective."""
    if _brings_solver(sides):
        return [Choice("adi", "a shifted_solver was given")]
    if _is_iterative(sides, options):
        return [Choice("adi", "an iterative inner solver was asked for")]
    if not _has_entries(sides):
        return [Choice("two-pass", "a coefficient is matrix-free")]
    task = Task(sides, sizes, options.tol**2)  # a factor needs twice the digits of its Gramian
    task.prefers_exact = True
    # Products alone take several rounds from the start, and resolve fewer values. The graph tells only of diffusion.
    products = Choice("two-pass", forecast=replace(once := task.polynomial(), seconds=8 * once.seconds))
    diffuses = all(side.E is None and side.of_A.signed_diagonal for side in sides)
    choices = _ranked([products] * diffuses, task, options, budget) or [products]
    # Exact solves resolve the most values, which is worth a moment.
    exact = [replace(c, why="its factorisations are cheap") for c in choices if not c.is_gamble]
    return exact if exact and exact[0].seconds < NEGLIGIBLE / 2 else choices


def _preferences(run: Run, sizes: np.ndarray) -> Iterator[Choice]:
    sides, budget, options = run.problem.sides, run.budget, run.options
    rows, mass = max(side.layout.size for side in sides), any(side.E for side in sides)
    dense_fits = sum(side.layout.size for side in sides) <= budget.mem_max - budget.set_aside and not options.checkpoint
    if _brings_solver(sides):
        yield Choice("adi", "a shifted_solver was given")
    if dense_fits and rows <= DENSE_FIRST:
        yield Choice("dense", f"the equation has only {rows} rows")
        return
    is_wide = rows <= RANK_PER_COLUMN * len(sizes)  # so that X has full rank in any method
    if dense_fits and run.problem.has_failed and rows <= DENSE_LAST:
        yield Choice("dense", f"the iteration found no regulator, and {rows} rows are few enough")
        return
    if dense_fits and is_wide and run.problem.loop:
        yield Choice("dense", "the cost weighs so many states that X has full rank")
    may_be_dense = dense_fits and (is_wide or rows <= DENSE_LAST)
    is_plain = not (mass or run.problem.is_singular or run.problem.loop or run.problem.given.discrete)
    # With terms, each cycle would try a gamble again, and only shifted solves get cheaper from one to the next.
    has_terms = bool(run.problem.given.terms)
    suits_eksm = is_plain and not has_terms and all(side.of_A.hermitian for side in sides)

    if _is_iterative(sides, options):
        why = "an iterative inner solver was asked for"
        ranked = [Choice("eksm", why)] * (suits_eksm and options.pc != MULTIGRID) + [Choice("adi", why)]
    elif not _has_entries(sides):
        ranked = [Choice("dense", "the right-hand side is so wide that X has full rank")] * (may_be_dense and is_wide)
        # Two-pass's one long cycle would leave nothing to save.
        ranked += [Choice("two-pass", "a coefficient is matrix-free")] * (not options.checkpoint)
    else:
        task = Task(run.problem.continuous.sides, sizes, options.tol, sides)
        others = []
        if suits_eksm and not options.checkpoint:
            others.append(Choice("eksm", forecast=task.extended(), most_steps=task.most_extended_steps()))
        others += [Choice("dense", forecast=task.dense())] * may_be_dense
        ranked = _ranked(others, task, options, budget)
        ranked = ranked if has_terms and ranked else _with_products(ranked, task, options)
    yield from ranked
    if may_be_dense:
        yield Choice("dense", f"{rows} rows are few enough for it")
    if any(choice.method == "adi" and not choice.multigrid for choice in ranked):
        yield Choice("restarted-eksm", "it needs no shifts")
    yield Choice("restarted", "it needs only products and little memory, and can save checkpoints")
    if run.problem.loop and not _has_entries(sides):
        yield Choice("adi", "its iterative solves need only products too, and it copes with an unstable A")


def _with_products(ranked: list[Choice], task: Task, options: Options) -> list[Choice]:
    """Products alone go first wherever a trial is long enough to show how fast they converge."""
    forecast = task.polynomial()
    products = Choice("two-pass", "nothing else fits in this memory", forecast=forecast)
    if options.checkpoint:
        products = replace(
            products, method="restarted", forecast=replace(forecast, seconds=RESTART_PENALTY * forecast.seconds)
        )
    if not ranked:
        return [products]
    factors_mass = any(side.pencil.regularity and not side.pencil.regularity.iterates for side in task.sides)
    if options.inner == "direct" or factors_mass or TRIAL * products.affords(ranked[0]) < TELLING_STEPS:
        return ranked
    why = f"it needs only products, and gives way to {ranked[0].label} if they converge too slowly"
    return [replace(products, why=why), *ranked]


def _ranked(others: list[Choice], task: Task, options: Options, budget: Budget) -> list[Choice]:
    """These and both kinds of ADI, as far as they fit, by their predicted time."""
    sides = task.sides
    multigrid = Choice("adi", "", True, task.multigrid_adi())
    choices = [*others, Choice("adi", forecast=task.factored_adi())] + [multigrid] * _may_use_multigrid(sides, options)
    choices = sorted((choice for choice in choices if _fits(choice, sides, budget)), key=lambda choice: choice.seconds)
    if not choices:
        return []
    # Where EKSM fails, the graph has misled, and multigrid's forecast rests on it too.
    if options.inner == "direct" or choices[0].method == "eksm":
        choices.sort(key=lambda choice: choice.is_gamble)
    reasons = [_reason(choice, later) for choice, later in zip(choices, [*choices[1:], None], strict=True)]
    obstacle = sides[0].backend.multigrid_obstacle
    if obstacle and all(map(suits_multigrid, sides)) and 2 * multigrid.seconds < choices[0].seconds > NEGLIGIBLE:
        reasons[0] += f". Multigrid should be {_as_fast(choices[0].seconds / multigrid.seconds)}: {obstacle}"
    return [replace(choice, why=why) for choice, why in zip(choices, reasons, strict=True)]


def _reason(choice: Choice, later: Choice | None) -> str:
    factors = choice.forecast and choice.forecast.factor_bytes
    how = "with multigrid " if choice.multigrid else f"with factors of about {in_units(factors)} " if factors else ""
    if later is None or later.seconds < choice.seconds:
        return f"{how}it is the best of those that are left"
    rival = "adi with factorisations" if choice.multigrid and later.method == "adi" else later.label
    return f"{how}it should be {_as_fast(later.seconds / choice.seconds)} as {rival}"


def _as_fast(ratio: float) -> str:
    """A forecast holds to a factor of two near the problems that it was fitted to, and far from them to none."""
    return "many times as fast" if ratio > 30 else f"{ratio:.0f} times as fast" if ratio >= 1.5 else "at least as fast"


def _fits(choice: Choice, sides: Sequence[Side], budget: Budget) -> bool:
    assert choice.forecast
    needs, backend = choice.forecast, sides[0].backend
    if needs.factor_bytes and not (backend.can_factor and needs.factor_bytes < budget.free * backend.group.size / 2):
        return False
    return needs.vectors <= OVERRUN * budget.share


def _is_iterative(sides: Sequence[Side], options: Options) -> bool:
    return any(inner_kind(side, options) != "direct" for side in sides if side.pencil.has_entries)


def _has_entries(sides: Sequence[Side]) -> bool:
    return all(side.pencil.has_entries for side in sides)


def _brings_solver(sides: Sequence[Side]) -> bool:
    return any(side.pencil.brings_solver for side in sides)


def _may_use_multigrid(sides: Sequence[Side], options: Options) -> bool:
    backend = sides[0].backend
    asks_for_factors = options.inner or backend.inner_option("pc_type") or backend.inner_option("ksp_type")
    return not asks_for_factors and not backend.multigrid_obstacle and all(map(suits_multigrid, sides))
