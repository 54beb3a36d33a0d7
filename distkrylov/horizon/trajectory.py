"""The result of a differential solve."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..backends import Layout
from ..backends.caller_factors import Factor, opened, times
from ..errors import InputError
from ..linalg.symmetry import Form
from ..linalg.tall import EPS, adjoint
from ..records import History, Reason, Stats  # noqa: F401 (tools look the inherited fields' types up here)
from ..runtime.options import checked_number
from ..solution import Solution
from ..store.folder import Arrays, on_rank_zero

#: A time that was printed with ten digits is still the same.
SAME_TIME = 1e-9


@dataclass(repr=False, eq=False, kw_only=True)
class Trajectory(Solution[Factor]):
    """X(times[i]) ≈ left @ cores[i] @ left.conj().T, with one orthonormal basis for all times.

    As a `Solution` it is X at the last time, and its `residual` is the largest of the `residuals`.

    Attributes
    ----------
    error
        An estimate from above of the relative error of X, at the time where that is largest.
    feedback_error
        The same for the worst row of the gain, relative to that row's largest size over the horizon.
    images, gains
        Of a Riccati equation: the gain at a time is the adjoint of images @ gains[i].
    """

    times: np.ndarray
    cores: np.ndarray
    residuals: np.ndarray
    error: float
    images: Factor | None
    gains: np.ndarray

    def __repr__(self) -> str:
        return f"<Trajectory of {len(self.times)} times on {self.rank} vectors: {self.message}>"

    def at(self, t: float) -> Solution[Factor]:
        """X and its gain at one of the `times`, as new arrays or `BV`s."""
        t = checked_number("t", np.asarray(t).item() if np.size(t) == 1 else t, "a time", float, lambda _: True)
        if t is None or abs(self.times[i := int(np.argmin(abs(self.times - t)))] - t) > SAME_TIME * abs(t):
            nearest = "" if t is None else f" The nearest is {self.times[i]:.10g}."
            raise InputError(f"{t} is not one of the trajectory's times.{nearest} Solve with it among them")
        core, feedback = self.cores[i], None
        with opened(self.left) as (layout, _):  # eigenvectors could differ from rank to rank
            kept = layout.group.decide(lambda: Form(True, "fro").truncate(core, EPS * float(abs(core).max())))
        if self.images is not None:
            gain = times(self.images, self.gains[i])
            feedback = adjoint(gain) if isinstance(gain, np.ndarray) else gain
        left = times(self.left, kept.vectors[0])
        last = Solution(**{field.name: getattr(self, field.name) for field in fields(Solution)})
        residual = float(self.residuals[i])
        return replace(last, left=left, right=left, core=np.diag(kept.values), residual=residual, feedback=feedback)

    def destroy(self) -> None:
        super().destroy()
        if self.images is not None and not isinstance(self.images, np.ndarray):
            self.images.destroy()

    def _own_fields(self) -> dict[str, Any]:
        return super()._own_fields() | {
            "error": self.error,
            "times": self.times.tolist(),
            "residuals": self.residuals.tolist(),
        }

    def _own_arrays(self, layout: Layout, stack: ExitStack) -> Arrays:
        small = {"cores": self.cores.reshape(-1, self.rank), "times": self.times[:, None]}
        small |= {} if self.images is None else {"gains": np.vstack([*self.gains])}
        arrays = {name: on_rank_zero(layout, M) for name, M in small.items()}
        if self.images is not None:
            arrays["images"] = layout, stack.enter_context(opened(self.images))[1]
        return arrays
