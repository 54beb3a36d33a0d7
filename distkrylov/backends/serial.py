"""The embedded back end: one process, on NumPy and SciPy."""

from __future__ import annotations

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..records import Reason, SingularMatrix, Stop
from .base import Backend, Block, Layout, Level, Operator, Solver
from .group import Group


class SerialBackend(Backend):
    name = "serial"

    def __init__(self) -> None:
        super().__init__(Group())
        self.dtype = np.dtype(float)
        if find_spec("pyamg") is None:
            self.multigrid_obstacle = "multigrid needs PyAMG on the embedded back end: install the extra [amg]"

    def admit(self, name: str, dtype: np.dtype) -> None:
        if dtype.kind == "c":
            self.dtype = np.dtype(complex)

    def allocate(self, layout: Layout, columns: int) -> Block:
        block = Block(self)
        block.array = np.zeros((layout.size, columns), self.dtype, order="F")
        return block

    def matrix(self, layout: Layout, rows: Any) -> Operator:
        return Matrix(layout, rows)

    def factor(self, A: Operator, definite: bool, entries: float = 0.0) -> Solver:
        return superlu(A)

    def levels(self, A: Operator, E: Operator | None, guide: Operator | None, sign: float) -> list[Level]:
        from .serial_levels import levels

        return levels(A, E, guide, sign)

    def preconditioner(self, A: Operator, kind: str, definite: bool) -> Solver:
        if kind == "jacobi":
            diagonal = A.rows().diagonal()
            weights = 1 / np.where(diagonal == 0, 1, diagonal)[:, None]
            return Function(self, lambda B, trans: (weights if trans == "N" else weights.conj()) * B)
        if kind in ("ilu", "icc"):
            return Function(self, _incomplete_lu(A.rows().astype(self.dtype), definite))
        raise InputError(f"pc={kind!r} needs PETSc; the embedded back end has none, jacobi, ilu, icc and multigrid")

    def ksp(self, A: Operator, kind: str | None, definite: bool, tol: float, count: Callable) -> Solver:
        raise InputError("inner='ksp' needs PETSc; the embedded back end has 'direct' and 'iterative'")


class Matrix(Operator):
    def __init__(self, layout: Layout, matrix: Any) -> None:
        super().__init__(layout)
        self._matrix, self.is_sparse = matrix, sp.issparse(matrix)
        self.entries = matrix.nnz if sp.issparse(matrix) else matrix.size

    def _multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        if sp.issparse(self._matrix) and X.shape[1] < 4:
            # SciPy's block product wants row-major blocks; the copies pay only from four columns.
            for j in range(X.shape[1]):
                out[:, j] = self._matrix @ X[:, j]
        else:
            for j in range(0, X.shape[1], 16):
                out[:, j : j + 16] = self._matrix @ X[:, j : j + 16]

    def adjoint(self, name: str) -> Operator:
        adjoint = self._matrix.conj().T
        return Matrix(self.layout, adjoint.tocsr() if sp.issparse(adjoint) else adjoint)

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> Operator:
        matrix = sp.diags(rows) @ self._matrix @ sp.diags(columns)
        return Matrix(self.layout, matrix.tocsr().sorted_indices() if sp.issparse(matrix) else matrix)

    def rows(self) -> sp.csr_matrix:
        return sp.csr_matrix(self._matrix)

    def release(self) -> None:
        del self._matrix


class MatrixFree(Operator):
    """A SciPy `LinearOperator`."""

    def __init__(self, layout: Layout, operator: Any, name: str) -> None:
        super().__init__(layout)
        self._operator, self._name = operator, name

    def _multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        if X.dtype.kind == "c" and self._operator.dtype.kind != "c":
            # A real operator may cast its argument, so it never sees a complex one.
            out[:] = self._product(X.real) + 1j * self._product(X.imag)
            return
        product = self._product(X)
        if out.dtype.kind != "c" and np.iscomplexobj(product):
            raise InputError(f"{self._name} returned complex values, but its dtype is real: declare it complex")
        out[:] = product

    def _product(self, X: np.ndarray) -> np.ndarray:
        X = X.copy(order="F")  # the user's function may overwrite or keep its argument
        if getattr(self._operator, "_CustomLinearOperator__matmat_impl", True) is None:
            # SciPy would pass n×1 columns, which many a matvec broadcasts to n×n.
            return np.column_stack([self._operator.matvec(column) for column in X.T])
        return np.asarray(self._operator.matmat(X))

    def adjoint(self, name: str) -> Operator:
        try:
            self._operator.rmatvec(np.zeros(self.layout.size, self._operator.dtype))
        except NotImplementedError:
            raise InputError(f"the solve needs products with {name}*: give the operator an rmatvec") from None
        return MatrixFree(self.layout, self._operator.H, name)


class Function(Solver):
    """`function` takes a block, and "N" for a solve or "H" for the adjoint's, as SuperLU's does."""

    def __init__(self, backend: Backend, function: Callable[[np.ndarray, str], np.ndarray], trans: str = "N") -> None:
        super().__init__(backend)
        self._function, self._trans = function, trans

    def adjoint(self) -> Solver:
        return Function(self.backend, self._function, "H")

    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
        out[:] = self._function(B, self._trans)

    def release(self) -> None:
        del self._function


def superlu(A: Operator) -> Solver:
    """SuperLU on an operator whose rows are all on this rank."""
    from scipy.sparse.linalg import splu  # slow to import, and the polynomial methods never need it

    matrix = A.rows().astype(A.backend.dtype).tocsc()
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
        return Function(A.backend, factors.solve)
    except RuntimeError as error:
        if "singular" in str(error):
            raise SingularMatrix(Reason.INNER_SOLVE, "the LU factorisation found a singular matrix") from None
        cause = "ran out of memory" if "alloc" in str(error).lower() else "failed"
        raise Stop(Reason.INNER_SOLVE, f"the LU factorisation {cause} ({error})") from None
    except MemoryError:
        raise Stop(Reason.INNER_SOLVE, "the LU factorisation ran out of memory") from None


def _incomplete_lu(matrix: sp.csr_matrix, definite: bool) -> Callable[[np.ndarray, str], np.ndarray]:
    from scipy.sparse.linalg import spilu

    try:
        factors = spilu(matrix.tocsc(), drop_tol=1e-2, permc_spec="NATURAL", diag_pivot_thresh=0.0)
    except RuntimeError as error:
        raise Stop(Reason.INNER_SOLVE, f"the incomplete factorisation failed ({error})") from None
    if definite:  # SuperLU drops entries unsymmetrically, and CG needs a Hermitian preconditioner
        return lambda B, _: (factors.solve(B) + factors.solve(B, "H")) / 2
    return factors.solve
