"""Answer a request for values or a model of a structure, and say where the answer falls short."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..backends import Layout
from ..driver.environment import working
from ..errors import InputError
from ..pencils.second_order import stacked
from ..records import Reason, Stop
from ..runtime.meter import phase
from ..runtime.options import Options
from ..solution import Solution
from ..state.clock import Clock
from ..state.journal import Journal
from ..systems.analysis import Answer, misses_max_error
from ..systems.dense_system import gains
from ..systems.dense_truncation import QUADRATURE_ERROR, Request
from ..systems.frequencies import GAP
from ..systems.gramian_problem import NotStable
from ..systems.reduced_model import ReducedModel
from ..systems.truncation import why_lower
from .judge import UNDAMPED, Verdict
from .model import Model
from .projection import NAME, Projection
from .second_order import second_order_cut
from .second_order_model import SecondOrderModel
from .space import weighted

BARE_MASSES = (
    "some masses have no damping of their own, so a fast mode that the dampers hardly reach may peak above the bound: "
    "add rayleigh or damping_ratio, or ask for a band"
)


@dataclass
class _Small:
    """What rank 0 has made of the last projection. The bases of its `model` are coefficients of the space's."""

    values: np.ndarray
    #: Of those that are asked for: all, or as many as the model has states.
    values_error: float
    model: ReducedModel | SecondOrderModel | None = None
    notes: list[str] = field(default_factory=list)


def answer(model: Model, request: Request, options: Options, journal: Journal, clock: Clock, states: Layout) -> Answer:
    """`states` is the layout of the first-order form. It raises `Unsuited` if a projection is. Collective."""
    backend, stop = model.layout.backend, None
    with (
        working(backend, options, journal.stats, journal.observer),
        Projection(model, request, options, journal, clock) as projection,
    ):
        try:
            projection.run()
        except Stop as failure:
            stop = failure
        small, verdict = _Small(np.zeros(0), np.inf), projection.verdict
        if verdict and np.isfinite(verdict.error) and (verdict.is_close or len(journal.history.residuals) > 1):
            with phase("projected"):
                small = backend.group.decide(lambda: _conclude(projection))
        reduced = small.model and _lifted(small.model, projection, states)

    if stop and stop.reason is Reason.MEM_MAX:
        remedy = "narrow the band" if request.band else "ask for a band"
        stop = Stop(stop.reason, f"{stop.advice}: {remedy}, or raise mem_max")
    shortfalls = _shortfalls(small, verdict, stop, request, options.tol)
    for text in (*small.notes, *(text for text, _ in shortfalls)):
        journal.note(text)
    if reduced:
        reduced.notes = list(journal.notes)
    missed = Reason.STAGNATED if verdict and verdict.may_lack_peaks else Reason.ROUNDING
    reason = stop.reason if stop else missed if shortfalls else Reason.CONVERGED
    layout = model.layout if request.second_order else states

    def no_gramian() -> Solution:
        nothing, message = np.zeros((layout.local_size, 0), backend.dtype), shortfalls[0][0] if shortfalls else ""
        records = journal.notes, journal.stats, journal.history, options.settings()
        solution = Solution(nothing, np.zeros((0, 0)), nothing, reason, NAME, 1.0, 1.0, message, *records)
        return replace(solution, resumed_from=journal.resumed_from, checkpointed=journal.checkpointed)

    # With a model in hand, running out of vectors is a matter for a warning.
    failed = stop and (stop.reason is not Reason.MEM_MAX or not len(small.values))
    return Answer(reduced, small.values, layout, NAME, reason, shortfalls, no_gramian if failed else None)


def _shortfalls(
    small: _Small, verdict: Verdict | None, stop: Stop | None, request: Request, tol: float
) -> list[tuple[str, float]]:
    error, found = small.model.error_bound if small.model else small.values_error, []
    if stop and not np.isfinite(error):
        return [(f"the projection has no result: {stop.advice}", error)]
    assert verdict
    if stop and not verdict.is_close:
        return [(f"the projection's error is only a rough estimate, and so is the bound, since {stop.advice}", error)]
    if small.values_error > tol * small.values.max(initial=0) and not (request.band or request.second_order):
        why = stop.advice if stop else "the limit is the rounding of the entries of K"
        text = f"the Hankel singular values have an error of up to {small.values_error:.1e}, and miss tol={tol:g}"
        found.append((f"{text}: {why}", small.values_error))
    found += [(BARE_MASSES, error)] * verdict.may_lack_peaks
    return found + (misses_max_error(error, request.max_error) if small.model else [])


