"""A run that analyses or reduces a system."""

from __future__ import annotations

import argparse
import math
from typing import Any

from ..api.answers import answer_to, checked_reduction
from ..api.system_input import given_equations, regular_system
from ..backends import Backend
from ..errors import InputError
from ..records import GRAMIANS, REQUESTS, Reason
from ..runtime.options import Options
from ..solution import summary
from ..state.clock import Clock
from ..state.journal import Journal
from ..store.results import environment, part_of
from ..structures.second_order_model import second_order_summary, write_second_order
from ..systems.analysis import Answer, analyse
from ..systems.dense_truncation import Request
from ..systems.reduced_model import model_summary, write_model
from . import launch
from .display import Display, model_text, summary_text, values_text
from .response_job import check_text, checked
from .results import claim_output, conclude, store
from .sources import describe_source, load_system


def run_hankel(backend: Backend, args: argparse.Namespace, options: Options, display: Display, clock: Clock) -> int:
    """Returns the exit status. Collective."""
    outputs = [claim_output(backend, args, args.out and part_of(args.out, name)) for name in GRAMIANS]
    system = load_system(backend, args, "BC", display.note)
    given, journals = given_equations(backend, system | options.own_solver, display.note)[0], _journals(display)
    equations = regular_system(given, journals[0].stats, journals[0].note).equations
    analysis = analyse(equations, options, journals, clock)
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
    band = [2 * math.pi * edge for edge in args.band_hz] if args.band_hz else args.band
    request = checked_reduction(args.reduce, args.max_error, band, args.match_dc, args.keep_unstable, args.second_order)
    output = claim_output(backend, args, args.out)
    system = load_system(backend, args, "BCD", display.note, keeps_structure=True)
    started = clock.seconds
    found, journals = answer_to(backend, system, request, options, _journals(display)[0], clock)
    display.clear()
    model, head = found.model, _reduction_summary(found, journals, request) | environment(backend)
    head["seconds"] = clock.seconds - started
    verified, refusal = [], None
    if model and (args.verify or args.response) and found.reason not in REQUESTS:
        system = load_system(backend, args, "BCD", lambda _: None, keeps_structure=True)
        try:
            head["response"] = checked(backend, system, model, args.response, options)
            text, head["verified"] = check_text(head["response"], model.error_bound)
            verified = [text]
        except InputError as error:  # the model is written first
            refusal = error
    if model and output and found.reason is not Reason.SINGULAR:
        report = head | {"settings": describe_source(args) | options.settings()}
        if request.second_order:
            write_second_order(output, model, found.layout, model.basis, report)
        else:
            write_model(output, model, [(found.layout, rows) for rows in (model.left, model.right)], report)
    if refusal:
        raise refusal
    lines = [model_text(head)] if model else [head["message"]]
    lines += [values_text(head["hsv"], head["hsv_error"])] if args.hsv and "hsv" in head else []
    status = conclude(backend, args, head, lines + verified)
    return status if head.get("verified", True) else launch.NOT_CONVERGED


def _reduction_summary(found: Answer, journals: list[Journal], request: Request) -> dict[str, Any]:
    model, reason, summarise = (
        found.model,
        found.reason,
        second_order_summary if request.second_order else model_summary,
    )
    message = f"reduced to order {model.order}, with an error of at most {model.error_bound:.3e}" if model else ""
    if model and request.band:
        message += " from {:.4g} to {:.4g} rad/s".format(*request.band)
    counters = ("a_calls", "a_matvecs", "inner_solves", "factorizations")
    return {
        "converged": reason is Reason.CONVERGED,
        "reason": reason.value,
        "method": found.method,
        "message": "; ".join(filter(None, [message, *(text for text, _ in found.shortfalls)])),
        **(summarise(model) if model else {"notes": journals[0].notes}),
        "iterations": max(journal.stats.iterations for journal in journals),
        **{name: sum(getattr(journal.stats, name) for journal in journals) for name in counters},
        "resumed_from": journals[0].resumed_from,
        "checkpointed": any(journal.checkpointed for journal in journals),
        "phase_seconds": journals[0].stats.phase_seconds,
    }


def _journals(display: Display) -> list[Journal]:
    return [Journal(display, notes=list(display.notes)), Journal(display)]
