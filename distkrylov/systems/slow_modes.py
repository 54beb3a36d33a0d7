"""Tell a very slow mode of a large system from one at rest."""

from __future__ import annotations

import numpy as np

from ..linalg.tall import BLUR, probe_block
from ..pencils.inverse import Inverse
from ..pencils.modes import INVERSE_STEPS
from ..pencils.side import Side
from ..records import Stop
from ..runtime.options import Options


def slowest_rate(side: Side) -> float | None:
    """About the least modulus of an eigenvalue. None if the rounding of A's entries could make it zero.

    Unlike the norm of A, that test does not depend on how fast the other modes are. It factors A. Collective.
    """

    def size(X: np.ndarray) -> float:
        return float(side.group.sum([abs(X).sum()])[0])

    if not side.assembled or side.pencil.brings_solver:
        return None
    x = probe = probe_block(side.layout, 1, seed=4)
    with side.backend.scope(), np.errstate(all="ignore"):
        try:
            inverse = Inverse(side, Options(inner="direct"))
            for _ in range(INVERSE_STEPS):
                x = inverse.solve(side.times_mass(x / size(x)))
            terms = side.backend.matrix(side.layout, abs(side.A.rows())).times(abs(x))
            moved = size(inverse.solve(terms * probe / abs(probe)))
        except Stop:
            return None
    return 1 / size(x) if BLUR * moved < size(x) else None
