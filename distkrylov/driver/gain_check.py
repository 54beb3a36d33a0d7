"""The error of a regulator's gain, from Newton's correction Δ.

Δ solves the closed loop's Lyapunov equation with the true residual for its right-hand side, but only Δ G is needed. ADI
would give Σ Φ (residual) Φ* with rational functions Φ of the loop. So one pass forms each Φ* G, until every input has
been damped, and a second pass applies the Φ by Horner's rule. Nothing is truncated, so a faint loop counts in full.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..adi.damping import DENSE_ROWS, Damping
from ..adi.residual_factor import Step
from ..linalg.small_riccati import over_weight
from ..linalg.tall import EPS, adjoint, combine, inner, overlap, probe_block, row_norms
from ..linear_solvers.inner_solver import Effort
from ..methods.dense import whole_plant
from ..pencils.inverse import inner_kind, uses_multigrid
from ..pencils.side import Side
from ..records import REQUESTS, Reason, Stop
from ..runtime.options import Options
from ..state.run import Run
from .certificate import Certificate
from .stability import PROBES, SMALL

#: An input counts as damped at this share of its size, both as it is and as X weighs it.
DAMPED = 0.2
#: A random column of this norm has about that share left of any one mode.
PROBE_DAMPED = 0.1
#: The correction is right to first order and to one digit. Near the rounding floor it is only a sample of the error.
MARGIN, MARGIN_AT_ROUNDING = 2.0, 10.0
#: Non-normal loops let a block grow for a while, but not its square by this.
DIVERGENCE = 1e24
#: Steps in which even a loop far from normal halves a random state, beside those that its factorisations are worth.
PATIENCE = 30
#: X's leading columns hold the slow modes, which the shifts must know of.
SLOW_COLUMNS = 6


@dataclass(frozen=True)
class Rating:
    #: The relative error of the worst of the rows of K that are `judged`, and a note on any others.
    error: float
    judged: np.ndarray
    zero_rows: str


def checked_gain(
    run: Run, certificate: Certificate, ways: Iterable[Options], all_modes: bool
) -> tuple[np.ndarray, str, Stop | None]:
    """K's error as `_computed_error` gives it; what finding it has shown of the loop; and why there is none."""
    problem, failure = run.problem, None
    assert problem.loop
    for options in ways:
        try:
            return _computed_error(run, certificate, options, all_modes), "", None
        except Stop as stop:
            if stop.reason in REQUESTS:
                raise
            failure = Stop(stop.reason, f"the gain could not be checked: {stop.advice}")
    if failure and problem.layouts[0].size > DENSE_ROWS:
        return problem.loop.K, "", failure
    error, growth = _dense_error(run)
    if growth is None:
        return error, "", Stop(Reason.UNSTABLE, problem.equation.singular_advice)
    largest = f"modulus is {1 + growth:.6g}" if problem.loop.cost.discrete else f"real part is {growth:.3g}"
    shown = f"the closed loop is stable: we computed all {problem.layouts[0].size} eigenvalues, whose largest {largest}"
    return error, shown, None


def proven_gain(run: Run, certificate: Certificate, options: Options | None) -> np.ndarray | None:
    """K's error, from a pass that also shows the loop to be stable. None if that is in doubt, or takes other means."""
    side = run.problem.continuous.sides[0]
    if not options or side.layout.size <= DENSE_ROWS or not _damps_evenly(side, options):
        return None
    try:
        return _computed_error(run, certificate, options, all_modes=True, proves=True)
    except Stop as stop:
        if stop.reason in REQUESTS:
            raise
        return None


def _damps_evenly(side: Side, options: Options) -> bool:
    return inner_kind(side, options) == "direct" or uses_multigrid(side, options)


def rated(run: Run, error: np.ndarray, harmless: float) -> Rating:
    """A row that is zero has no relative error. It is left out if its error does this share of what the others do."""
    loop = run.problem.loop
    assert loop
    T = loop.cost.unweighting
    K, inputs = loop.K @ T, loop.G @ adjoint(np.linalg.inv(T))
    norms = [column_norms(run, M) for M in (loop.units * error, loop.units * K, error, K, inputs)]

    def rate() -> Rating:
        errors, sizes, own_errors, own_sizes, reach = norms
        allowed = max(harmless * float(np.max(own_sizes * reach)), 1e3 * EPS * run.problem.sides[0].of_A.norm)
        is_zero = (own_sizes <= 3 * own_errors) & (own_errors * reach <= allowed) & (errors > 0) & bool(harmless)
        judged = ~is_zero & ((sizes > 0) | (errors > 0))
        with np.errstate(all="ignore"):
            relative = np.nan_to_num(errors / np.maximum(sizes - errors, sizes / 2), nan=np.inf, posinf=np.inf)
        blur = 4 * EPS * np.linalg.cond(T / row_norms(T.T)) ** 2  # rounding R changes K by its condition number
        bound = 4 * errors[is_zero].max(initial=0) * (run.problem.scale or 1.0) ** 0.5
        rows = ", ".join(map(str, np.flatnonzero(is_zero)))
        note = rows and f"feedback_error leaves out row {rows} of K, which is zero to within {bound:.0e}"
        return Rating(float(relative[judged].max(initial=0) + blur), judged, note)

    return loop.group.decide(rate)


def column_norms(run: Run, rows: np.ndarray) -> np.ndarray:
    return np.sqrt(run.problem.group.sum(row_norms(rows.T) ** 2))


