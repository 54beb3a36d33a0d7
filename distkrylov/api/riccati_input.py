"""Check a regulator's system and cost, and make its Riccati equation."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..backends import Backend, Layout
from ..equations.base import Equation
from ..equations.riccati import DiscreteRiccati, Riccati
from ..errors import InputError
from ..linalg.small_riccati import Cost, over_weight
from ..linalg.tall import EPS, adjoint
from ..pencils.null_space import row_sizes
from .inputs import PENCIL, build_equation, further_block, is_hermitian, require_agreement
from .items import Adjoint, Distributed, shape_of
from .small_matrices import hermitian, small_array
from .system_input import Note, admit_complex, regular_plant, sampling_time

LEFT_OUT = "The cost is that of C x without it, as in the equation"
AS_IN_LQR = "For lqr(A, B, Q, R), call solve_riccati(A, B, None, Q=Q, R=R)"
#: An R is singular if, with a diagonal of ones, it has an eigenvalue below this for each input. In discrete time, where
#: that is no fault, an R beyond the second is treated alike.
SINGULAR, NEARLY_SINGULAR = 16 * EPS, 1e-8


def riccati_equation(
    backend: Backend, system: dict[str, Any], note: Note, trans: bool = True, as_given: bool = False
) -> Equation:
    """From A, B and perhaps C, E, Q, R, N, K0 and dt. Without `trans`, A and E are those of the dual. Collective.

    A singular E is made regular, which keeps the gain but not the way to it, unless the system is wanted `as_given`.
    """
    admit_complex(backend, system)
    group = backend.group
    if np.any(system.get("D") is not None and small_array("D", system["D"])):
        note(f"the system has a feed-through D. {LEFT_OUT}")
    with group.together():
        discrete, (C, Q) = sampling_time(system) is not None, _outputs(system)
        _refuse_weight_as_mass(system)
    require_agreement(backend, {name: name in system for name in ("Q", "R", "N", "K0")})
    inputs = {name: system[name] for name in PENCIL if name in system} | {"C": Adjoint(C)}
    given = build_equation(backend, inputs, trans, note, "C*", discrete)
    layout, outputs = given.layouts[0], given.factors[0].shape[1]
    B = further_block("B", system["B"], layout, note)
    if not (width := B.shape[1]):
        raise InputError("B has no columns. Without inputs this is a Lyapunov equation: call solve_lyapunov")
    with group.together():
        Q = _weight("Q", Q, outputs, f"C has {outputs} rows", backend)
        root, R = _split(_weight("R", system.get("R"), width, f"B has {width} columns", backend), discrete)
    Q, root, R = group.decide(lambda: (Q, root, R))
    inverse = la.solve_triangular(root, np.eye(width), lower=True)
    start, N = (_per_input(name, system.get(name), layout, width, note) for name in ("K0", "N"))
    _note_habits(system, given, width, note)
    equation, mass = given, given.masses[0]
    if not as_given:
        regular, mass = regular_plant(given, B, note)
        (B,), equation = regular.equations[0].factors, regular.equations[1]
        if regular.passes:
            passed = abs(regular.through).max()
            note(f"the constraints pass the input straight to the output, by up to {passed:.2g}. {LEFT_OUT}")
    is_dynamic = row_sizes(mass) > 0 if mass else np.ones(layout.local_size, bool)
    own_mass = None if mass is equation.masses[0] else mass
    if own_mass and (discrete or N is not None):
        raise InputError("a regulator with a cross term or in discrete time needs an invertible E, and no penalty rows")
    if start is not None and group.sum([np.count_nonzero(start[~is_dynamic])])[0]:
        raise InputError("K0 feeds algebraic states back: give one that is zero in the zero columns of E")
    factor, cross = equation.factors[0], np.zeros((outputs, width))
    if N is not None:
        factor, cross = np.hstack([factor, N @ adjoint(inverse)]), np.vstack([cross, np.eye(width)])
        Q = la.block_diag(Q, np.zeros((width, width)))
    parts = equation.pencils, [np.asfortranarray(factor)], Q - over_weight(cross, R) @ adjoint(cross)
    G, start = np.asfortranarray(B @ adjoint(inverse)), None if start is None else np.asfortranarray(start @ root)
    kind = DiscreteRiccati if discrete else Riccati
    return kind(*parts, G, start, 1.0 * is_dynamic[:, None], Cost(Q, cross, R, inverse, discrete), own_mass)


def _outputs(system: dict[str, Any]) -> tuple[Any, Any]:
    """C and Q. Without C, the outputs are the states that Q weighs."""
    Q: Any
    Q, size = system.get("Q"), (*shape_of("A", system["A"]), 0)[0]
    if "C" in system:
        return system["C"], Q
    if not sp.issparse(Q):
        Q = small_array("Q", 1.0 if Q is None else Q)
        Q = sp.diags(Q * np.ones(size)) if Q.shape in ((), (size,)) else Q
    if Q.shape != (size, size):
        raise InputError(f"Q has shape {Q.shape}, but without C it weighs the states, so Q must be {size}×{size}")
    Q = sp.csr_matrix(Q)
    states = np.union1d(*Q.nonzero()) if Q.count_nonzero() else np.zeros(1, int)
    return sp.identity(size, format="csr")[states], Q[states][:, states]


def _weight(name: str, item: Any, width: int, because: str, backend: Backend) -> np.ndarray:
    weight = hermitian(name, small_array(name, 1.0 if item is None else item), width, because)
    backend.admit(name, weight.dtype)
    return weight


def _split(R: np.ndarray, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """A lower triangle T, and the weight W with R = T W T*. That is the identity, unless R is singular."""
    roots = np.sqrt(np.where(R.diagonal().real > 0, R.diagonal().real, abs(R).max() or 1.0))
    least = np.linalg.eigvalsh(weight := R / roots / roots[:, None])[0]
    if least > (NEARLY_SINGULAR if discrete else SINGULAR * len(R)):
        return np.linalg.cholesky(R), np.eye(len(R))
    if least < -SINGULAR * len(R):
        wanted = "semidefinite" if discrete else "definite"
        raise InputError(f"R must be positive {wanted}, but it has the eigenvalue {np.linalg.eigvalsh(R)[0]:.3g}")
    if not discrete:
        raise InputError("R must be positive definite, but it is singular, or only rounding keeps it from that")
    return np.diag(roots), weight


def _per_input(name: str, item: Any, layout: Layout, width: int, note: Note) -> np.ndarray | None:
    """This rank's rows of N, or of K0*. None if that is zero."""
    if item is None:
        return None
    block = further_block(name, Adjoint(item) if name == "K0" else item, layout, note)
    if block.shape[1] != width:
        what, shape = ("rows", f"{width}×{layout.size}") if name == "K0" else ("columns", f"{layout.size}×{width}")
        raise InputError(f"{name} has {block.shape[1]} {what}, but B has {width} columns, so {name} must be {shape}")
    return block if layout.group.sum([np.count_nonzero(block)])[0] else None


def _refuse_weight_as_mass(system: dict[str, Any]) -> None:
    if "E" in system and "R" not in system and not isinstance(system["E"], Distributed):
        A, B, E = (shape_of(name, system[name]) for name in "ABE")
        if E != A and np.prod(E) in (1, (*B, 1, 1)[1] ** 2):
            raise InputError(f"the fourth argument is the mass matrix E, but this one has the size of R. {AS_IN_LQR}")


def _note_habits(system: dict[str, Any], given: Equation, width: int, note: Note) -> None:
    """Other libraries take (A, B, Q, R)."""
    (C,), (layout,) = given.factors, given.layouts
    if "Q" in system or "C" not in system or not is_hermitian(C, layout):
        return
    if layout.group.sum([np.count_nonzero(C * (C - 1))])[0]:
        note(f"C is square and Hermitian, but it is taken for the outputs: the states' weight is C* C. {AS_IN_LQR}")
    if "E" in system and "R" not in system and width == layout.size:
        note(f"the fourth argument is taken for the mass matrix E, and R is the identity. {AS_IN_LQR}")
