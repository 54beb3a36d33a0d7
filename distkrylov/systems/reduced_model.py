"""The result of a model reduction."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, Generic, cast

import numpy as np

from ..backends import Layout
from ..backends.caller_factors import Factor, opened, times
from ..errors import InputError
from ..runtime.options import checked_request
from ..solution import REDUCED_MODEL
from ..store.folder import on_rank_zero
from ..store.results import Output, environment, open_output, versions
from .dense_system import DenseSystem
from .dense_truncation import Request, cut_again
from .truncation import imbalance, why_lower


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for. `error` is the absolute error that it reached."""

    def __init__(self, message: str, error: float = float("inf")) -> None:
        super().__init__(message)
        self.error = error


@dataclass(repr=False, eq=False)
class ReducedModel(Generic[Factor]):
    """x' = A x + B u, y = C x + D u: stable and balanced but for its `kept` states, and in small arrays on every rank.

    Attributes
    ----------
    hsv, hsv_error
        The Hankel singular values of the full system, and an estimate of their absolute error.
    error_bound
        Bounds the H∞ norm of the difference to the full system.
    left, right
        The projection bases: left* E right is the identity, left* A right is `A`, and x ≈ right x_r. They are
        NumPy arrays, or SLEPc `BV`s if the input was PETSc's, which `destroy` or a `with` block frees.
    notes
        What `auto` chose, and where the model is not what was asked for.
    dt
        The sampling time, if x' is the next state. Such a model is only close to balanced.
    band, match_dc
        As they were asked for. With a band, the model and its bound hold only there.
    kept
        How many of the first states are modes that do not decay, which are exact. `hsv` has no values for them.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    hsv: np.ndarray
    hsv_error: float
    error_bound: float
    left: Factor
    right: Factor
    notes: list[str] = field(default_factory=list)
    dt: float | None = None
    band: tuple[float, float] | None = None
    match_dc: bool = False
    kept: int = 0

    @property
    def order(self) -> int:
        return len(self.A)

    def __repr__(self) -> str:
        return f"<ReducedModel of order {self.order}, with an error of at most {self.error_bound:.2e}>"

    def truncated(self, order: int | None = None, *, max_error: float | None = None) -> ReducedModel[Factor]:
        """A model of a lower `order`, or the smallest whose bound is within `max_error`, with no new solve.

        It has bases of its own. With `BV`s this is collective.
        """
        order, max_error = checked_request(order, max_error)
        if (order or 0) > self.order or self.error_bound > (max_error or np.inf):
            raise InputError(
                f"this model has order {self.order} and an error of up to {self.error_bound:.2e}, and truncating it "
                "can only lower the order and raise the error: call balanced_truncation again"
            )

        if order and order < self.kept:
            raise InputError(
                f"the first {self.kept} states are modes that must be kept, so the order cannot be {order}"
            )
        with opened(self.left) as (layout, _):
            small = layout.group.decide(lambda: self._cut(order, max_error))
        notes = [*self.notes, f"it was truncated from order {self.order}"]
        if order and small.order < order and not (self.band or self.match_dc):
            notes.append(why_lower(order, small.order, self.kept + len(self.hsv)))
        return replace(small, left=times(self.left, small.left), right=times(self.right, small.right), notes=notes)

    def _cut(self, order: int | None, max_error: float | None) -> ReducedModel:
        """Its bases are coefficients of ours."""
        k, identity = self.kept, cast(Any, np.eye(self.order))
        rest: ReducedModel = replace(
            self, A=self.A[k:, k:], B=self.B[k:], C=self.C[:, k:], left=identity[:, k:], right=identity[:, k:]
        )
        if rest.order:
            cut = ReducedModel._cut_again if self.band or self.match_dc else ReducedModel._cut_off
            rest = cut(rest, order and max(order - k, 1), max_error)
        rest = without_states(rest) if order == k else rest
        A = np.block([[self.A[:k, :k], np.zeros((k, rest.order))], [np.zeros((rest.order, k)), rest.A]])
        B, C = np.vstack([self.B[:k], rest.B]), np.hstack([self.C[:, :k], rest.C])
        left, right = (np.hstack([identity[:, :k], basis]) for basis in (rest.left, rest.right))
        return replace(rest, A=A, B=B, C=C, D=rest.D.copy(), left=left, right=right)

    def _cut_off(self, order: int | None, max_error: float | None) -> ReducedModel:
        def bound(r: int) -> float | None:
            if r == self.order:
                return self.error_bound
            off = imbalance(self.A[:r, :r], self.B[:r], self.C[:, :r], self.hsv, self.dt is not None)
            return None if off is None else self.error_bound + float(2 * self.hsv[r : self.order].sum() + 4 * off)

        allowed = max_error or np.inf
        orders = range(order, -1, -1) if order else range(min(1, self.order), self.order + 1)
        likely = (r for r in orders if self.error_bound + 2 * self.hsv[r : self.order].sum() <= allowed)
        r, found = next((r, found) for r in likely if (found := bound(r)) is not None and found <= allowed)
        return _leading(self, r, found)

    def _cut_again(self, order: int | None, max_error: float | None) -> ReducedModel:
        system, request = (
            DenseSystem.of(self.A, self.B, self.C, self.D),
            Request(order, max_error, self.band, self.match_dc),
        )
        cut = cut_again(system, request, self.error_bound, self.dt)
        small = {name: getattr(cut.model, name) for name in "ABCD"}
        bases = {name: getattr(self, name) @ getattr(cut.model, name) for name in ("left", "right")}
        return replace(self, **small, **bases, error_bound=self.error_bound + cut.error)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a folder, or a file ending in .mat with A, B, C and D at its top level. `read_system` reads both."""
        with ExitStack() as stack:
            bases = [stack.enter_context(opened(basis)) for basis in (self.left, self.right)]
            backend = bases[0][0].backend
            write_model(open_output(backend, path), self, bases, model_summary(self) | environment(backend))

    def destroy(self) -> None:
        """Free `BV` bases. NumPy bases stay as they are."""
        for basis in (self.left, self.right):
            if not isinstance(basis, np.ndarray):
                basis.destroy()

    def __enter__(self) -> ReducedModel[Factor]:
        return self

    def __exit__(self, *_error: object) -> None:
        self.destroy()


