"""Decide whether a projection is good enough for the request, and where it should improve. This runs on rank 0."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..linalg.tall import BLUR
from ..systems.dense_truncation import Request
from ..systems.gramian_problem import NotStable
from ..systems.kept_modes import MOST_KEPT
from ..systems.truncation import BOUND_SHARE
from .comparison import Comparison
from .projected import Projected
from .second_order import second_order_cut

#: A look at a projection costs the cube of its size, and half a second for this one.
FEW_VECTORS = 200
UNDAMPED = (
    "the structure has {} undamped modes, so its response has no bound: give it a damping matrix, rayleigh or "
    "damping_ratio, or ask for a band"
)


@dataclass(frozen=True)
class Verdict:
    """What all ranks learn of a look at the projection."""

    #: Its error in the response, and that over the largest gain.
    error: float
    relative: float
    #: Where the next steps should go.
    frequencies: list[float]
    #: Whether a mode that it lacks could have a peak that nothing has hinted at.
    may_lack_peaks: bool
    #: Whether the error is small beside the model's, and whether the values have settled too.
    is_close: bool = False
    is_settled: bool = False


class Judge:
    #: Of the last projection with the one before.
    comparison: Comparison

    def __init__(self, request: Request, tol: float, bare_modes: int, only: np.ndarray | None) -> None:
        """`bare_modes` are all the modes, if some masses have no damping. `only` has the frequencies that matter."""
        self.request, self._tol, self._only, self._measured = request, tol, only, np.inf
        self._needed = 0 if request.band or only is not None else bare_modes

    def look(self, projected: Projected, cancellation: float, is_whole: bool, steps: int) -> Verdict:
        """The space `is_whole` if nothing can be added to it. The verdict has frequencies for so many `steps`."""
        request, only = self.request, self._only
        if not (projected.D.any() or projected.damping_ratio or request.band) and only is None:
            if request.keep_unstable and 2 * self._needed > (request.order or MOST_KEPT):
                raise InputError(f"{UNDAMPED.format(self._needed)}. keep_unstable would need two states for each")
            raise NotStable(UNDAMPED.format(self._needed))
        if only is not None and projected.rate and not only.all():
            raise InputError("the structure is free, so it has a pole at w = 0, and the response has no value there")
        earlier = getattr(self, "comparison", None)
        now = self.comparison = Comparison(projected, request, earlier, cancellation, is_whole, only)

        error, peak, masses = now.error, float(now.gains.max()), abs(projected.modal[0].M.diagonal())
        at_rest = [0.0] * (request.match_dc and not projected.rate)
        lacks = not is_whole and np.sum(masses > BLUR * masses.max()) < self._needed
        relative = error / peak if 0 < peak < np.inf else float(error > 0)
        verdict = Verdict(error, relative, at_rest + now.worst(steps), bool(lacks))
        if is_whole:
            return replace(verdict, is_close=True, is_settled=True)
        if not earlier or relative > BOUND_SHARE or (lacks and self._needed <= FEW_VECTORS) or not self._is_close():
            return verdict
        return replace(verdict, is_close=True, is_settled=self._has_values())

    def _is_close(self) -> bool:
        now = self.comparison
        if self._only is not None:
            return bool(np.all(now.margin * now.changes <= np.maximum(self._tol * now.gains, now.rounding)))
        return now.change <= now.rounding or now.error <= BOUND_SHARE * (self._model_error() + now.rounding)

    def _model_error(self) -> float:
        """What the reduced model is to have, or would have now."""
        request, now, truncation = self.request, self.comparison, self.comparison.truncation
        if not request.order:
            return request.max_error or np.inf
        if not (request.second_order or request.band):
            return 2 * float(truncation.values[max(request.order - truncation.kept.order, 0) :].sum())
        # Measuring it is dear, and it hardly changes once the space is well beyond the order.
        if now.error > 2 * BOUND_SHARE * self._measured:
            return self._measured
        error = (second_order_cut(now.projected, truncation, 0.0) if request.second_order else truncation.cut()).error
        self._measured = error if len(now.projected.K) >= 3 * request.order else np.inf
        return error

    def _has_values(self) -> bool:
        """Whether those that are asked for are right to the tolerance, or to rounding."""
        request, now = self.request, self.comparison
        if request.band or request.second_order or self._only is not None:
            return True
        changes, largest = now.values_changes, now.truncation.values.max(initial=0)
        wanted = now.truncation.cut(now.error + now.rounding).model.order if request.max_error else request.order
        return bool(changes[:wanted].max(initial=0) <= max(self._tol * largest, changes.min()))