def _dense_error(run: Run) -> tuple[np.ndarray, float | None]:
    """As `_computed_error`; and the largest growth rate of all modes, which is None unless they decay. Collective."""
    (layout,), solution = run.problem.layouts, run.iterate.solution
    plant, factor = whole_plant(run.problem), layout.collect(solution.factors[0])

    def examine() -> tuple[np.ndarray, float | None]:
        try:
            with np.errstate(all="ignore"):
                loop, error = plant.gain_error(factor, solution.values)
        except (np.linalg.LinAlgError, ValueError):
            return np.full(plant.G.shape, np.inf), None
        return error, float(loop.growth.max()) if loop.is_stable else None

    error, growth = layout.group.decide(examine)
    return error[layout.start : layout.stop], growth


def _computed_error(
    run: Run, certificate: Certificate, options: Options, all_modes: bool, proves: bool = False
) -> np.ndarray:
    """This rank's rows of K's error with its margin, times the cost's `unweighting`. Collective.

    With `all_modes` a random column is damped too, since the error may lie in a mode that the inputs hardly reach.
    If it `proves`, that goes on as in a search for modes, and raises `Stop` where one would look for them.
    """
    problem, solution, loop = run.problem, run.iterate.solution, run.problem.loop
    assert loop
    (own,), (side,), (L,), group = problem.sides, problem.continuous.sides, solution.factors, problem.group
    inputs = loop.G @ over_weight(loop.cost.unweighting.T, loop.weight.T).T
    norms = column_norms(run, inputs)
    inputs, width = inputs / np.where(norms > 0, norms, 1.0), len(norms)
    probes = probe_block(side.layout, PROBES, seed=18)[
        :, : PROBES if proves else all_modes and _damps_evenly(side, options)
    ]
    inputs = np.asfortranarray(np.hstack([inputs, probes]))
    blocks, core = certificate.factored()
    steps: list[tuple[complex, np.ndarray, np.ndarray]] = []

    def record(step: Step, Y: np.ndarray) -> None:
        coordinates = core @ group.sum(overlap(blocks, step.new)) @ Y
        steps.append((dual.factor.shift, step.update, coordinates[:, np.arange(len(Y)) % step.width < width]))

    def step() -> None:
        dual.step()
        squares, patience = dual.estimates, int(PATIENCE + 2 * dual.price)
        if not squares[-1] < (DIVERGENCE**0.5 * min(squares) if proves else DIVERGENCE):
            raise Stop(Reason.UNSTABLE, "the closed loop lets its inputs grow without bound")
        if proves and len(squares) > patience and squares[-1] > max(squares[-patience:]) / 2:
            raise Stop(Reason.UNSTABLE, "the closed loop does not damp a random state")

    def sizes(W: np.ndarray) -> np.ndarray:
        weighted = solution.values[:, None] * group.sum(inner(L, W))
        return np.stack([column_norms(run, W), row_norms(weighted.T)])

    with side.backend.scope(), Damping(side.adjoint(), options, run.budget, inputs, [L[:, :SLOW_COLUMNS]]) as dual:
        dual.on_step, floor = record, 1e3 * EPS * abs(solution.values).max(initial=0)
        dual.keep_factors()
        wanted = DAMPED * np.maximum(sizes(inputs), [[EPS], [floor]])
        wanted[:, width:] = [[PROBE_DAMPED], [np.inf]]
        while not np.all(sizes(dual.factor.W) <= wanted) or dual.has_slower_modes([shift for shift, *_ in steps]):
            step()
        dual.on_step = None  # it refers to `dual`, and a cycle would keep the caller's matrices alive
        dual.favours_slow_modes = False
        while proves and np.linalg.norm(column_norms(run, dual.factor.W)[width:]) > SMALL:
            step()
        with Damping(side, options, run.budget, inputs[:, :width], []) as primal:
            correction = _by_horner(dual, primal, blocks, steps)
    if loop.cost.discrete:
        correction = own.closed.A.times(correction)
    near_rounding = min(1.0, run.iterate.rounding_floor / certificate.residual) if certificate.residual else 1.0
    image = correction if loop.cost.discrete else own.times_mass(correction)
    return (MARGIN + MARGIN_AT_ROUNDING * near_rounding) * norms * image


def _by_horner(dual: Damping, primal: Damping, blocks: list[np.ndarray], steps: list) -> np.ndarray:
    """u ← (what a step does to u) + Φ (residual) Φ* G, from the last step to the first. Each takes one solve."""
    factor, total = primal.factor, np.zeros_like(primal.factor.W)
    dual.drop_shifts()
    for zero, update, coordinates in reversed(steps):
        shift = zero.conjugate()
        if not factor.inverse or factor.shift != shift:
            factor.drop_shift()
            factor.set_shift(zero, shift, primal.options, dual.kept.get(zero))
        combine(blocks, coordinates, loads := primal.places(len(update))[0])
        mass = primal.side.closed_mass(total)
        load, *other = (
            part + weight * mass for part, weight in zip(np.hsplit(loads, len(update)), update, strict=True)
        )
        assert factor.inverse
        load = load + 1j * other[0] / shift.imag if other else load
        found = factor.inverse.solve(load, Effort(primal.scratch(factor), primal.allowed(load)))
        total += found.real if primal.real else found
    return total
