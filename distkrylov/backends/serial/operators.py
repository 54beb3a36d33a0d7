"""NumPy's and SciPy's matrices as operators."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ..layout import Layout, sparse_rows
from ..operator import Operator


class Matrix(Operator):
    def __init__(self, layout: Layout, matrix: Any) -> None:
        super().__init__(layout)
        if sp.issparse(matrix):
            # The arrays of Z.real are strided. Compiled code refuses those, misreads them, or copies them each time.
            matrix = M = sp.csr_matrix(matrix)
            M.data, M.indices, M.indptr = (np.require(X, None, ["C", "A"]) for X in (M.data, M.indices, M.indptr))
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
        return Matrix(self.layout, self._matrix.conj().T)

    def scaled(self, rows: np.ndarray, columns: np.ndarray) -> Operator:
        matrix = sp.diags(rows) @ self._matrix @ sp.diags(columns)
        return Matrix(self.layout, matrix.tocsr().sorted_indices() if sp.issparse(matrix) else matrix)

    def rows(self) -> sp.csr_matrix:
        return sp.csr_matrix(self._matrix) if self.is_sparse else sparse_rows(self._matrix)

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
