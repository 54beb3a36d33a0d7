"""SuperLU's complete and incomplete factorisations."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ...kernels.team import current
from ...records import Reason, SingularMatrix, Stop
from ..backend import Backend
from ..operator import Operator
from ..solver import Solver

#: SuperLU solves for a column fastest in panels of about this width.
PANEL = 32


class Function(Solver):
    """`function` takes a block, and "N" for a solve or "H" for the adjoint's, as SuperLU's does."""

    def __init__(self, backend: Backend, function: Callable[[np.ndarray, str], np.ndarray], trans: str = "N") -> None:
        super().__init__(backend)
        self._function, self._trans = function, trans

    def adjoint(self) -> Solver:
        return Function(self.backend, self._function, "H" if self._trans == "N" else "N")

    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        out[:] = self._function(B, self._trans)

    def release(self) -> None:
        del self._function


def superlu(A: Operator) -> Solver:
    """SuperLU on an operator whose rows are all on this rank."""
    return superlu_of(A.backend, A.rows().astype(A.backend.dtype))


def superlu_of(backend: Backend, rows: sp.csr_matrix) -> Solver:
    from scipy.sparse.linalg import splu  # slow to import, and the polynomial methods never need it

    if 2 * rows.nnz > rows.shape[0] ** 2:  # so an array takes little more memory, and a sixth of the time
        return Function(backend, _dense_lu(rows.toarray(order="F")))
    matrix = rows.tocsc()
    diagonal = abs(matrix.diagonal())
    # An ordering of A + Aᵀ halves the fill of PDE matrices, but only if the pivots stay on the diagonal.
    strong_diagonal = np.all(diagonal >= 0.1 * abs(matrix).max(axis=0).toarray().ravel())
    symmetric_mode: dict[str, Any] = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0.01,
        "options": {"SymmetricMode": True},
    }
    try:
        # Relaxed supernodes pad the factors with zeros: without them, 2-D meshes factored two to three times as fast.
        factors = splu(matrix, relax=1, panel_size=4, **(symmetric_mode if strong_diagonal else {}))
        return Function(backend, partial(_by_panels, factors.solve))
    except RuntimeError as error:
        if "singular" in str(error):
            raise SingularMatrix(Reason.INNER_SOLVE, "the LU factorisation found a singular matrix") from None
        cause = "ran out of memory" if "alloc" in str(error).lower() else "failed"
        raise Stop(Reason.INNER_SOLVE, f"the LU factorisation {cause} ({error})") from None
    except MemoryError:
        raise Stop(Reason.INNER_SOLVE, "the LU factorisation ran out of memory") from None


def _dense_lu(matrix: np.ndarray) -> Callable[[np.ndarray, str], np.ndarray]:
    factors, pivots, zero_pivot = la.get_lapack_funcs("getrf", (matrix,))(matrix, overwrite_a=True)
    if zero_pivot:
        raise SingularMatrix(Reason.INNER_SOLVE, "the LU factorisation found a singular matrix")
    return lambda B, trans: la.lu_solve((factors, pivots), B, "NTH".index(trans), check_finite=False)


def _by_panels(solve: Callable[[np.ndarray, str], np.ndarray], B: np.ndarray, trans: str) -> np.ndarray:
    """The threads share the panels of a wide block."""
    if B.shape[1] <= PANEL or not (team := current()):
        return solve(B, trans)
    panels = np.array_split(B, -(-B.shape[1] // PANEL), axis=1)
    count = team.count(B.size, len(panels))

    def work(thread: int) -> None:
        panels[thread::count] = [solve(panel, trans) for panel in panels[thread::count]]

    team.each(count, work)
    return np.hstack(panels)


def incomplete_lu(matrix: sp.csr_matrix, definite: bool) -> Callable[[np.ndarray, str], np.ndarray]:
    from scipy.sparse.linalg import spilu

    try:
        factors = spilu(matrix.tocsc(), drop_tol=1e-2, permc_spec="NATURAL", diag_pivot_thresh=0.0)
    except RuntimeError as error:
        raise Stop(Reason.INNER_SOLVE, f"the incomplete factorisation failed ({error})") from None
    if definite:  # SuperLU drops entries unsymmetrically, and CG needs a Hermitian preconditioner
        return lambda B, _: (factors.solve(B) + factors.solve(B, "H")) / 2
    return factors.solve