def _conclude(projection: Projection) -> _Small:
    now, request, verdict = projection.judge.comparison, projection.request, projection.verdict
    assert verdict
    truncation, where, notes = now.truncation, now.truncation.where, []
    values, kept, own = truncation.values, truncation.kept, now.error if verdict.is_close else now.rough_error
    spent = own + now.rounding
    growing = truncation.unstable
    if growing.order and verdict.is_close and gains(growing.response(1j * now.points)).max() > spent:
        pole = max(growing.poles, key=np.real)
        count = f"at least {growing.order} unstable pole{'s' * (growing.order > 1)}"
        raise NotStable(f"the structure is not stable: it has {count}, the fastest at {pole:.3g}".replace("+0j", ""))
    if not projection.model.is_symmetric("MK"):
        notes.append("M or K is not symmetric, so an unstable mode that the ports hardly reach could go unnoticed")
    if (undamped := np.sum(abs(kept.poles) > where.low / 2)) and not request.band:
        raise NotStable(UNDAMPED.format(f"at least {undamped // 2}"))
    if len(where.undamped):
        notes.append(f"the bound holds from {GAP:.1%} off the frequencies of the undamped modes")
    if np.any(abs(kept.poles) < where.low / 2):
        if not request.reduces:
            raise InputError("the ports reach rigid modes, whose Hankel singular values are infinite: ask for a model")
        notes.append(f"rigid modes are kept, and the bound holds from {where.low:.3g} rad/s on")
    if request.reduces:
        share = f"{own:.1e} is for the projection on {len(now.projected.K)} vectors"
        notes.append(f"of the bound, {share}, and {now.rounding:.1e} for rounding")

    if request.second_order:
        found = second_order_cut(now.projected, truncation, spent)
        small, basis = found.model.model, found.model.basis
        matrices = small.M, small.D, small.K, small.B, small.Cp, small.Cv, small.feedthrough
        if len(small.K) < (request.order or 0):
            notes.append(f"the order is {len(small.K)}, not {request.order}: the ports reach no more that matters")
        return _Small(values, np.inf, SecondOrderModel(*matrices, basis, found.error + spent, request.band), notes)

    cut = truncation.cut(spent) if request.reduces else None
    error = QUADRATURE_ERROR * values.max(initial=0) + own if request.band else float(now.values_changes.max())
    if not cut:
        return _Small(values[values > error], error)
    if cut.model.order < (request.order or 0):
        notes.append(why_lower(request.order or 0, cut.model.order, kept.order + len(truncation.values)))
    A, B, C, D, left, right = (getattr(cut.model, name) for name in ("A", "B", "C", "D", "left", "right"))
    model = ReducedModel(A, B, C, D, values, error, cut.error + spent, left, right)
    needed = float(now.values_changes[: cut.model.order - kept.order].max(initial=0))
    return _Small(values, needed, replace(model, band=request.band, match_dc=request.match_dc, kept=kept.order), notes)


def _lifted(
    small: ReducedModel | SecondOrderModel, projection: Projection, states: Layout
) -> ReducedModel | SecondOrderModel:
    """With this rank's rows of its bases. Collective."""
    space, model = projection.space, projection.model
    if isinstance(small, SecondOrderModel):
        return replace(small, basis=space.times(small.basis))
    momenta, forces = np.vsplit(small.left, 2)
    # Any block whose products with V are those momenta will do. In the energy, it is the exact one for K alone.
    energy = space.energy(space.small)[: len(momenta), : len(momenta)]
    shapes = space.times(space.group.decide(lambda: np.linalg.solve(energy, momenta)))
    terms = model.terms(model.energy_weights)
    upper = weighted(terms, shapes) if model.is_symmetric("MK") else model.units * shapes
    right = stacked(states, model.layout, [space.times(part) for part in np.vsplit(small.right, 2)])
    return replace(small, left=stacked(states, model.layout, [upper, space.times(forces)]), right=right)
