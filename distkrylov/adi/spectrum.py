"""Ritz values of one side, and the size of the residual along each."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from ..linalg.small_riccati import stabilising_solution
from ..linalg.tall import BLUR, adjoint, gram, overlap, probe_block, whitening
from ..pencils.closed_loop import HALF
from ..pencils.side import Side
from ..runtime.meter import phase
from .recycling import Recycler

#: The latest columns that real shifts are taken from, and the most that any others are.
RITZ_COLUMNS, MOST_RECENT = 24, 96
#: So many random combinations of its rows tell the size of a Ritz pair's residual to a third.
PROBES = 4
#: A weak feedback only mirrors an unstable eigenvalue, and at that very shift the open loop has no inverse.
OFF_MIRROR = 1e-3


@dataclass
class Spectrum:
    """Ritz values of one side, and the squared size of the residual along each."""

    values: np.ndarray
    weights: np.ndarray
    #: The half-plane of the eigenvalues: -1 unless everything says that the operator is anti-stable.
    sign: float

    def mirrored(self) -> Spectrum:
        """Projecting a stable matrix can give unstable values."""
        return replace(self, values=self.sign * abs(self.values.real) + 1j * self.values.imag)

    def after(self, zeros: np.ndarray, poles: np.ndarray, repeats: int, pairs: bool) -> np.ndarray:
        """The weights after ADI steps with each zero and pole. The first axis runs over the values."""
        shape = (-1, *[1] * zeros.ndim)
        values = self.values.reshape(shape)

        def factor(zeros: np.ndarray, poles: np.ndarray) -> np.ndarray:
            return abs((values - zeros) / (values + poles.conj()))

        with np.errstate(all="ignore"):
            squares = factor(zeros, poles) * (factor(zeros.conj(), poles.conj()) if pairs else factor(zeros, poles))
            weights = (self.weights / self.weights.sum()).reshape(shape) * squares**repeats
        return np.nan_to_num(weights, nan=1e100, posinf=1e100) + 1e-32


def ritz_spectrum(side: Side, recent: list[np.ndarray], residual: np.ndarray, sizes: np.ndarray) -> Spectrum:
    """Project (A, E) on the latest columns of the solution and the residual. Collective."""
    blocks, width = [*recent, residual], max(residual.shape[1], sum(X.shape[1] for X in recent) // 8)

    with phase("shifts"):
        identity, A, E = gram(blocks), [], []
        tests = [*blocks, residual[:, :0] if side.hermitian else probe_block(side.layout, PROBES, seed=19)]
        for panel in (X[:, j : j + width] for X in blocks for j in range(0, X.shape[1], width)):
            side.multiply(panel, product := np.empty_like(panel, order="F"))  # by panels, to stay in the budget
            A.append(overlap(tests, product))
            E.append(overlap(tests if side.E else tests[-1:], side.times_mass(panel)))
        masses = np.hstack(E) if side.E else np.vstack([identity, np.hstack(E)])
        products = np.stack([np.pad(identity, ((0, tests[-1].shape[1]), (0, 0))), np.hstack(A), masses])
        ports = _ports(side, tests)
        return side.group.reduce(products, lambda total: _decompose(side, total, sizes, ports))


def recycled_spectrum(recycler: Recycler, columns: Sequence[np.ndarray], sizes: np.ndarray) -> Spectrum:
    """The same on the recycler's columns and these, the last of which are the residual. Collective."""
    side, products = recycler.side, recycler.products
    if products.shape[1] != recycler.count + sum(X.shape[1] for X in columns):
        products = recycler.with_columns(np.hstack(columns))
    with phase("shifts"):
        ports = _ports(side, [*recycler.blocks, *columns])
        return side.group.decide(lambda: _decompose(side, products, sizes, ports))


def _ports(side: Side, blocks: list[np.ndarray]) -> np.ndarray | None:
    """The blocks' inner products with K and with G, if the side has a feedback."""
    if not side.loop:
        return None
    both = np.asfortranarray(np.hstack([side.loop.K, side.loop.G]))
    return side.group.sum(overlap(blocks, both))