def _leading(model: ReducedModel, r: int, bound: float) -> ReducedModel:
    A, B, C = model.A[:r, :r], model.B[:r], model.C[:, :r]
    return replace(model, A=A, B=B, C=C, left=model.left[:, :r], right=model.right[:, :r], error_bound=bound)


def without_states(model: ReducedModel) -> ReducedModel:
    """Of one with at most one state, for an order that the kept modes use up. Its bases are arrays."""
    if not model.order:
        return model
    pole, residue = model.A[0, 0], model.C @ model.B
    at_rest = residue / (bool(model.dt) - pole) * model.match_dc
    peak = np.linalg.norm(residue, 2) / max(1 - abs(pole) if model.dt else -pole.real, np.finfo(float).tiny)
    # The response runs along a circle, which the value at rest is on.
    return replace(_leading(model, 0, model.error_bound + float(peak * (1 + model.match_dc))), D=model.D + at_rest)


def model_summary(model: ReducedModel) -> dict[str, Any]:
    plain = {name: getattr(model, name) for name in ("order", "error_bound", "hsv_error", "notes", "dt")}
    shaped = {name: value for name in ("band", "match_dc", "kept") if (value := getattr(model, name))}
    return plain | shaped | {"hsv": model.hsv.tolist()}


def write_model(
    output: Output, model: ReducedModel, bases: list[tuple[Layout, np.ndarray]], head: dict[str, Any]
) -> None:
    """`bases` has this rank's rows of the left and the right one. Collective."""
    small = {name: getattr(model, name) for name in "ABCD"} | {"hsv": model.hsv[:, None]}
    small |= {"dt": np.array([[model.dt]])} if model.dt else {}
    arrays = {name: on_rank_zero(bases[0][0], matrix) for name, matrix in small.items()}
    report = head | {"equation": REDUCED_MODEL, "shape": [bases[0][0].size] * 2, "versions": versions()}
    report["format_version"] = 2 if model.dt else 1
    output.save(arrays | dict(zip(("left", "right"), bases, strict=True)), report)
