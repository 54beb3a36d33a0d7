"""A run that analyses or reduces a system."""

from __future__ import annotations

import argparse
from typing import Any

from ..api.system_input import gramian_equations, sampling_time
from ..backends import Backend
from ..records import GRAMIANS, Reason
from ..runtime.options import Options
from ..solution import summary
from ..state.clock import Clock
from ..state.journal import Journal
from ..store.results import environment, part_of
from ..systems.analysis import Analysis, analyse
from ..systems.reduced_model import model_summary, write_model
from . import launch
from .display import Display, model_text, summary_text, values_text
from .results import claim_output, conclude, store
from .sources import describe_source, load_system


def run_hankel(backend: Backend, args: argparse.Namespace, options: Options, display: Display, clock: Clock) -> int:
    """Returns the exit status. Collective."""
    outputs = [claim_output(backend, args, args.out and part_of(args.out, name)) for name in GRAMIANS]
    system = load_system(backend, args, "BC", display.note)
    equations, _ = gramian_equations(backend, system | options.own_solver, display.note)
    analysis = analyse(equations, options, _journals(display), clock)
    gramians = [analysis.outcome.gramian(index) for index in range(2)]
    display.clear()
    worst, estimate = analysis.failure(gramians), analysis.outcome.estimate
    values: dict[str, Any] = {}
    if not analysis.outcome.stop:
        values = {
            "hsv": analysis.values.tolist(),
            "hsv_error": estimate.error,
            "hsv_converged": not analysis.shortfalls,
        }
    parts = {
        name: store(output, equation, gramian, args, values)
        for name, output, equation, gramian in zip(GRAMIANS, outputs, equations, gramians, strict=True)
    }
    head = summary(worst, backend) | values | {"notes": list(dict.fromkeys(gramians[0].notes + gramians[1].notes))}
    lines = [f"{name}: {summary_text(part)}" for name, part in parts.items()]
    lines += [values_text(values["hsv"], estimate.error)] if values else []
    status = conclude(backend, args, head | parts, lines)
    # A Gramian that is not written need not be representable to tol in the user's units.
    excused = not args.out and all(x.converged or x.reason is Reason.ROUNDING for x in gramians)
    if analysis.outcome.stop or not (worst.converged or excused):
        return status
    return launch.NOT_CONVERGED if analysis.shortfalls else launch.CONVERGED


def run_reduction(backend: Backend, args: argparse.Namespace, options: Options, display: Display, clock: Clock) -> int:
    """Returns the exit status. Collective."""
    output = claim_output(backend, args, args.out)
    system = load_system(backend, args, "BCD", display.note)
    equations, D = gramian_equations(backend, system | options.own_solver, display.note)
    journals, started = _journals(display), clock.seconds
    analysis = analyse(equations, options, journals, clock, args.reduce, args.max_error, D)
    display.clear()
    model, stop = analysis.model, analysis.outcome.stop
    if model:
        model.dt = sampling_time(system)
    head = _reduction_summary(analysis, journals) | environment(backend)
    head["seconds"] = clock.seconds - started
    if model and output and not (stop and stop.reason is Reason.SINGULAR):
        bases = [(equations[0].layouts[0], rows) for rows in (model.left, model.right)]
        write_model(output, model, bases, head | {"settings": describe_source(args) | options.settings()})
    lines = [model_text(head)] if model else [head["message"]]
    lines += [values_text(head["hsv"], head["hsv_error"])] if model and args.hsv else []
    return conclude(backend, args, head, lines)


def _reduction_summary(analysis: Analysis, journals: list[Journal]) -> dict[str, Any]:
    model, stop, method = analysis.model, analysis.outcome.stop, analysis.outcome.method.name
    floor_is_limit = analysis.outcome.estimate.floor > analysis.outcome.estimate.change
    missed = Reason.ROUNDING if floor_is_limit else Reason.STAGNATED
    reason = stop.reason if stop else missed if analysis.shortfalls else Reason.CONVERGED
    message = f"reduced to order {model.order}, with an error of at most {model.error_bound:.3e}" if model else ""
    counters = ("a_calls", "a_matvecs", "inner_solves", "factorizations")
    return {
        "converged": reason is Reason.CONVERGED,
        "reason": reason.value,
        "method": method,
        "message": "; ".join(filter(None, [message, *(text for text, _ in analysis.shortfalls)])),
        **(model_summary(model) if model else {"notes": journals[0].notes}),
        "iterations": max(journal.stats.iterations for journal in journals),
        **{name: sum(getattr(journal.stats, name) for journal in journals) for name in counters},
        "resumed_from": journals[0].resumed_from,
        "checkpointed": any(journal.checkpointed for journal in journals),
        "phase_seconds": journals[0].stats.phase_seconds,
    }


def _journals(display: Display) -> list[Journal]:
    return [Journal(display, notes=list(display.notes)), Journal(display)]
