"""Products of small matrices to about 29 digits, from six ordinary ones (the splitting of Ozaki and others)."""

from __future__ import annotations

import numpy as np

#: A matrix as its rounded value and what the rounding has left.
Twofold = tuple[np.ndarray, np.ndarray]


def exact_sum(a: np.ndarray, b: np.ndarray) -> Twofold:
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def times(X: Twofold, Y: np.ndarray) -> Twofold:
    # The products of two slices this short add up without rounding, also complex ones.
    bits = (52 - len(Y).bit_length()) // 2
    (X1, X2, X3), (Y1, Y2, Y3) = _slices(X[0], 1, bits), _slices(Y, 0, bits)
    total, rest = X1 @ Y1, X1 @ Y3 + X2 @ (Y2 + Y3) + (X3 + X[1]) @ Y
    for term in (X1 @ Y2, X2 @ Y1):
        total, lost = exact_sum(total, term)
        rest = rest + lost
    return exact_sum(total, rest)


def between(left: np.ndarray, X: Twofold, right: np.ndarray) -> Twofold:
    """left X right."""
    return transposed(times(transposed(times(X, right)), left.T))


def transposed(X: Twofold) -> Twofold:
    return X[0].T, X[1].T


def _slices(X: np.ndarray, axis: int, bits: int) -> list[np.ndarray]:
    """The leading `bits` of each row or column, the next, and the rest."""
    unit, slices = np.ldexp(1.0, np.frexp(abs(X).max(axis, keepdims=True, initial=1e-200))[1]), []
    for _ in range(2):
        unit = unit / 2**bits
        slices.append(np.round(X / unit) * unit)
        X = X - slices[-1]
    return [*slices, X]
