"""What a few products and one look at the entries tell about an operator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backends import Operator
from ..errors import InputError
from ..linalg.tall import EPS, gram, probe_vector
from ..records import Stats
from ..runtime.meter import phase

#: The norm only scales truncation tolerances, so a few steps will do. They approach it from below, hence the margin.
POWER_STEPS, NORM_MARGIN = 4, 1.25
#: Rounding in an inner product of millions of rows stays below this.
SKEW_PART = 1e-12
#: The rows of a discretised PDE sum to a few times their diagonal. Far beyond that, units may be at fault.
LOPSIDED = 32.0
#: An assembled row that should sum to zero does so to the rounding of some dozens of terms.
ZERO_SUM = 32 * EPS


@dataclass(frozen=True)
class MatrixProperties:
    norm: float
    hermitian: bool
    #: The sign of a Rayleigh quotient: -1 for a stable operator.
    sign: float
    #: Whether some row is much larger than its diagonal entry. If none is, no change of units lowers the norm much.
    lopsided: bool = False
    #: Whether the constant vector is a null vector, as under Neumann conditions.
    conserves: bool = False
    #: The geometric mean of the diagonal over its arithmetic mean, in modulus: 1 if it is uniform.
    evenness: float = 1.0
    #: Whether the real part of every diagonal entry has that `sign`.
    signed_diagonal: bool = True
    #: The skew part's size over the whole's, from 0 to 1, on a random vector.
    skewness: float = 0.0


IDENTITY = MatrixProperties(1.0, True, 1.0)


def examine(operator: Operator, name: str, stats: Stats) -> MatrixProperties:
    """Estimate the norm by power iteration, and test x* A A x = (A x)* (A x) for symmetry. Collective."""
    layout = operator.layout
    with phase("setup"):
        counts = _count_rows(operator, stats)
        powers = np.empty((layout.local_size, 3), operator.backend.dtype, order="F")
        x, y, z = powers[:, :1], powers[:, 1:2], powers[:, 2:]
        x[:, 0] = probe_vector(layout.start, layout.stop, seed=0)
        norm, hermitian, sign, skewness = 0.0, True, 0.0, 0.0
        for _ in range(POWER_STEPS // 2):
            operator.apply(x, y)
            operator.apply(y, z)
            stats.norm_matvecs += 2
            total = layout.group.sum(np.append(gram([powers]), counts))
            G, (lopsided, unbalanced, imbalance, diagonal, logarithms, signs) = total[:9].reshape(3, 3), total[9:].real
            if not np.isfinite(G).all():
                raise InputError(f"a product with {name} gave NaN or infinity, or overflowed")
            xx, yy, zz = G.diagonal().real
            hermitian &= bool(abs(G[0, 2] - yy) <= SKEW_PART * yy and abs(G[0, 1].imag) <= SKEW_PART * abs(G[0, 1]))
            if not sign and yy:  # x* A A x is about ‖S x‖² - ‖K x‖² for the symmetric and skew parts S and K
                skewness = float(np.clip((1 - G[0, 2].real / yy) / 2, 0, 1)) ** 0.5
            sign = sign or float(np.sign(G[0, 1].real))
            norm = max(norm, np.sqrt(yy / xx), np.sqrt(zz / yy) if yy else 0.0)
            if not zz:
                break
            np.divide(z, np.sqrt(zz), out=x)
    conserves = not unbalanced and imbalance <= ZERO_SUM * norm * layout.size
    evenness = np.exp(logarithms / layout.size) * layout.size / diagonal if diagonal else 1.0
    return MatrixProperties(
        NORM_MARGIN * float(norm),
        hermitian,
        sign or 1.0,
        bool(lopsided),
        bool(conserves),
        float(evenness),
        signs * sign == layout.size,
        skewness,
    )


def _count_rows(operator: Operator, stats: Stats) -> list[float]:
    """This rank's lopsided rows, its rows that do not sum to zero and their sums, and sums over the diagonal."""
    layout = operator.layout
    if not operator.assembled:
        ones = np.ones((layout.local_size, 1), operator.backend.dtype, order="F")
        stats.norm_matvecs += 1
        return [0.0, 0.0, float(abs(operator.times(ones)).sum()), 0.0, 0.0, 0.0]
    rows = operator.rows()
    sums, sizes = (abs(np.asarray(M.sum(axis=1)).ravel()) for M in (rows, abs(rows)))
    signed = rows.diagonal(layout.start) if layout.local_size else sums
    diagonal, signs = abs(signed), np.sign(signed.real).sum()
    logarithms = np.log(diagonal[diagonal > 0]).sum()
    return [
        (sizes > LOPSIDED * diagonal).sum(),
        (sums > ZERO_SUM * sizes).sum(),
        0.0,
        diagonal.sum(),
        logarithms,
        signs,
    ]
