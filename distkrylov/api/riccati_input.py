"""Check a regulator's system and weight, and make its Riccati equation."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg as la

from ..backends import Backend
from ..equations.base import Equation
from ..equations.riccati import Riccati
from ..errors import InputError
from ..linalg.tall import adjoint, inner
from ..pencils.index_one import row_sizes
from .inputs import PENCIL, Adjoint, build_equation, further_block
from .small_matrices import hermitian, small_array
from .system_input import Note, admit_complex, with_regular_mass

#: A feed-through below this share of its terms is rounding.
NO_FEEDTHROUGH = 1e-10
LEFT_OUT = "The cost is that of C x without it, as in the equation"


def riccati_equation(backend: Backend, system: dict[str, Any], note: Note, trans: bool = True) -> Equation:
    """From A, B, C and perhaps E, R and K0. Without `trans`, A and E are those of the dual. Collective."""
    admit_complex(backend, system)
    inputs = {name: system[name] for name in PENCIL if name in system} | {"C": Adjoint(system["C"])}
    given = build_equation(backend, inputs, trans, note, label="C*")
    layout, group = given.layouts[0], backend.group
    B = further_block("B", system["B"], layout, note)
    if not (width := B.shape[1]):
        raise InputError("B has no columns. Without inputs this is a Lyapunov equation: call solve_lyapunov")
    with group.together():
        root = _root_of_weight(system.get("R"), width, backend)
    root, start = group.decide(lambda: root), None
    if "K0" in system:
        start = further_block("K0", Adjoint(system["K0"]), layout, note)
        if start.shape[1] != width:
            raise InputError(
                f"K0 has {start.shape[1]} rows, but B has {width} columns, so K0 must be {width}×{layout.size}"
            )
        start = np.asfortranarray(start @ root) if group.sum([np.count_nonzero(start)])[0] else None

    equation, direct = with_regular_mass(given, note)
    if direct is not None:
        through, terms = group.sum([inner(direct, B), inner(abs(direct), abs(B))])
        if abs(through).max() > NO_FEEDTHROUGH * abs(terms).max():
            note(
                f"the constraints pass the input straight to the output, by up to {abs(through).max():.2g}. {LEFT_OUT}"
            )
        if start is not None and group.sum([np.count_nonzero(start[_is_algebraic(given)])])[0]:
            raise InputError("K0 feeds algebraic states back: give one that is zero in the zero columns of E")
    inverse = la.solve_triangular(root, np.eye(width), lower=True)
    G = np.asfortranarray(B @ adjoint(inverse))
    parts = equation.pencils, equation.factors, equation.core
    return Riccati(*parts, G, start, inverse, given.masses[0])


def _is_algebraic(equation: Equation) -> np.ndarray:
    assert equation.masses[0]
    return row_sizes(equation.masses[0]) == 0


def _root_of_weight(R: Any, width: int, backend: Backend) -> np.ndarray:
    """The lower triangle T with R = T T*."""
    weight = hermitian("R", small_array("R", 1.0 if R is None else R), width, f"B has {width} columns")
    backend.admit("R", weight.dtype)
    try:
        return np.linalg.cholesky(weight)
    except la.LinAlgError:
        least = np.linalg.eigvalsh(weight)[0]
        raise InputError(f"R must be positive definite, but it has the eigenvalue {least:.3g}") from None
