"""Hide a matrix's entries, so that a solver can only multiply with it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator


class Shell:
    """A PETSc matrix, less K B* if this rank's rows of those are given."""

    def __init__(self, mat: Any, feedback: tuple[np.ndarray, ...] = ()) -> None:
        self.mat, self.feedback = mat, feedback

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self.mat.mult(x, y)
        if self.feedback:
            self._subtract(*self.feedback, x, y)

    def multTranspose(self, _: Any, x: Any, y: Any) -> None:
        self.mat.multTranspose(x, y)
        if self.feedback:
            self._subtract(*self.feedback[::-1], x, y)

    def _subtract(self, K: np.ndarray, B: np.ndarray, x: Any, y: Any) -> None:
        y.array[:] -= K @ self.mat.comm.tompi4py().allreduce(B.T @ x.array_r)


def hidden(M: Any, comm: Any, feedback: tuple[np.ndarray, ...] = ()) -> Any:
    """M, or M - K B* for the `feedback` (K, B). With a communicator it is a PETSc shell."""
    if comm is None:
        K, B = map(aslinearoperator, feedback) if feedback else (None, None)
        return aslinearoperator(M) - K @ B.T if feedback else aslinearoperator(M)
    from petsc4py import PETSc

    start, stop = (M.shape[0] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    rows, sizes = M[start:stop], [(stop - start, M.shape[0])] * 2
    mat = PETSc.Mat().createAIJ(sizes, csr=(rows.indptr, rows.indices, rows.data), comm=comm)
    return PETSc.Mat().createPython(sizes, Shell(mat, tuple(F[start:stop] for F in feedback)), comm=comm).setUp()
