"""One Gramian as ADI builds it: Z Z*, the factor W of its residual, and what its solves have left over."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from ..adi.residual_factor import Step
from ..linalg.tall import combine, gram, overlap, sketch
from ..pencils.side import Side
from .columns import Columns

#: A step on fewer columns than this costs hardly less, so no W is cut narrower.
NARROW = 8
#: Directions of W below this share of the largest sit a step out.
IDLE_SHARE = 0.1
#: So many combinations of a wide block's columns tell the size of a response to a fifth.
SAMPLES = 16


class AdiFactor:
    """Collective."""

    def __init__(self, side: Side, block: np.ndarray, discrete: bool) -> None:
        self.side, self.W, self.Z, self.discrete = side, block.copy(order="F"), Columns(side.layout), discrete
        #: The leading columns of W, which the next step works on.
        self.active = block.shape[1]
        #: The solves' residuals, summed with alternating signs so that they add as independent errors do. They are
        #: kept apart by the rate below which their effect is damped, in decades; 0 if it is not.
        self.defects: dict[float, np.ndarray] = {}
        #: For each column of Z: the factor that gives back its V, and the modulus of its shift.
        self.to_solves: list[float] = []
        self.rates: list[float] = []
        #: Columns from outside the iteration that the shifts should know of.
        self.hints: list[np.ndarray] = []

    def take(self, step: Step, shift: complex, parts: Sequence[np.ndarray], inexact: bool) -> list[np.ndarray]:
        """`parts` has our share of the step's N, A N and E N, and of the new W. Returns the first three for Z."""
        *parts, W = parts
        V, rate = step.solves[:, 0], 0.0
        defect = W - _mixed(parts[1], V) - _mixed(parts[2], step.update + shift * V)
        if len(V) == 2:
            defect = 2 * (defect.real + abs(shift / shift.imag) * defect.imag)
        elif step.real:
            defect = defect.real
        self.W[:, : self.active] = W
        if inexact and not shift.imag:
            # The defect reaches W twofold in the modes slower than the shift, and not in the faster ones. The slow
            # ones make the Hankel singular values, so this moves it to the others.
            self.W[:, : self.active] -= 2 * defect
            rate = 10.0 ** round(math.log10(abs(shift)))
        total = self.defects.setdefault(rate, np.zeros_like(self.W))
        total[:, : self.active] = defect - total[:, : self.active]

        root = np.linalg.cholesky(step.core(step).real)
        parts = [np.hstack([_mixed(X, weights) for weights in root.T]) for X in parts]
        self.Z.append(parts[0])
        # The response at z = (1 + s)/(1 - s) is (1 - s)/√2 times that of the equation in continuous time.
        self.to_solves += [((1 + abs(shift)) / 2**0.5 if self.discrete else 1) / root[0, 0]] * parts[0].shape[1]
        self.rates += [abs(shift)] * parts[0].shape[1]
        return parts

    def response(self, block: np.ndarray, damped_below: float = 0.0) -> float:
        """About the Hankel norm of the system with this `block` for its other port.

        V* `block` is that system's response at the shift of V, and the shifts cover the frequencies that matter.
        """
        weights = np.array(self.to_solves) * np.minimum(1, np.array(self.rates) / damped_below if damped_below else 1)
        samples = self.side.group.sum(overlap(self.Z.blocks(), sketch(block, SAMPLES))) * weights[:, None]
        return float(la.norm(samples.ravel(), check_finite=False)) if samples.size else 0.0

    def compress(self, row_weights: np.ndarray, real: bool) -> None:
        """Rotate W, which keeps W W*, so that its leading columns hold all that is large in it.

        A direction counts if it is large in the plain norm, or with the `row_weights`. The rest is not dropped: it
        stays in W, and is taken up again once the others have shrunk.
        """

        def directions(grams: np.ndarray) -> tuple[np.ndarray, int]:
            total = np.nan_to_num(sum(G / (G.trace().real or 1.0) for G in grams))
            squares, rotation = la.eigh(total.real if real else total)
            return rotation[:, ::-1], max(NARROW, int(np.sum(squares > IDLE_SHARE**2 * squares[-1])))

        if self.W.shape[1] > NARROW:
            grams = np.stack([gram([self.W]), gram([np.sqrt(row_weights)[:, None] * self.W])])
            rotation, self.active = self.side.group.reduce(grams, directions)
            combine([self.W], rotation, self.W)


def _mixed(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of the blocks of X with these weights."""
    weights = weights if np.iscomplex(weights).any() else weights.real
    first, *others = (weight * block for weight, block in zip(weights, np.hsplit(X, len(weights)), strict=True))
    return sum(others, first)
