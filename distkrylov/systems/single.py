"""One Gramian's factor, for a caller who will pair it with another that we do not see."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from ..equations.base import Equation
from ..errors import InputError
from ..linalg.compress import factored_norm
from ..linalg.symmetry import Form
from ..linalg.tall import EPS
from ..records import REQUESTS, Stop
from ..runtime.options import Options
from ..state.clock import Clock
from ..state.journal import Journal
from .doubling import Doubling
from .factored_adi import FactoredAdi
from .pencil import Pencil
from .settling import dense_fits, opened_pencil


def accurate_factor(equation: Equation, options: Options) -> np.ndarray | None:
    """This rank's rows of Z, with Z itself right to `tol` and a true residual within `tol`. Collective.

    None if the options or the equation leave it to the ordinary solvers, which also know best why one fails.
    """
    if options.method not in ("auto", "adi") or options.checkpoint or options.compress_tol is not None:
        return None
    with opened_pencil([equation], options, [Journal()], Clock(options.max_time)) as pencil:
        try:
            Z = np.asfortranarray(pencil.scaling.columns[:, None] * np.hstack(_blocks(pencil)))
        except (Stop, InputError) as failure:
            if isinstance(failure, Stop) and failure.reason in REQUESTS:
                raise
            return None
        (A,), (E,), (block,), form = equation.operators, equation.masses, equation.factors, Form(True, options.norm)
        core = la.block_diag(equation.residual_core([Z])(np.ones(Z.shape[1])), equation.core)
        residual = factored_norm(pencil.group, form, [[A.times(Z), E.times(Z) if E else Z, block]], core)
        return Z if residual <= options.tol * factored_norm(pencil.group, form, [[block]], equation.core) else None


def _blocks(pencil: Pencil) -> list[np.ndarray]:
    if dense_fits(pencil, first=True):
        doubling = Doubling(pencil)
        doubling.improve(np.inf)
        return doubling.factors[0]
    adi = FactoredAdi(pencil, pencil.options.tol)
    while adi.residuals[0] > max(pencil.options.tol, EPS) ** 2:
        adi.step()
    return adi.halves[0].Z.blocks() or [pencil.blocks[0][:, :0]]
