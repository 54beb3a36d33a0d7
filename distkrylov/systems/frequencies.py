"""Where a model must hold, and the frequencies at which its error is looked for there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg.tall import BLUR

Band = tuple[float, float]

#: No model is right at an undamped resonance, where the least change of the pole is an infinite error. The bound
#: holds from this relative distance on. With rigid modes it holds from the second share of the slowest pole on.
GAP, ABOVE_REST = 1e-3, 1e-2
#: In a band, a ratio below this counts as none: the rounding of a stiffness moves a pole by about as much.
NO_DAMPING = 1e-10
#: A pole with a higher damping ratio makes no peak that the even points could miss.
BROAD = 0.2
PER_DECADE = 25
#: Points across a peak, in its half-widths. The largest of the samples is then within the margin of the peak.
ACROSS, SAMPLING_MARGIN = np.array([-1.5, -0.8, -0.35, 0.0, 0.35, 0.8, 1.5]), 1.05


@dataclass(frozen=True, eq=False)
class Frequencies:
    low: float
    high: float
    #: Which of the system's poles are at rest, which must be kept as they are, and which grow.
    at_rest: np.ndarray
    kept: np.ndarray
    unstable: np.ndarray
    poles: np.ndarray
    #: Of a band that starts at zero, or of none.
    has_zero: bool
    is_band: bool

    @classmethod
    def of(cls, poles: np.ndarray, band: Band | None, rest_radius: float = 0.0) -> Frequencies:
        moduli = abs(poles)
        at_rest, margin = moduli <= rest_radius, (NO_DAMPING if band else BLUR) * moduli + BLUR * rest_radius
        moving = moduli[~at_rest] if not at_rest.all() else np.array([band[1] if band else 1.0])
        ringing = moduli[~at_rest & (abs(poles.imag) > abs(poles.real))]
        # Two decades beyond the poles, a response is on its asymptote.
        slowest = (ringing if at_rest.any() and len(ringing) else moving).min()
        low, high = band or (0.0, 100 * moving.max())
        has_zero, low = not low and not at_rest.any(), low or ABOVE_REST * min(slowest, high)
        # Where a pole has no damping, rounding can put it further to the right than any margin on the left would allow.
        unstable = ~at_rest & (poles.real > BLUR**0.5 * moduli)
        undamped = ~unstable & (poles.real >= -margin) & (moduli >= low * (1 - GAP)) & (moduli <= high * (1 + GAP))
        return cls(low, high, at_rest, at_rest | undamped, unstable, poles, has_zero, band is not None)

    @property
    def undamped(self) -> np.ndarray:
        """The resonances that lie in the band."""
        return np.sort(self.poles[self.kept & ~self.at_rest & (self.poles.imag > 0)].imag)

    def samples(self, across: np.ndarray = ACROSS) -> np.ndarray:
        """Enough to find the largest difference from another system, with those `around` that one's poles."""
        edges = np.outer(self.undamped, [1 - GAP, 1 + GAP]).ravel()
        points = np.concatenate([self._even(PER_DECADE), self.around(self.poles, across), edges])
        return np.unique(np.append(points[self.allows(points)], [0.0] * self.has_zero))

    def around(self, poles: np.ndarray, across: np.ndarray = ACROSS) -> np.ndarray:
        centres, widths = _peaks(poles)
        points = (centres + np.outer(across, widths)).ravel()
        return points[self.allows(points)]

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights that give the band's Gramians to about a percent: Gauss on panels that widen by fours."""
        centres, widths = _peaks(self.poles)
        neighbours = np.diff(centres, prepend=-np.inf, append=np.inf)
        edges = [self._even(PER_DECADE // 4), centres]
        for side, room in ((-1, neighbours[:-1]), (1, neighbours[1:])):
            offsets = np.outer(4.0 ** np.arange(20), np.maximum(widths, NO_DAMPING * centres))
            edges.append((centres + side * offsets)[offsets < np.minimum(room, centres) / 2])
        inside = np.concatenate(edges)
        inside = np.unique(np.append(inside[(inside >= self.low) & (inside <= self.high)], [0.0] * self.has_zero))
        (nodes, weights), halves = np.polynomial.legendre.leggauss(3), np.diff(inside)[:, None] / 2
        points, weights = (inside[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel() / np.pi
        allowed = self.allows(points) | (points < self.low)
        return points[allowed], weights[allowed]

    def _even(self, per_decade: int) -> np.ndarray:
        """In a band also Chebyshev's points, since the error of a fit swings fastest near the edges."""
        points = np.geomspace(self.low, self.high, 2 + int(per_decade * (1 + np.log10(self.high / self.low))))
        angles = np.linspace(0, np.pi, 4 * per_decade * self.is_band)
        return np.clip(
            np.append(points, self.low + (self.high - self.low) * np.sin(angles / 2) ** 2), self.low, self.high
        )

    def allows(self, points: np.ndarray) -> np.ndarray:
        near = abs(points[:, None] / self.undamped - 1) < GAP * (1 - GAP)
        return (points >= self.low) & (points <= self.high) & ~near.any(axis=1)


def _peaks(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres of the narrow ones in rising order, and their half-widths."""
    narrow = poles[abs(poles.real) < BROAD * poles.imag]
    narrow = narrow[np.argsort(narrow.imag)]
    return narrow.imag, abs(narrow.real)
