"""The rows that finite-element codes leave for Dirichlet conditions, made harmless.

A cleared row has a one or a zero on the diagonals of A and E. If no input drives it, its state stays zero whatever
its pole, so a pole that does not decay is replaced. A penalty row stands for a constraint, and becomes one by losing
its mass. Both get the sign of the other rows, which multigrid needs.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..backends import Operator
from ..backends.sums import weighted_sum
from ..linalg.tall import EPS
from .descriptor import DISCRETE_RATE
from .pencil import Pencil
from .plain import Plain

#: A penalty exceeds the rest of its row, and its pole all the others, by half the digits.
PENALTY = EPS**-0.5


def mended(
    pencil: Pencil, B: np.ndarray, C_adjoint: np.ndarray, discrete: bool
) -> tuple[Pencil, np.ndarray, list[str]]:
    """The pencil and this rank's rows of B, and notes on what has changed, if anything. Collective."""
    A, E, group = pencil.A, pencil.E, pencil.layout.group
    if not (E and pencil.is_plain and pencil.assembled):
        return pencil, B, []
    (a, a_rest), (e, e_rest) = _diagonal_and_rest(A), _diagonal_and_rest(E)
    drive, view = (abs(block).max(axis=1, initial=0) for block in (B, C_adjoint))
    alone = (a_rest == 0) & (e_rest == 0)
    dominant = (a_rest > 0) & (abs(a) > PENALTY * a_rest)
    free = ~alone & ~dominant & (e != 0)
    rates = (abs(a) + a_rest)[free] / (abs(e) + e_rest)[free]
    fastest, largest = np.max(group.allgather([rates.max(initial=0), abs(a[dominant]).max(initial=0)]), axis=0)

    # Some codes penalise E too. Then the row says nothing of how its state follows an input.
    in_both = (abs(abs(a) - abs(e)) * PENALTY < abs(a)) & (abs(e) > PENALTY * e_rest) & (drive * PENALTY < abs(a))
    penalised = dominant & (e != 0) & (in_both | (abs(a) > PENALTY * fastest * abs(e)))
    evidence = [
        free & ((e != 1) | (e_rest > 0)),
        np.sign(e.real[free]),
        penalised & (e_rest > 0),
        penalised & (abs(a) > largest * (1 - 1 / PENALTY)),
        penalised & (view * PENALTY > abs(a)),
    ]
    masses, signs, consistent, alike, reactions = group.sum([float(np.sum(rows)) for rows in evidence])
    if not masses:  # with E = I it is no finite-element model, and a pole at 1 is meant
        return pencil, B, []
    # One fast state with a mass of its own is only stiff. An output of the reaction force needs the row's mass.
    penalised &= bool((consistent or alike > 1) and not reactions)

    sign = np.sign(signs) or 1.0
    decays = abs(a) < abs(e) if discrete else (a * e.conj()).real < 0
    cleared = alone & (drive == 0) & np.isin(a, (-1, 0, 1)) & np.isin(e, (-1, 0, 1))
    replaced = cleared & np.where(e == 0, a == 0, ~decays)
    held = penalised | (alone & ~replaced & ((e == 0) | cleared))
    turned = held & (a.real * sign > 0) & (not discrete)
    counts = group.sum([float(rows.sum()) for rows in (replaced, penalised, turned)])
    if not counts.any():
        return pencil, B, []

    kept = np.where(turned, -1.0, 1.0) * ~replaced
    A = weighted_sum([(kept, A), (replaced * sign * (DISCRETE_RATE if discrete else -1.0), None)])
    E = weighted_sum([(kept * ~penalised, E), (replaced * sign * abs(e), None)])
    texts = [
        "hold only a one or a zero, and no input drives them: they are taken as Dirichlet rows, whose states stay "
        "zero, and not as modes that fail to decay",
        "hold a penalty: they are taken as Dirichlet constraints, without the penalty's own poles",
    ]
    notes = [f"{count:.0f} of the rows of A {text}" for count, text in zip(counts, texts, strict=False) if count]
    return Plain(A, E), np.asfortranarray(kept[:, None] * B), notes


def _diagonal_and_rest(M: Operator) -> tuple[np.ndarray, np.ndarray]:
    """The rest is summed on its own, since it would vanish beside a penalty."""
    rows, layout = sp.csr_matrix(M.rows()), M.layout
    diagonal = rows.diagonal(layout.start) if layout.local_size else np.zeros(0)
    return diagonal, np.asarray(abs(rows - layout.diagonal(diagonal)).sum(axis=1)).ravel()
