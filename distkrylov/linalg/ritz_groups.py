"""Sort the Ritz values of a search for modes that do not decay: those that have settled, and those still open."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .tall import BLUR, EPS, adjoint

#: Rounding splits a defective eigenvalue by this share of the norm, and a Gram matrix tells no smaller residual.
SPLIT = BLUR**0.5
#: Once some modes have settled, any other that the space holds has a residual far below this share of its modulus.
CREDIBLE = 0.03


@dataclass(frozen=True)
class Groups:
    #: The orthonormal coordinates of the settled modes U, with A U ≈ E U T.
    vectors: np.ndarray
    T: np.ndarray
    values: np.ndarray
    #: In [A V, E V], the coordinates of their residuals and then of the best open ones', all as rates.
    defects: np.ndarray
    #: The best open value and its residual. Without one that may be a mode, they are None and infinite.
    value: complex | None
    residual: float
    #: Whether that value is itself on the wrong side, and not only within its residual of it.
    lasts: bool


class RitzPairs:
    def __init__(self, gram: np.ndarray, discrete: bool, speed: float) -> None:
        """`gram` has the inner products of an orthonormal V, A V and E V."""
        self.gram, self.discrete, self.speed, self.is_real = gram, discrete, speed, np.isrealobj(gram)
        values, vectors = la.eig(gram[0, :, 1], gram[0, :, 2], check_finite=False)
        self.values, vectors = values[np.isfinite(values)], vectors[:, np.isfinite(values)]
        self.growth, size = abs(self.values) - 1 if discrete else self.values.real, 2 * len(vectors)
        masses = np.sqrt(abs(np.sum(vectors.conj() * (gram[2, :, 2] @ vectors), axis=0)))
        self._defects = np.vstack([vectors, -self.values * vectors]) / masses
        squares = np.sum(self._defects.conj() * (gram[1:, :, 1:].reshape(size, size) @ self._defects), axis=0)
        self.residuals = np.sqrt(abs(squares))

    def groups(self, known: np.ndarray, most_open: int, is_hermitian: bool) -> Groups:
        """The `known` eigenvalues are wanted too. A Hermitian pencil has no Ritz value beyond its eigenvalues."""
        floor, values = SPLIT * self.speed, self.values
        is_wanted = (self.growth >= -BLUR * self.speed) | self._near(known, floor)
        # The parts of a defective eigenvalue cannot be had apart.
        is_settled = self._near(values[is_wanted & (self.residuals <= floor)], floor)
        U = self._schur_vectors(is_settled) if is_settled.any() else self.gram[0, :, 0, :0]
        masses = adjoint(U) @ self.gram[2, :, 2] @ U
        T = np.linalg.solve(masses, adjoint(U) @ self.gram[2, :, 1] @ U)
        own = np.vstack([U, -U @ T]) / abs(masses).max(initial=np.finfo(float).tiny) ** 0.5

        order = np.lexsort([np.where(is_wanted, self.residuals, -self.growth), ~is_wanted])
        order = order[~is_settled[order] & ~(self.is_real & (values[order].imag < 0))]
        chosen = order[: max(1, min(most_open, np.sum(is_wanted[order])))]
        # A mode at rest may look stable until it has converged.
        if not len(chosen) or not (
            len(known) or self.growth[chosen[0]] >= -BLUR * self.speed - self.residuals[chosen[0]]
        ):
            return Groups(U, T, np.linalg.eigvals(T), own, None, np.inf, False)
        others, best = self._defects[:, chosen], chosen[0]
        defects = np.hstack([own, others.real, others.imag] if self.is_real else [own, others])
        is_credible = is_hermitian or not len(T) or self.residuals[best] <= CREDIBLE * abs(values[best] - self.discrete)
        lasts = is_wanted[best] and is_credible
        return Groups(
            U, T, np.linalg.eigvals(T), defects, complex(values[best]), float(self.residuals[best]), bool(lasts)
        )

    def nearest(self, pole: complex, count: int) -> np.ndarray:
        """The orthonormal coordinates of about so many, which ADI with this pole would damp least."""
        rates = (self.values - 1) / (self.values + 1 + EPS) if self.discrete else self.values
        poles = np.array([pole, pole.conjugate()][: 1 + self.is_real])[:, None]
        damped = np.prod(abs(rates - poles) / (abs(rates + poles.conj()) + np.finfo(float).tiny), axis=0)
        damped[(self.growth >= -SPLIT * self.speed) & (self.residuals <= SPLIT * self.speed)] = 0
        Q = self._schur_vectors(self._near(self.values[np.argsort(damped)[:count]], 0.0))
        # What V has lost of its orthogonality would grow from one restart to the next.
        return Q @ adjoint(np.linalg.inv(np.linalg.cholesky(adjoint(Q) @ self.gram[0, :, 0] @ Q)))

    def _near(self, chosen: np.ndarray, radius: float) -> np.ndarray:
        chosen = np.append(chosen, chosen.conj()) if self.is_real else chosen
        return np.any(abs(self.values[:, None] - chosen) <= radius + 8 * EPS * abs(chosen.imag), axis=1)

    def _schur_vectors(self, chosen: np.ndarray) -> np.ndarray:
        def select(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
            """QZ's values differ from ours by rounding, so each of ours takes the nearest that is left."""
            with np.errstate(all="ignore"):
                distances = np.nan_to_num(abs(self.values[chosen, None] - alpha / beta), nan=1e300, posinf=1e300)
            taken = np.zeros(len(alpha), bool)
            for row in distances:
                taken[np.argmin(np.where(taken, np.inf, row))] = True
            return taken

        try:
            S, *_, Z = la.ordqz(
                *self.gram[0, :, 1:].transpose(1, 0, 2), sort=select, output="real" if self.is_real else "complex"
            )
        except ValueError:  # LAPACK could not separate them
            return self.gram[0, :, 0, :0]
        count = int(chosen.sum())
        return Z[:, : count + bool(0 < count < len(S) and S[count, count - 1])]
