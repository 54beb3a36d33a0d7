"""Orthonormal factors for a low-rank matrix whose rows differ by many orders of magnitude."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from ..backends import Layout
from ..backends.group import Group
from .compress import LowRank
from .running_sum import ORTHONORMAL
from .symmetry import Form, graded_eigh, sandwich
from .tall import EPS, adjoint, combine, hermitian_part
from .tsqr import tsqr

#: A pass separates about fifteen orders of magnitude, and double precision has six hundred.
MAX_PASSES = 40
#: Jacobi's method converges quadratically within a few sweeps, and takes seconds at this size.
MAX_SWEEPS, JACOBI_ROWS = 30, 300


def graded_form(layouts: Sequence[Layout], form: Form, factors: Sequence[np.ndarray], values: np.ndarray) -> LowRank:
    """factors diag(values) factors*, with each row as accurate as it came in. Nothing is truncated. Collective."""
    group = layouts[0].group
    blocks = [layout.block(F * np.sqrt(abs(values))) for layout, F in zip(layouts, factors, strict=True)]
    if not len(values):
        return LowRank(blocks, np.zeros((0, 0)))
    triangles = [_orthonormalize(group, block.array) for block in blocks]
    vectors, kept = group.decide(lambda: _decompose(sandwich(triangles, np.diag(np.sign(values))), form))
    for block, rotation in zip(blocks, vectors, strict=True):
        combine([block.array], rotation, block.array[:, : len(kept)])
    return LowRank(blocks, np.diag(kept))


def _orthonormalize(group: Group, G: np.ndarray) -> np.ndarray:
    """Overwrite G = Q T with Q, and return T.

    With pivoting, a pass subtracts from each column at most one times the larger ones. So no row gets errors
    beyond its own size, which an orthogonal transformation from the left could not promise.
    """
    T = np.eye(G.shape[1], dtype=G.dtype)
    for _ in range(MAX_PASSES):
        R = tsqr(group, [G])
        norms, unit, order = group.decide(lambda R=R: _plan_pass(R))  # type: ignore[misc]
        if unit is None:
            break
        combine([G], la.solve_triangular(unit, np.eye(len(unit)))[np.argsort(order)], G)
        T = unit @ T[order]
    G /= np.where(norms > 0, norms, 1.0)
    return norms[:, None] * T


def _plan_pass(R: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    norms = np.array([la.norm(column) for column in R.T])  # BLAS's norm does not underflow
    cosines = R / np.where(norms > 0, norms, 1.0)
    if abs(np.triu(cosines.conj().T @ cosines, 1)).max() < ORTHONORMAL / 10:
        return norms, None, norms
    pivoted, order = la.qr(R, mode="r", pivoting=True)
    diagonal = pivoted.diagonal()
    unit = pivoted / np.where(diagonal == 0, 1.0, diagonal)[:, None]
    np.fill_diagonal(unit, 1.0)
    return norms, unit, order


def _decompose(M: np.ndarray, form: Form) -> tuple[list[np.ndarray], np.ndarray]:
    if form.hermitian:
        values, W = _jacobi(hermitian_part(M))
        return [W], values
    # After a pivoted QR of the sorted rows, only the rows of R are graded, so R R* loses nothing (Drmač and Veselić).
    rows = np.argsort(-abs(M).max(axis=1), kind="stable")
    Q, R, columns = la.qr(M[rows], pivoting=True)
    squares, U = _jacobi(R @ adjoint(R))
    U, values = U[:, squares > 0], np.sqrt(squares[squares > 0])
    return [(Q @ U)[np.argsort(rows)], (adjoint(R) @ U / values)[np.argsort(columns)]], values


def _jacobi(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues in order of falling modulus, and eigenvectors, each entry accurate for its own size.

    SciPy has no Hermitian Jacobi method, and QR iteration left errors of 1e-4 in a filter of order 8.
    """
    size = len(M)
    if size > JACOBI_ROWS:
        values, W = graded_eigh(M)
    else:
        stacked = np.vstack([M, np.eye(size)])
        seats = np.arange(size + size % 2)  # a round-robin tournament, so that each round's rotations are disjoint
        for _ in range(MAX_SWEEPS):
            rotated = False
            for _ in seats[1:]:
                p, q = seats[: len(seats) // 2], seats[: len(seats) // 2 - 1 : -1]
                playing = np.maximum(p, q) < size
                rotated |= _rotate(stacked, p[playing], q[playing])
                seats[1:] = np.roll(seats[1:], 1)
            if not rotated:
                break
        values, W = stacked.diagonal().real, stacked[size:]
    order = np.argsort(-abs(values), kind="stable")
    return values[order], W[:, order]


def _rotate(stacked: np.ndarray, p: np.ndarray, q: np.ndarray) -> bool:
    """Annihilate the entries (p, q) of the upper half, and accumulate the rotations in the lower."""
    roots = np.sqrt(abs(stacked.diagonal()))
    needed = abs(stacked[p, q]) > EPS * roots[p] * roots[q]
    p, q = p[needed], q[needed]
    off, half_gap = stacked[p, q], (stacked[q, q] - stacked[p, p]).real / 2
    tangent = off / (half_gap + np.copysign(np.hypot(half_gap, abs(off)), half_gap))
    c = 1 / np.hypot(1, abs(tangent))
    s = c * tangent
    left, right = stacked[:, p], stacked[:, q]
    stacked[:, p], stacked[:, q] = c * left - s.conj() * right, s * left + c * right
    upper, lower, c, s = stacked[p], stacked[q], c[:, None], s[:, None]
    stacked[p], stacked[q] = c * upper - s * lower, s.conj() * upper + c * lower
    stacked[p, q] = stacked[q, p] = 0
    return bool(len(p))
