"""Take a system and a request to the method that suits them: a projection for a structure, or else the Gramians."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ..backends import Backend, Layout
from ..errors import InputError
from ..methods.auto import DENSE_FIRST
from ..records import GRAMIANS, Reason
from ..runtime.options import Options, checked_number, checked_request
from ..state.clock import Clock
from ..state.journal import Journal
from ..structures.answer import answer
from ..structures.model import Model, Unsuited
from ..systems.analysis import Answer, analyse
from ..systems.dense_truncation import Request
from ..systems.gramian_problem import NotStable
from ..systems.lasting_modes import REMEDY
from .small_matrices import require_pair
from .structure_input import first_order, in_units_of, model_of, recognised_model
from .system_input import given_equations, regular_system, sampling_time


def checked_reduction(
    order: Any, max_error: Any, band: Any, match_dc: Any, keep_unstable: Any, second_order: bool
) -> Request:
    if band is not None:
        require_pair("band", band, "(low, high) of frequencies in rad/s")
        band = tuple(
            checked_number("an edge of band", x, "finite and not negative", float, lambda x: x >= 0) for x in band
        )
        if band[0] >= band[1]:
            raise InputError(f"band must be (low, high) with low below high, not {band}")
    for name, flag in (("match_dc", match_dc), ("keep_unstable", keep_unstable)):
        if not isinstance(flag, bool | np.bool_ | None):
            raise InputError(f"{name} must be True or False, not {flag!r}")
        if flag and second_order:
            raise InputError(
                f"--{name.replace('_', '-')} is for balanced truncation, and does not go with --second-order"
            )
    return Request(*checked_request(order, max_error), band, bool(match_dc), second_order, bool(keep_unstable))


def answer_to(
    backend: Backend, system: dict[str, Any], request: Request, options: Options, journal: Journal, clock: Clock
) -> tuple[Answer, list[Journal]]:
    """`system` has the matrices of first order, or a "structure" and the feed-through. Collective."""
    journals, note, dt = [journal, Journal(journal.observer)], journal.note, sampling_time(system)
    if dt and request.band and request.band[0] * dt >= np.pi:
        raise InputError(f"the band lies beyond the Nyquist frequency of {np.pi / dt:.4g} rad/s")
    if "structure" in system:
        model = model_of(backend, system["structure"], system.get("D"), note)
        states = backend.even_layout(2 * model.layout.size)
        if found := _by_projection(model, states, request, options, journal, clock):
            return found, journals
        equations, D = given_equations(
            backend, first_order(model) | {"D": model.feedthrough} | options.own_solver, note
        )
    else:
        equations, D = given_equations(backend, system | options.own_solver, note)
        states = equations[0].layouts[0]
        # The dense method is exact, and the faster one for so few states.
        is_worth_it = states.size > DENSE_FIRST or request.second_order or request.band
        if is_worth_it and (recognised := recognised_model(equations, D)):
            if found := _by_projection(recognised, states, request, options, journal, clock):
                if found.model and not request.second_order:
                    found.model = in_units_of(equations[0].pencils[0], found.model)
                return found, journals
        elif request.second_order:
            raise InputError(
                "a second-order model needs a second-order system in continuous time, whose inputs are forces: "
                "make it with second_order_system, or read its M, D and K"
            )
    regular = regular_system(equations, journal.stats, note)
    found = analyse(regular.equations, options, journals, clock, request, D + regular.through, dt).answer()
    if found.model and regular.descriptor:
        found.model.left, found.model.right = regular.descriptor.bases(found.model.left, found.model.right)
    return found, journals


def _by_projection(
    model: Model, states: Layout, request: Request, options: Options, journal: Journal, clock: Clock
) -> Answer | None:
    """None leaves it to the general methods."""
    is_alone = request.second_order or model.damping_ratio
    try:
        _require_suited(model, options)
        found = answer(model, request, options, journal, clock, states)
        if found.reason is Reason.MEM_MAX and not (is_alone or request.order or request.band or options.mem_max):
            raise Unsuited("it has not settled")
        return found
    except (Unsuited, NotStable) as why:
        if isinstance(why, NotStable) and not request.keep_unstable:
            raise InputError(str(why) if is_alone else f"{why}. {REMEDY}") from None
        if is_alone:
            wish = "a second-order model" if request.second_order else "damping_ratio"
            raise InputError(f"{wish} needs a projection, but {why}") from None
        if options.method == "auto":
            journal.note(f"the structure is taken in first-order form, and not by projection: {why}")
        return None


def _require_suited(model: Model, options: Options) -> None:
    given = {"method": options.method != "auto", "compress_tol": options.compress_tol is not None}
    given |= {name: bool(getattr(options, name)) for name in ("shifted_solver", "psd", "check_every")}
    given["threads"] = model.layout.backend.name == "petsc" and (options.threads or 1) > 1
    for name in (name for name, is_given in given.items() if is_given):
        raise Unsuited(f"that has no use for {name}")
    if options.checkpoint and model.layout.group.decide(Path(options.checkpoint, GRAMIANS[0]).exists):
        raise Unsuited("the checkpoint is one of its Gramians")
    if not model.is_real:
        raise Unsuited("that is for real matrices")
    if not model.layout.group.sum([float(np.count_nonzero(model.B))])[0]:
        raise Unsuited("B is zero")
    if (rows := model.multipliers) is not None:
        reached = sum(np.count_nonzero(block[rows]) for block in (model.B, model.Cp, model.Cv))
        if model.layout.group.sum([float(reached)])[0]:
            raise InputError(
                "a port lies on a Lagrange multiplier, which is a row with no mass, damping or stiffness of its own. "
                "A prescribed motion or a reaction needs accelerations: hold that point by a stiff spring instead"
            )
