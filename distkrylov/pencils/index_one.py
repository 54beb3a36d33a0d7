"""The pencil of a descriptor system of index 1, made one with a regular E, on the same states and as sparse.

Where E has a zero row, the system says g = 0 for g = A x + B u in that row. First the input's direct part x = z u is
taken out of the states, which leaves B zero there. Then g = 0 becomes g' = λ g for a stable λ, by putting that row of
A, over λ, into E. No input moves g from zero, so the response and the Gramian stay what they are, and a shifted solve
is one with the old pencil, in which those rows have the weight 1 + s/λ. The new E is regular just if the index
is 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backends import Operator
from ..backends.sums import weighted_sum
from ..errors import InputError
from ..linalg.tall import probe_block
from ..linear_solvers.mass import MassSolver, SingularMass
from ..records import Stats, Stop
from .pencil import Change, Pencil
from .scaling import power_of_two

#: Enough that no row's size is far off by chance.
PROBES = 4
#: λ in discrete time.
DISCRETE_RATE = 0.5


@dataclass
class Regularised:
    pencil: Pencil
    #: This rank's rows of the new B, and of z.
    block: np.ndarray
    direct: np.ndarray
    constraints: int


def row_sizes(M: Operator) -> np.ndarray:
    """From products, so that M may be matrix-free. Collective."""
    return abs(M.times(probe_block(M.layout, PROBES, seed=12))).max(axis=1)


def regularised(pencil: Pencil, block: np.ndarray, discrete: bool) -> Regularised | None:
    """None if E has no zero row. Collective."""
    A, E = pencil.A, pencil.E
    if E is None:
        return None
    group, masses = A.layout.group, row_sizes(E)
    is_algebraic = masses == 0
    if not (constraints := int(group.sum([float(is_algebraic.sum())])[0])):
        return None
    sizes = row_sizes(A)
    usable = ~is_algebraic & (sizes > 0)
    count, *logarithms = group.sum([usable.sum(), *(np.log(part[usable]).sum() for part in (masses, sizes))])
    mass, size = np.exp(np.divide(logarithms, max(count, 1)))
    rate = DISCRETE_RATE if discrete else -float(power_of_two(size / mass))
    # A constraint may be multiplied by anything, so it is made as large as a usual row.
    weights = np.where(is_algebraic, power_of_two(abs(rate) * mass / np.where(sizes > 0, sizes, 1.0)), 1.0)
    A = weighted_sum([(weights, A)])
    E = weighted_sum([(1.0, E), (is_algebraic / rate, A)])

    direct = np.asfortranarray((-weights * is_algebraic / rate)[:, None] * block)
    try:
        with A.backend.scope():
            solver = MassSolver(E, False, mass, Stats(), is_cheap=E.assembled and E.backend.can_factor)
            if group.sum([np.count_nonzero(direct)])[0]:  # a factorisation may cost more than all that follows
                solver.solve(direct)
    except SingularMass:
        raise InputError(
            f"E is singular, and the system is not of index 1: its {constraints} algebraic equations do not determine "
            "the algebraic states, as with a higher index, or the rest of E is singular too. Reduce the index first"
        ) from None
    except Stop as failure:
        raise InputError(f"cannot solve the algebraic equations: {failure.advice}") from None
    # E z is zero but for rounding, which in A z would swamp the small steps of a finely sampled system.
    moved = A.times(direct) - E.times(direct) if discrete else A.times(direct)
    block = np.asfortranarray(np.where(is_algebraic[:, None], 0, block + moved))
    change = Change(rows=lambda shift: weights * (1 + shift / rate * is_algebraic))
    return Regularised(pencil.changed(A, E, change), block, direct, constraints)
