"""Find out in which way E is singular, and make the system one with a regular E, or say why there is none."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..errors import InputError
from ..linear_solvers.mass import SingularMass
from ..records import Stats, Stop
from . import gauge
from .descriptor import Descriptor, Ports, usual_row
from .null_space import MOST_IN_A_PART, TooMany, null_rows, zero_rows
from .pencil import Pencil

HIGHER_INDEX = (
    "E is singular, and the system has an index above 2: it takes more than two derivatives of its equations to find "
    "how all states change. Differentiate the constraints once: hold velocities in place of positions, or in a circuit "
    "put a small resistor in series with the controlled source"
)
OVERLAPPING = (
    f"E is singular, with more than {MOST_IN_A_PART} null vectors that overlap. Change the states so that E has a zero "
    "row and a zero column for each algebraic equation"
)


def regularised(
    given: Pencil, blocks: list[np.ndarray], discrete: bool, stats: Stats, note: Callable[[str], None]
) -> tuple[Descriptor, Ports] | None:
    """For B and perhaps C*. None if E is regular, or if only its solves can tell that it is not. Collective."""
    if given.E is None or not (given.E.assembled or zero_rows(given.E).count):
        return None
    pencil, found = given, Descriptor(given, discrete, stats)
    if found.index == 2 and given.assembled and (free := gauge.constant_level(given.A, given.E)):
        pencil, blocks = gauge.held(given.A, given.E, free, blocks, note)
        found = Descriptor(pencil, discrete, stats)
    try:
        found.require_regular()
    except InputError as failure:
        if isinstance(failure, SingularMass) and given.assembled and given.layout.backend.can_factor:
            found, blocks = _searched(pencil, blocks, discrete, stats, note)
        elif found.index:
            raise InputError(
                "E is singular, and its zero rows and columns do not make a system of index 1 or 2, or an iteration "
                "cannot solve its constraints. To tell which, give A and E as sparse matrices, on one rank or on a "
                "PETSc with MUMPS"
            ) from failure
    if not found.index:
        found.release_solver()
        return None
    hidden = f", {found.multipliers.count} of them of index 2" * (0 < found.multipliers.count < found.constraints.count)
    note(
        f"E is singular: the system is taken as a descriptor system of index {found.index}, "
        f"with {found.constraints.count} constraints{hidden}"
    )
    if given.brings_solver and not found.pencil.brings_solver:
        note("shifted_solver is not used, since E is singular in more than its zero rows and columns")
    return found, found.ports(blocks)


def _searched(
    pencil: Pencil, blocks: list[np.ndarray], discrete: bool, stats: Stats, note: Callable[[str], None]
) -> tuple[Descriptor, list[np.ndarray]]:
    """By factorisations: first any gauge, and then all null vectors."""
    assert pencil.E
    try:
        if free := gauge.any_gauge(pencil.A, pencil.E, usual_row(pencil.A, pencil.E)[1], stats):
            pencil, blocks = gauge.held(pencil.A, pencil.E, free, blocks, note)
        return Descriptor(pencil, discrete, stats, partial(null_rows, stats=stats)).require_regular(), blocks
    except SingularMass:
        raise InputError(HIGHER_INDEX) from None
    except TooMany:
        raise InputError(OVERLAPPING) from None
    except Stop as failure:
        raise InputError(f"E is singular, and its null space could not be had: {failure.advice}") from None
