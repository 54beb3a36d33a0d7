"""The operator scale · (A + shift · E) that an inner solver inverts."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..backends import Operator


def shifted(A: Operator, E: Operator | None, shift: complex, scale: float) -> Operator:
    """Assembled if A and E are. Collective.

    A complex shift on a real back end gives the real form of twice the size, in which the real and
    imaginary part of each row follow each other. So it has the same sparsity and the same partition.
    """
    split = bool(shift.imag) and A.backend.dtype.kind != "c"
    if not A.assembled or (E is not None and shift and not E.assembled):
        return _MatrixFree(A, E, shift, scale, split)
    layout, rows = A.layout, A.rows()
    if shift:
        mass = E.rows() if E else sp.eye(layout.local_size, layout.size, layout.start, format="csr")
        rows = rows + (shift if shift.imag else shift.real) * mass
    if split:
        layout = layout.doubled()
        rows = sp.kron(rows.real, np.eye(2), "csr") + sp.kron(rows.imag, [[0.0, -1.0], [1.0, 0.0]], "csr")
    return A.backend.matrix(layout, scale * rows)


class _MatrixFree(Operator):
    def __init__(self, A: Operator, E: Operator | None, shift: complex, scale: float, split: bool) -> None:
        super().__init__(A.layout.doubled() if split else A.layout)
        self.A, self.E, self.shift, self.scale, self.split = A, E, shift, scale, split

    def _multiply(self, X: np.ndarray, out: np.ndarray) -> None:
        if not self.split:
            product, mass = self._products(X)
            out[:] = self.scale * (product + (self.shift if self.shift.imag else self.shift.real) * mass)
            return
        (a_real, e_real), (a_imag, e_imag) = (self._products(np.asfortranarray(X[i::2])) for i in range(2))
        product = self.scale * (a_real + 1j * a_imag + self.shift * (e_real + 1j * e_imag))
        out[::2], out[1::2] = product.real, product.imag

    def _products(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        product, mass = np.empty_like(X, order="F"), X
        self.A.apply(X, product)
        if self.E is not None and self.shift:
            self.E.apply(X, mass := np.empty_like(product))
        return product, mass

    def adjoint(self, name: str) -> Operator:
        raise TypeError("an inner solver needs no adjoint")
