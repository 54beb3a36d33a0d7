"""A regulator's whole equation in small matrices: its stabilising solution, and how far a given X is from that.

A X E* + E X A* + C S C* - K R K* = 0                  with K = (E X G + C n) R⁻¹, or in discrete time
A X A* - E X E* + C S C* - K (R + G* X G) K* = 0       with K = (A X G + C n) (R + G* X G)⁻¹.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from .small_riccati import Cost, continuous_form, over_weight, stabilising_solution
from .small_solvers import dense_solver
from .tall import EPS, adjoint, hermitian_part, row_norms

#: Newton's method halves a poor start's error at each step, and ends when a step changes K by less than this share.
NEWTON_STEPS, SETTLED = 40, 1e-10
#: SciPy's solver works on a larger pencil, and takes a quarter of a minute at this size.
PENCIL_ROWS = 600
#: Rounding is tried out with so many random signs. Their largest effect counts this many times.
SAMPLES, SAMPLE_MARGIN = 3, 4.0


def balancing_units(M: np.ndarray, discrete: bool = False) -> np.ndarray:
    """Powers of two d such that the rows of M / d[:, None] * d are as large as its columns.

    The diagonal counts, so that a matrix which is nearly triangular is not scaled without end.
    """
    with np.errstate(invalid="ignore"):  # SciPy casts huge units to integers, for a permutation that we do not use
        return la.matrix_balance(abs(M) + discrete * np.eye(len(M)), permute=False, separate=True)[1][0]


class Dynamics:
    """E⁻¹ A in balanced units, with its eigenvalues and a solver for its Lyapunov or Stein equation."""

    def __init__(self, A: np.ndarray, E: np.ndarray | None, discrete: bool) -> None:
        into = np.eye(len(A)) if E is None else np.linalg.inv(E)
        self._units = units = balancing_units(M := into @ A, discrete)[:, None]
        M, self._into = M / units * units.T, into / units
        self.blur = 16 * EPS * float(abs(M).sum(axis=0).max())
        if discrete:
            inverse = np.linalg.inv(M + np.eye(len(M)))
            M, self._into = inverse @ (M - np.eye(len(M))), 2**0.5 * inverse @ self._into
        self._solver = dense_solver([M])
        rates = self._solver.spectra[0]
        #: Positive for the modes that grow.
        self.growth = abs(1 + rates) / abs(1 - rates) - 1 if discrete else rates.real

    @property
    def is_stable(self) -> bool:
        return bool(self.growth.max() < -self.blur)

    def solve(self, F: np.ndarray) -> np.ndarray:
        return self._units * hermitian_part(self._solver(self._into @ F @ adjoint(self._into))) * self._units.T


@dataclass(frozen=True)
class Plant:
    A: np.ndarray
    E: np.ndarray | None
    G: np.ndarray
    C: np.ndarray
    cost: Cost

    def solution(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The stabilising X, and units of the states in which it is evenly accurate. None if none is found."""
        with np.errstate(all="ignore"):
            best, least = None, np.inf
            for guess, units in self._guesses():
                change, X = self._polished(units * guess * units.T, units)
                if X is not None and change < least:
                    best, least = (X, units), change
                if least < SETTLED**0.5:
                    break
        return best

    def gain_error(self, factor: np.ndarray, values: np.ndarray) -> tuple[Dynamics, np.ndarray]:
        """For X = factor diag(values) factor*: the closed loop, and the size of each entry's error in the caller's K.

        That is twice Newton's correction, and what rounding does to the residual and to K itself.
        """
        X, sizes = factor * values @ adjoint(factor), row_norms(factor * abs(values) ** 0.5)[:, None]
        (K, weight), cost = self._gain(X), self.cost
        closed, residual = self.A - K @ adjoint(self.G), self._residual(X, K, weight)
        loop, to_caller = Dynamics(closed, self.E, cost.discrete), over_weight(cost.unweighting.T, weight.T).T
        a, e, g = abs(self.A) @ sizes, sizes if self.E is None else abs(self.E) @ sizes, abs(self.G).T @ sizes
        terms = abs(self.C) @ abs(cost.constant) @ abs(self.C).T + abs(K) @ abs(weight) @ abs(K).T
        reach = a + abs(K) @ g if cost.discrete else e
        terms += reach @ reach.T + e @ e.T if cost.discrete else 2 * a @ e.T + 2 * abs(K) @ g @ e.T

        def change(F: np.ndarray) -> np.ndarray:
            return abs(self._gain_change(closed, loop.solve(F)) @ to_caller)

        signs = np.random.default_rng(0).choice([-1.0, 1.0], (SAMPLES, *X.shape))
        sampled = np.max([change(EPS * terms * np.triu(s) + (EPS * terms * np.triu(s, 1)).T) for s in signs], axis=0)
        formed = EPS * (reach @ g.T + abs(self.C) @ abs(cost.cross)) @ abs(to_caller)
        return loop, 2 * change(residual) + SAMPLE_MARGIN * (sampled + formed)

    def _gain(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight = self.cost.weight + self.cost.discrete * adjoint(self.G) @ X @ self.G
        return over_weight(self._gain_change(self.A, X) + self.C @ self.cost.cross, weight), weight

    def _gain_change(self, A: np.ndarray, X: np.ndarray) -> np.ndarray:
        M = A if self.cost.discrete else self.E
        return X @ self.G if M is None else M @ (X @ self.G)

    def _residual(self, X: np.ndarray, K: np.ndarray, weight: np.ndarray) -> np.ndarray:
        A, E = self.A, self.E
        XE = X if E is None else X @ adjoint(E)
        linear = A @ X @ adjoint(A) - (XE if E is None else E @ XE) if self.cost.discrete else 2 * A @ XE
        return hermitian_part(linear + self.C @ self.cost.constant @ adjoint(self.C) - K @ weight @ adjoint(K))

    def _balanced(self, with_diagonal: bool) -> tuple[Plant, np.ndarray]:
        """With E inverted, in the units that balance its Hamiltonian matrix; and those."""
        A, C = (M if self.E is None else np.linalg.solve(self.E, M) for M in (self.A, self.C))
        load = abs(C) @ (abs(self.cost.constant) + abs(self.cost.cross @ adjoint(self.cost.cross))) @ abs(C).T
        links = abs(A if with_diagonal else A - np.diag(A.diagonal()))
        both = np.log2(balancing_units(np.block([[links, load], [abs(self.G) @ abs(self.G).T, links.T]])))
        units = np.exp2(np.round((both[: len(A)] - both[len(A) :]) / 2))[:, None]
        return Plant(A / units * units.T, None, self.G * units, C / units, self.cost), units

    def _guesses(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """And their units. A's diagonal hides weak inputs, but without it a loosely coupled state's unit runs away."""
        for with_diagonal in (False, True):
            plain, units = self._balanced(with_diagonal)
            yield from ((X, units) for X in plain._by_subspaces())

    def _by_subspaces(self) -> Iterator[np.ndarray]:
        """Cheapest first. -A has the same X in discrete time, and turns an eigenvalue at -1 away from the pole."""
        cost = self.cost
        for sign in (1, -1)[: 1 + cost.discrete]:
            if form := continuous_form(sign * self.A, sign * self.G, self.C, cost):
                H, b, start, core = form
                if (X := stabilising_solution(H, b, start @ core @ adjoint(start))) is not None:
                    yield X
        if len(self.A) <= PENCIL_ROWS:
            solve = la.solve_discrete_are if cost.discrete else la.solve_continuous_are
            F = hermitian_part(self.C @ cost.constant @ adjoint(self.C))
            with suppress(la.LinAlgError, ValueError):
                yield solve(adjoint(self.A), self.G, F, cost.weight, s=self.C @ cost.cross)

    def _polished(self, X: np.ndarray, units: np.ndarray) -> tuple[float, np.ndarray | None]:
        """By Newton's method, while its loop is stable. Returns the last relative change of K, and the best X."""
        best: tuple[float, np.ndarray | None] = np.inf, None
        for step in range(NEWTON_STEPS):
            try:
                K, weight = self._gain(X)
                loop = Dynamics(closed := self.A - K @ adjoint(self.G), self.E, self.cost.discrete)
            except (la.LinAlgError, ValueError):
                break
            if not loop.is_stable:
                break
            correction = loop.solve(self._residual(X, K, weight))
            changes, sizes = row_norms(over_weight(self._gain_change(closed, correction), weight).T), row_norms(K.T)
            change = float(np.max(changes / np.maximum(sizes + changes, np.finfo(float).tiny)))
            if abs(correction / units / units.T).max() <= len(X) * EPS * abs(X / units / units.T).max():
                change = 0.0  # a K that is zero has no digits to settle
            if step > 1 and not change < best[0] and best[0] < 0.1:
                break
            X = X + correction
            best = (change, X) if change <= best[0] or change > 0.1 else best
            if change < SETTLED:
                break
        return best


def moved(T: np.ndarray, b: np.ndarray, load: float, cost: Cost) -> np.ndarray | None:
    """The Y that makes modes T with the inputs b stable. With no `load` it mirrors them, which takes least energy."""
    k, m = b.shape
    own = replace(cost, constant=load * np.eye(k), cross=np.zeros((k, m)), weight=np.eye(m))
    found = Plant(T, None, b, np.eye(k), own).solution()
    return found and found[0]
