"""A complex system on a back end that computes in real numbers.

Its real form has twice the rows. The real and the imaginary part of each row follow each other, as they do in the
memory of a complex column. So no block is copied, and the ranks keep their rows.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp


def real_matrix(rows: sp.csr_matrix) -> sp.csr_matrix:
    return sp.kron(rows.real, np.eye(2), "csr") + sp.kron(rows.imag, [[0.0, -1.0], [1.0, 0.0]], "csr")


def real_view(X: np.ndarray) -> np.ndarray:
    return X.ravel("F").view(float).reshape((2 * len(X), X.shape[1]), order="F")


def complex_scratch(scratch: np.ndarray) -> np.ndarray:
    """Half as many complex columns, in the same memory."""
    columns = scratch.shape[1] // 2
    return scratch[:, : 2 * columns].ravel("F").view(complex).reshape((len(scratch), columns), order="F")