def _final_loop(A: np.ndarray, E: np.ndarray, residual: np.ndarray, ports: np.ndarray, is_held: bool) -> np.ndarray:
    """The projected closed loop once the residual is gone. Its eigenvalues are the Hamiltonian's stable ones."""
    K, G = np.hsplit(ports, 2)
    A = A - K @ adjoint(G)
    if is_held:
        return A
    H, start = np.hsplit(np.linalg.lstsq(E, np.hstack([A, residual]), rcond=None)[0], [len(A)])
    Y = stabilising_solution(H, G, start @ adjoint(start))
    return A if Y is None else A - E @ Y @ G @ adjoint(G)


def _decompose(side: Side, products: np.ndarray, sizes: np.ndarray, ports: np.ndarray | None) -> Spectrum:
    """Any rows of the `products` below their square, and those of the `ports`, are the probes'."""
    size = products.shape[2]
    (G, A, E), sketches = products[:, :size], products[1:, size:]
    if ports is not None:
        ports, probed = np.vsplit(ports, [size])
        shares = np.array([HALF, HALF] if side.is_cayley else [1, 0])[:, None, None]
        sketches = sketches - shares * (np.hsplit(probed, 2)[0] @ adjoint(np.hsplit(ports, 2)[1]))
    Q = whitening(G)
    A, E, residual = adjoint(Q) @ A @ Q, adjoint(Q) @ E @ Q, adjoint(Q) @ G[:, -len(sizes) :] * sizes
    if ports is not None and side.is_cayley:
        K, inputs = np.hsplit(adjoint(Q) @ ports, 2)
        A, E = (M - HALF * K @ adjoint(inputs) for M in (A, E))
    elif side.loop and ports is not None:
        A = _final_loop(A, E, residual, adjoint(Q) @ ports, side.loop.is_held)
    values, vectors = _eigenpairs(side, A, E)
    modes = E @ vectors
    modes /= np.maximum(np.linalg.norm(modes, axis=0), np.finfo(float).tiny)
    weights = np.linalg.norm(np.linalg.lstsq(modes, residual, rcond=1e-10)[0], axis=1) ** 2
    if sketches.size:
        values = _widened(values, *(sketches @ (Q @ vectors)))
    usable = np.isfinite(values) & (values != 0)
    values, weights = values[usable], weights[usable]
    if side.hermitian and np.all(abs(values.imag) < 1e-4 * abs(values)):
        values = values.real + 0j
    sign = 1.0 if np.all(values.real > 0) and side.of_A.sign * side.of_E.sign > 0 else -1.0
    if side.loop:
        sign, values = -1.0, values + OFF_MIRROR * values.real
    if not weights.any():  # nothing is known yet, so any shift of the right size will do
        return Spectrum(np.array([sign * side.speed], complex), np.ones(1), sign)
    return Spectrum(values, weights, sign)


def _widened(values: np.ndarray, images: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """A Ritz value stands for anything within its residual, and a shift closer to the axis would miss most of it."""
    with np.errstate(all="ignore"):
        residuals = np.linalg.norm(images - values * masses, axis=0) / np.linalg.norm(masses, axis=0)
        return (
            np.copysign(np.fmax(abs(values.real), np.minimum(residuals, abs(values))), values.real) + 1j * values.imag
        )


def _eigenpairs(side: Side, A: np.ndarray, E: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if side.hermitian and not side.loop:
        with suppress(la.LinAlgError):  # several times as fast, but only for a definite E
            return la.eigh(A, E)
    return la.eig(A, E) if side.E else la.eig(A)


def importance(spectrum: Spectrum) -> np.ndarray:
    """A mode's part in the residual, and its part in the solution that is left, which is larger if it decays slowly."""
    slow = spectrum.weights / np.maximum(abs(spectrum.values.real), BLUR * abs(spectrum.values))
    return spectrum.weights / spectrum.weights.sum() + slow / slow.sum()


def by_importance(spectrum: Spectrum) -> Spectrum:
    """For a feedback, which is in the slow modes."""
    return replace(spectrum, weights=importance(spectrum)) if len(spectrum.values) > 1 else spectrum


def kept_from_zero(spectra: list[Spectrum]) -> list[Spectrum]:
    """For a singular equation. One side's null vector may be driven, but its shift would wreck the other's solve."""
    least = 0.01 * max(abs(spectrum.values).min() for spectrum in spectra)
    return [replace(s, values=np.where(abs(s.values) < least, s.sign * least, s.values)) for s in spectra]
