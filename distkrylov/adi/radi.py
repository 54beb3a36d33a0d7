"""What makes an ADI step one of RADI (Benner, Bujanović, Kürschner and Saak, Numer. Math. 138, 2018).

The new columns N satisfy (A - K G*) N = W J + E N Λ. Let ADI add N Y N* to X and E N U to W. With the quadratic term,
the residual keeps its form if Y⁻¹ grows by the Z with Z Λ + Λ* Z = N* G G* N. So Y and U are both multiplied by
(I + Y Z)⁻¹. In this form the residual's core may be indefinite, and a real double step needs no formulas of its own.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ..linalg.tall import adjoint, hermitian_part
from ..pencils.feedback import Feedback
from ..records import Reason, Stop


def damped(
    loop: Feedback, new: np.ndarray, shift: complex, core: np.ndarray, update: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """RADI's Y and U for ADI's, and the coordinates in E N of what K gains. Collective."""
    b, width = adjoint(loop.seen(new)), update.shape[1]

    def damp() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        try:
            if len(core) == width:
                Z = b @ adjoint(b) / (-2 * shift.real)
            else:  # N is [Re V, Im V / -Im shift], and with these units Λ is normal
                units = np.repeat([1.0, shift.imag], width)
                rates = np.kron([[-shift.real, shift.imag], [-shift.imag, -shift.real]], np.eye(width))
                Z = la.solve_continuous_lyapunov(rates.T, np.outer(units, units) * (b @ b.T)) / np.outer(units, units)
            both = np.linalg.solve(np.eye(len(core)) + core @ Z, np.hstack([core, update]))
        except (la.LinAlgError, ValueError):
            raise Stop(Reason.STAGNATED, "a step of RADI broke down: try eksm") from None
        Y = hermitian_part(both[:, : len(core)])
        return Y, both[:, len(core) :], Y @ b

    return loop.group.decide(damp)
