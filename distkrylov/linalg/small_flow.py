"""Y' = H Y + Y H* - Y b b* Y + F for small matrices, to rounding and however stiff it is.

Over any time the equation maps Y to Q + Φ (I + Y G)⁻¹ Y Φ*. The exponential of its Hamiltonian gives that map for a
short step, and each map gives that of twice its time (Anderson). Unlike the exponential, the maps do not grow.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .tall import EPS, adjoint, hermitian_part

#: Beyond the first, a norm's square overflows. Products of entries below the second are subnormal, and slow.
HUGE, TINY = 1e150, 1e-150
#: In the shortest step Taylor's series needs 25 terms at most, unless Y is very large or near a pole.
TAYLOR_TERMS = 30


class Escape(ArithmeticError):
    """Y goes to infinity, or out of the range of numbers."""


@dataclass
class _Map:
    Q: np.ndarray
    Phi: np.ndarray
    #: None if the equation is linear.
    G: np.ndarray | None
    #: Only an indefinite F can lead to a pole, which the formula would step over.
    may_escape: bool

    def __call__(self, Y: np.ndarray) -> np.ndarray:
        return _bounded(self.Q + self.Phi @ self._damped(Y, Y) @ adjoint(self.Phi))

    def doubled(self) -> _Map:
        Q, Phi = np.hsplit(self._damped(self.Q, np.hstack([self.Q, self.Phi])), 2)
        G = None if self.G is None else _bounded(self.G + adjoint(self.Phi) @ self.G @ Phi)
        Phi = self.Phi @ Phi
        Phi[abs(Phi) < TINY] = 0
        return _Map(_bounded(self.Q + self.Phi @ Q @ adjoint(self.Phi)), Phi, G, self.may_escape)

    def _damped(self, Y: np.ndarray, block: np.ndarray) -> np.ndarray:
        if self.G is None:
            return block
        M = np.eye(len(Y)) + Y @ self.G
        try:
            if not (self.may_escape and np.linalg.eigvals(M).real.min() <= 0):
                return np.linalg.solve(M, block)
        except la.LinAlgError:
            pass
        raise Escape


class Flow:
    """Up to the time `end`. A linear equation has a b of no columns."""

    def __init__(self, H: np.ndarray, b: np.ndarray, F: np.ndarray, end: float, is_indefinite: bool) -> None:
        self.H, self.b, self.F = H, b, F
        G = b @ adjoint(b)
        load, gain = (float(la.norm(M.ravel())) for M in (F, G))
        rate = math.sqrt(la.norm(H, 1)) * math.sqrt(la.norm(H, np.inf)) + math.sqrt(load) * math.sqrt(gain)
        #: So many doublings of the shortest step reach the end.
        self.levels = math.ceil(math.log2(max(rate * end, 1.0)))
        self.step = math.ldexp(end, -self.levels)
        unit = (load / gain) ** 0.5 if load and gain else load * self.step or 1 / (gain * self.step or 1.0)
        exponential = la.expm(self.step * np.block([[-adjoint(H), unit * G], [F / unit, H]]))
        (first, upper), (lower, _) = (np.hsplit(rows, 2) for rows in np.vsplit(exponential, 2))
        inverse = np.linalg.inv(first)
        G = hermitian_part(inverse @ upper) / unit if gain else None
        self._maps = [_Map(hermitian_part(lower @ inverse) * unit, adjoint(inverse), G, is_indefinite)]

    def rate(self, Y: np.ndarray) -> np.ndarray:
        half, gain = self.H @ Y, Y @ self.b
        return half + adjoint(half) - gain @ adjoint(gain) + self.F

    def at_halvings(self, Y: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """From Y at 0: at the end, and before it at up to `count` times of which each is half the next."""
        for level in range(max(self.levels - count, 0), self.levels + 1):
            yield self._map(level)(Y) if Y.any() else self._map(level).Q

    def at(self, Y: np.ndarray, times: Sequence[float] | np.ndarray) -> Iterator[np.ndarray]:
        """From Y at 0, at these rising times. Each interval is a sum of the maps' times, and a short rest."""
        for interval in np.diff(times, prepend=0.0):
            steps, rest = divmod(interval, self.step) if interval else (0, 0.0)
            Y = self._by_series(Y, rest)
            for level in range(int(steps).bit_length()):
                Y = self._map(level)(Y) if int(steps) >> level & 1 else Y
            yield Y

    def _map(self, level: int) -> _Map:
        while len(self._maps) <= level:
            self._maps.append(self._maps[-1].doubled())
        return self._maps[level]

    def _by_series(self, Y: np.ndarray, time: float) -> np.ndarray:
        """Once the fast modes have gone, this takes a few products."""
        step = time
        while time > 0:
            if (moved := self._series(Y, step := min(step, time))) is not None:
                Y, time, step = _bounded(moved), time - step, 2 * step
            elif time - (step := step / 2) == time and np.trace(adjoint(self.b) @ Y @ self.b).real <= 0 or not step:
                raise Escape
        return Y

    def _series(self, Y: np.ndarray, step: float) -> np.ndarray | None:
        term, gains = step * self.rate(Y), [Y @ self.b]
        total = Y + term
        least, before = 4 * EPS * abs(total).max(), math.inf
        for order in range(2, TAYLOR_TERMS):
            if max(before, before := abs(term).max()) <= least < HUGE:  # every other term may vanish, as in tanh
                return total
            gains.append(term @ self.b)
            half = self.H @ term - np.hstack(gains) @ adjoint(np.hstack(gains[::-1])) / 2
            term = (half + adjoint(half)) * (step / order)
            total += term
        return None


def _bounded(Y: np.ndarray) -> np.ndarray:
    if not abs(Y).max() < HUGE:
        raise Escape
    return hermitian_part(Y)
