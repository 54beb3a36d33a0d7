"""Check a system as the caller holds it, and make the equations of its Gramians."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backends import Backend, Operator
from ..equations.base import Equation
from ..errors import InputError
from ..pencils.constraints import regularised
from ..pencils.descriptor import Descriptor, Ports
from ..pencils.dirichlet import mended
from ..pencils.null_space import zero_rows
from ..pencils.pencil import Pencil
from ..records import GRAMIANS, Stats
from ..runtime.options import checked_number
from .inputs import PENCIL, build_equation
from .items import Adjoint, Distributed, shape_of
from .small_matrices import small_array

Note = Callable[[str], None]


def matrices_of(given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The matrices and `dt` that are there, from the arguments or the one object given for A; and its notes."""
    matrices = {name: item for name, item in given.items() if item is not None}
    if "B" in matrices and "C" in matrices:
        return matrices, []
    system = matrices.pop("A", None)
    if "B" in matrices or "C" in matrices or not all(hasattr(system, name) for name in "ABC"):
        raise InputError(
            "give the matrices A, B and C, or one object with those members, such as a StateSpace or what "
            f"read_system returns; this is a {type(system).__name__} with {' and '.join(matrices) or 'nothing else'}"
        )
    own = getattr(system, "dt", None) or getattr(system, "sampling_time", None)
    if own and matrices.setdefault("dt", own) != own:
        raise InputError(f"the system has the sampling time {own}, and dt={matrices['dt']} was given")
    for name in "ABCDE":
        if (member := getattr(system, name, None)) is None:
            if name in "ABC":
                raise InputError(f"the system has no {name}")
        elif name not in matrices:
            matrices[name] = member
        elif name == "E" or small_array(name, member).any():
            raise InputError(f"the system has its own {name}, and another was given: leave one of them out")
    return matrices, list(getattr(system, "notes", []))


def sampling_time(system: dict[str, Any]) -> float | None:
    """None in continuous time. True and -1, which other libraries take for an unknown one, count as 1."""
    dt = system.get("dt")
    if isinstance(dt, bool | np.bool_) or (isinstance(dt, numbers.Real) and dt == -1):
        return 1.0 if dt else None
    return checked_number("dt", dt, "a sampling time, or 0 for continuous time", float, lambda x: x >= 0) or None


def admit_complex(backend: Backend, system: dict[str, Any]) -> None:
    """One complex part makes all of them complex, so the embedded back end must know before it takes the first."""
    for name, item in system.items():
        if backend.name == "serial" and name not in ("dt", "shifted_solver") and (name != "D" or "K" in system):
            with suppress(ValueError):  # a ragged list is refused later
                backend.admit(name, np.dtype(complex if np.iscomplexobj(item) else float))


def gramian_equation(backend: Backend, system: dict[str, Any], gramian: str, note: Note) -> Equation:
    """Collective."""
    equation = given_equation(backend, system, gramian, note)
    if not (found := regularised(equation.pencils[0], equation.factors, equation.discrete, Stats(), note)):
        return equation
    found[0].release_solver()
    return replace(equation, pencils=[found[0].pencil], factors=found[1].blocks)


def given_equations(backend: Backend, system: dict[str, Any], note: Note) -> tuple[list[Equation], np.ndarray]:
    """Of both Gramians, so that neither is solved before all the input is checked; and the feed-through. Collective."""
    admit_complex(backend, system)
    with backend.group.together():
        _refuse_feedthrough_as_mass(system)
    inputs, outputs = (given_equation(backend, system, gramian, note) for gramian in GRAMIANS)
    with backend.group.together():
        D = checked_feedthrough(system.get("D"), outputs.factors[0].shape[1], inputs.factors[0].shape[1])
    return [inputs, outputs], D


@dataclass
class Regular:
    """A system with a regular E, and with its Dirichlet rows mended."""

    #: The first has B and the second C*.
    equations: list[Equation]
    #: What the constraints pass from input to output, and whether that is more than rounding.
    through: np.ndarray
    passes: bool
    descriptor: Descriptor | None


def regular_system(equations: list[Equation], stats: Stats, note: Note) -> Regular:
    """Collective."""
    inputs, outputs = equations
    return _regular(_with_dirichlet_rows(inputs, outputs.factors[0], note), outputs, inputs.pencils[0], stats, note)


