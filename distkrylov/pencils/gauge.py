"""A singular pencil, in which neither A nor E fixes some states: the level of a pressure, or of a circuit's voltages.

If no input works against such a gauge and no output sees it, one state is held at zero for it, and one equation, which
the others imply, is dropped.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..backends import Operator
from ..backends.sums import sparse_product, weighted_sum
from ..errors import InputError
from ..linalg.tall import EPS
from ..records import Stats
from .null_space import MOST_IN_A_PART, NullRows, TooMany, null_rows, zero_rows
from .plain import Plain

#: A sum cancels if it keeps less of its terms. Matrices that have been through a text file have only half the digits.
CANCELS = EPS**0.5
SINGULAR = "the pencil is singular: s E - A has no inverse at any s, so the equations do not determine the states."
REMEDY = (
    "Fix the gauge: ground a node in each part of a circuit, or hold one pressure. For eddy currents, give the air a "
    "small conductivity, add a small mass term to the curl-curl matrix, or remove the edges of a spanning tree"
)
#: The rows that the other equations imply, and the same for the adjoint, which are the states that nothing fixes.
Gauge = tuple[NullRows, NullRows]


def constant_level(A: Operator, E: Operator) -> Gauge | None:
    """That of an enclosed flow, where the gauge is the same in all algebraic states. It costs products. Collective."""
    backend, layout, group, sides = A.backend, A.layout, A.layout.group, []
    for is_adjoint in (False, True):
        with backend.scope():
            rows, M = zero_rows(E.adjoint("") if is_adjoint else E), A if is_adjoint else A.adjoint("")
            ones = 1.0 * rows.zero[:, None]
            sums, terms = M.times(ones), backend.matrix(layout, abs(M.rows())).times(ones)
        left, whole = np.max(group.allgather([abs(X).max(initial=0) for X in (sums, terms)]), axis=0)
        if not left < CANCELS * whole:
            return None
        sides.append(np.flatnonzero(rows.zero) + layout.start)
    return _spread(A, sides[0]), _spread(A, sides[1])


def _spread(A: Operator, own: np.ndarray) -> NullRows:
    """For the null vector with ones in these rows."""
    layout = A.layout
    pivot = max(layout.group.allgather(own.max(initial=-1)))
    vector = sp.csr_matrix((np.ones(len(own)), (own - layout.start, 0 * own + pivot)), (layout.local_size, layout.size))
    pivots = np.arange(layout.start, layout.stop) == pivot
    return NullRows(layout, pivots & False, pivots, A.backend.matrix(layout, vector).adjoint(""))


def any_gauge(A: Operator, E: Operator, rate: float, stats: Stats) -> Gauge | None:
    """By factorisations, at a frequency of the size of this `rate` that is no pole but by chance. Collective."""
    try:
        with weighted_sum([(1.0, A), (-np.e * abs(rate), E)]) as shifted:
            if not (rows := null_rows(shifted, stats)).count:
                return None
            with shifted.adjoint("") as adjoint:
                states = null_rows(adjoint, stats)
    except TooMany:
        raise InputError(f"{SINGULAR} It has a gauge of over {MOST_IN_A_PART} coupled dimensions. {REMEDY}") from None
    with A.backend.scope():
        pairs = (rows, E), (states, E.adjoint(""))
        left = [sparse_product(side.mixing, M, CANCELS).rows().nnz for side, M in pairs if side.mixing]
    if A.layout.group.sum([float(sum(left))])[0] or rows.count != states.count:
        raise InputError(f"{SINGULAR} Look for an equation that is missing, or that is there twice")
    return rows, states


def held(
    A: Operator, E: Operator, gauge: Gauge, blocks: list[np.ndarray], note: Callable[[str], None]
) -> tuple[Plain, list[np.ndarray]]:
    """With one state held for each dimension of the gauge. `blocks` are B and perhaps C*. Collective."""
    backend, layout, group = A.backend, A.layout, A.layout.group
    for side, block in zip(gauge, blocks, strict=False):
        terms = backend.matrix(layout, abs(side.mixing.rows())).times(abs(block)).real if side.mixing else 0.0
        if group.sum([np.sum(abs(side.times(block)) > CANCELS * terms)])[0]:
            raise InputError(
                f"{SINGULAR} A port depends on this gauge, as an output of the pressure's level does, or a net inflow "
                "into a closed volume. Use differences of pressures or voltages, and balance the inputs. "
                f"Or else: {REMEDY}"
            )
    note(f"the pencil is singular, with a gauge that no port depends on: {gauge[1].count} of the states held at zero")
    rows, states = (side.pivots for side in gauge)
    first = sum(group.allgather(int(rows.sum()))[: group.rank])
    columns = np.concatenate(group.allgather(np.flatnonzero(states) + layout.start))[first : first + rows.sum()]
    pins = sp.csr_matrix((-np.ones(len(columns)), (np.flatnonzero(rows), columns)), (layout.local_size, layout.size))
    with A.scaled(1.0 * ~rows, 1.0 * ~states) as cleared, backend.matrix(layout, pins) as pinned:
        A = weighted_sum([(1.0, cleared), (1.0, pinned)])
    blocks = [np.asfortranarray(~side.pivots[:, None] * block) for side, block in zip(gauge, blocks, strict=False)]
    return Plain(A, E.scaled(1.0 * ~rows, 1.0 * ~states)), blocks
