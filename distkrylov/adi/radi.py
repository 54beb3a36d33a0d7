"""What makes an ADI step one of RADI (Benner, Bujanović, Kürschner and Saak, Numer. Math. 138, 2018).

The new columns N satisfy (A - K G*) N = W J + E N Λ. Let ADI add N Y N* to X and E N U to W. With the quadratic term,
the residual keeps its form if Y⁻¹ grows by the Z with Z Λ + Λ* Z = N* G G* N. So Y and U are both multiplied by
(I + Y Z)⁻¹. In this form the residual's core may be indefinite, and a real double step needs no formulas of its own.

In discrete time A and E are the Cayley transform of the closed loop. The same holds with (I - Λ*) N* G / √2 in place
of N* G, up to a term of the inputs' width, which is folded into the residual's factor and core.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..linalg.small_riccati import over_weight
from ..linalg.tall import adjoint, hermitian_part
from ..pencils.closed_loop import HALF
from ..pencils.side import Side
from ..records import Reason, Stop


@dataclass
class Damped:
    #: RADI's Y and U, and the residual's new core.
    core: np.ndarray
    update: np.ndarray
    S: np.ndarray
    #: The coordinates of what K gains, in E N and then in the new W; and the inputs' new weight.
    gain: np.ndarray
    weight: np.ndarray | None = None


def damped(side: Side, new: np.ndarray, shift: complex, core: np.ndarray, update: np.ndarray, S: np.ndarray) -> Damped:
    """For ADI's Y and U. Collective."""
    loop, width = side.loop, len(S)
    assert loop
    b = loop.inputs(new)
    # N is V, or [Re V, Im V / -Im shift], and then with these units Λ is normal.
    is_double = len(core) > width
    units = np.repeat([1.0, shift.imag][: 1 + is_double], width)[:, None]
    rates: np.ndarray = np.kron(
        [[-shift.real, shift.imag], [-shift.imag, -shift.real]] if is_double else [[-shift]], np.eye(width)
    )
    rates = rates if rates.imag.any() else rates.real

    def damp() -> Damped:
        own = HALF * (b - adjoint(rates) @ (units * b) / units) if side.is_cayley else b
        load = (units * own) @ adjoint(units * own)
        Z = la.solve_continuous_lyapunov(rates.T, load) / units / units.T if is_double else load / (-2 * shift.real)
        both = np.linalg.solve(np.eye(len(core)) + core @ Z, np.hstack([core, update]))
        Y, U = hermitian_part(both[:, : len(core)]), both[:, len(core) :]
        if not side.is_cayley:
            return Damped(Y, U, S, np.vstack([Y @ b, np.zeros((width, b.shape[1]))]))
        identity, seen, root = np.eye(b.shape[1]), HALF * adjoint(U) @ b, np.linalg.inv(loop.whitener)
        inverse, weight = np.linalg.inv(identity + HALF * adjoint(own) @ Y @ b), identity + adjoint(b) @ Y @ b
        gain, d = Y @ own @ adjoint(inverse), seen @ inverse
        new_S = hermitian_part(np.linalg.solve(np.eye(width) + S @ d @ adjoint(d), S))
        gains = np.vstack([gain, over_weight(S @ seen, weight)]) @ adjoint(loop.whitener)
        return Damped(Y, U - gain @ adjoint(seen), new_S, gains, hermitian_part(adjoint(root) @ weight @ root))

    return loop.group.decide(lambda: _or_stop(damp))


def _or_stop(damp: Callable[[], Damped]) -> Damped:
    try:
        return damp()
    except (la.LinAlgError, ValueError):
        raise Stop(Reason.STAGNATED, "a step of RADI broke down: try eksm") from None