def regular_plant(equation: Equation, B: np.ndarray, note: Note) -> tuple[Regular, Operator | None]:
    """For a regulator's equation in A*, E* and C*, which is the second of the result; and the E* of B* X E. Collective.

    The constraints are looked for on the side where E shows more of them as zero rows.
    """
    (given,), plant, is_dual = equation.pencils, replace(equation, factors=[B]), True
    if given.E and given.is_plain and given.assembled:
        pencil = _adjoint(given)
        plant = _with_dirichlet_rows(replace(plant, pencils=[pencil]), equation.factors[0], note)
        if plant.pencils[0] is not pencil:
            equation = replace(equation, pencils=[_adjoint(plant.pencils[0])])
        rows, columns = (zero_rows(E).count for E in (*plant.masses, *equation.masses) if E)
        if not (is_dual := rows <= columns):
            found = _regular(plant, equation, None, Stats(), note)
        for M in filter(None, (pencil.A, pencil.E)):
            M.free()
    if is_dual:
        found = _regular(equation, plant, None, Stats(), note, needs_other=False)
        found = replace(found, equations=found.equations[::-1], through=found.through.conj().T)
    if found.descriptor:
        found.descriptor.release_solver()
    return found, equation.masses[0]


def _regular(
    own: Equation, other: Equation, given: Pencil | None, stats: Stats, note: Note, needs_other: bool = True
) -> Regular:
    """The `other` is the equation of the adjoint of the pencil that was `given`."""
    (pencil,), ports, descriptor = own.pencils, Ports(own.factors + other.factors, np.zeros(())), None
    if found := regularised(pencil, ports.blocks, own.discrete, stats, note):
        (descriptor, ports), pencil = found, found[0].pencil
        if descriptor.index < 2:
            descriptor.release_solver()
    adjoints = [_adjoint(pencil)] if needs_other and pencil is not given else other.pencils
    equations = [
        replace(own, pencils=[pencil], factors=ports.blocks[:1]),
        replace(other, pencils=adjoints, factors=ports.blocks[1:]),
    ]
    return Regular(equations, ports.through, ports.passes, descriptor)


def _with_dirichlet_rows(inputs: Equation, C_adjoint: np.ndarray, note: Note) -> Equation:
    pencil, B, notes = mended(inputs.pencils[0], inputs.factors[0], C_adjoint, inputs.discrete)
    for text in notes:
        note(text)
    return replace(inputs, pencils=[pencil], factors=[B])


def _adjoint(pencil: Pencil) -> Pencil:
    adjoint = pencil.adjoint()
    for M in filter(None, (adjoint.A, adjoint.E)):
        M.is_movable, M.own_order = pencil.A.is_movable, pencil.A.own_order
    return adjoint


def given_equation(backend: Backend, system: dict[str, Any], gramian: str, note: Note) -> Equation:
    observability = gramian == "observability"
    inputs = {name: system[name] for name in (*PENCIL, "terms") if name in system}
    inputs["C"] = Adjoint(system["C"]) if observability else system["B"]
    with backend.group.together():
        discrete = sampling_time(system) is not None
    return build_equation(backend, inputs, observability, note, "C*" if observability else "B", discrete)


def checked_feedthrough(D: Any, outputs: int, inputs: int) -> np.ndarray:
    array = small_array("D", 0.0 if D is None else D)
    if array.size == 1 and not array.any():
        array = np.zeros((outputs, inputs))
    if array.ndim < 2 and array.size == inputs * outputs and 1 in (inputs, outputs):
        array = array.reshape(outputs, inputs)
    if array.shape != (outputs, inputs):
        raise InputError(f"D has shape {array.shape}, but the system has {outputs} outputs and {inputs} inputs")
    return array


def _refuse_feedthrough_as_mass(system: dict[str, Any]) -> None:
    """Other libraries take (A, B, C, D)."""
    if "E" not in system or isinstance(system["E"], Distributed):
        return
    A, B, C, E = (shape_of(name, system[name]) for name in "ABCE")
    inputs, outputs = B[1] if len(B) == 2 else 1, C[0] if len(C) == 2 else 1
    if len(A) == 2 and E != A and np.prod(E) in (1, inputs * outputs):
        raise InputError(
            f"E is {'×'.join(map(str, E)) or 'a number'}, but A is {A[0]}×{A[1]}. It looks like the feed-through D, "
            "but the fourth argument is the mass matrix E. D has no part in the Hankel singular values; "
            "balanced_truncation takes it as D=..."
        )
