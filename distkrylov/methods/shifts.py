"""ADI shifts, chosen among Ritz values to shrink the projected residual most."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from ..equation import Side
from ..linalg.tall import adjoint, hermitian_part, inner
from ..meter import phase

#: Shifts closer to the real axis than this are made real: a pair would lose accuracy and gain nothing.
NEARLY_REAL = 0.05


@dataclass
class Spectrum:
    """Ritz values of one side, and the squared size of the residual along each."""

    values: np.ndarray
    weights: np.ndarray

    @property
    def sign(self) -> float:
        """The side of the imaginary axis on which most values lie."""
        return 1.0 if np.sum(np.sign(self.values.real)) > 0 else -1.0

    def mirrored(self, sign: float) -> Spectrum:
        """Projecting a stable matrix can give unstable values."""
        return Spectrum(sign * abs(self.values.real) + 1j * self.values.imag, self.weights)

    def damping(self, zeros: np.ndarray, poles: np.ndarray, repeats: int, pairs: bool) -> np.ndarray:
        """The logarithm of the residual's norm after ADI steps with each zero and pole, for each solve."""
        values = self.values.reshape(-1, *[1] * zeros.ndim)
        with np.errstate(all="ignore"):
            factors = abs((values - zeros) / (values + poles.conj()))
            if pairs:
                factors *= abs((values - zeros.conj()) / (values + poles))
            else:
                factors **= 2
            left = np.tensordot(self.weights / self.weights.sum(), factors**repeats, 1)
            return np.nan_to_num(np.log(left + 1e-32), nan=np.inf)


def ritz_spectrum(side: Side, recent: np.ndarray, residual: np.ndarray, sizes: np.ndarray) -> Spectrum:
    """Project (A, E) on the latest columns of the solution and the residual. Collective."""
    basis = np.asfortranarray(np.hstack([recent, residual]))
    product = np.empty_like(basis)
    side.multiply(basis, product)
    with phase("shifts"):
        products = np.stack([inner(basis, Y) for Y in (basis, product, side.times_mass(basis))])
        return side.group.reduce(products, lambda total: _decompose(side, total, sizes))


def _decompose(side: Side, products: np.ndarray, sizes: np.ndarray) -> Spectrum:
    gram, A, E = products
    norms = np.sqrt(gram.diagonal().real)
    norms[norms == 0] = 1
    squares, directions = np.linalg.eigh(hermitian_part(gram / norms / norms[:, None]))
    independent = squares > 1e-11 * squares[-1]
    Q = directions[:, independent] / np.sqrt(squares[independent]) / norms[:, None]
    A, E, residual = adjoint(Q) @ A @ Q, adjoint(Q) @ E @ Q, adjoint(Q) @ gram[:, -len(sizes) :] * sizes
    values, vectors = la.eig(A, E) if side.E else la.eig(A)
    if side.traits.hermitian and side.mass_traits.hermitian and abs(values.imag).max() < 1e-4 * abs(values).max():
        values = values.real + 0j
    vectors = E @ vectors
    vectors /= np.maximum(np.linalg.norm(vectors, axis=0), np.finfo(float).tiny)
    weights = np.linalg.norm(np.linalg.lstsq(vectors, residual, rcond=1e-10)[0], axis=1) ** 2
    usable = np.isfinite(values) & (values != 0)
    if not weights[usable].any():  # nothing is known yet, so any shift of the right size will do
        return Spectrum(np.array([side.traits.sign * side.traits.norm / side.mass_traits.norm + 0j]), np.ones(1))
    return Spectrum(values[usable], weights[usable])


def best_zeros(spectra: list[Spectrum], real: bool, repeats: int) -> list[complex]:
    """A Ritz value of each side. The step damps the residual near it, and solves with the other's."""
    if spectra[0].sign == spectra[-1].sign:
        spectra = [spectrum.mirrored(spectrum.sign) for spectrum in spectra]
    candidates = [_candidates(spectrum, real) for spectrum in spectra]
    if len(spectra) == 1:
        zeros = candidates[0]
        return [complex(zeros[np.argmin(spectra[0].damping(zeros, zeros, repeats, real))])]
    left, right = np.meshgrid(*candidates, indexing="ij")
    scores = spectra[0].damping(left, right, repeats, real) + spectra[1].damping(right, left, repeats, real)
    best = np.argmin(scores)
    return [complex(left.flat[best]), complex(right.flat[best])]


def _candidates(spectrum: Spectrum, real: bool) -> np.ndarray:
    values = spectrum.values
    values = np.where(abs(values.imag) <= NEARLY_REAL * abs(values.real), values.real, values)
    # A shift on the imaginary axis would change nothing.
    values = np.where(abs(values.real) < 1e-10 * abs(values), spectrum.sign * abs(values), values)
    return np.unique(np.where(real & (values.imag < 0), values.conj(), values))
