"""The result of a solve."""

from __future__ import annotations

import math
import os
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from typing import Any, Generic

import numpy as np
from numpy.typing import DTypeLike

from .backends import Backend, Layout
from .backends.caller_factors import Factor, opened, times, whole
from .errors import CollectiveError, InputError
from .linalg.tall import EPS, adjoint
from .records import History, Reason, Stats
from .runtime.machine import available_memory, in_units
from .store.folder import SIDES, Arrays, on_rank_zero, version_for
from .store.results import Output, environment, open_output, versions
from .store.tall import wide

#: What a stored reduced model has for its `equation`.
REDUCED_MODEL = "balanced truncation"
PLAIN_FIELDS = ("method", "residual", "residual_bound", "message", "notes", "resumed_from", "checkpointed")

WRONG_SIGN = (
    "the solution is far from positive semidefinite. The likely cause is a wrong sign: "
    "A X + X A* + C C* = 0 needs a stable A, with its eigenvalues in the left half-plane, so try -A. "
    "An indefinite S has the same effect"
)
WRONG_SIZE = (
    "the solution is far from positive semidefinite. A X A* - X + C C* = 0 needs a stable A, with its eigenvalues "
    "inside the unit circle: this one may be of continuous time. An indefinite S has the same effect"
)


def wrong_sign(equation: str) -> str:
    return WRONG_SIZE if equation == "stein" else WRONG_SIGN


def is_far_from_psd(eigenvalues: np.ndarray, residual: float) -> bool:
    """Whether the negative part is more than a solve to this residual can explain."""
    # The error of X is the residual times a condition number that we do not know, so allow half the digits.
    explained = min(0.1, math.sqrt(max(residual, EPS)))
    return bool(-eigenvalues.min(initial=0) > explained * eigenvalues.max(initial=0))


@dataclass(repr=False, eq=False)
class Solution(Generic[Factor]):
    """X ≈ left @ core @ right.conj().T, with orthonormal factors and a real diagonal core.

    The factors are NumPy arrays, or SLEPc `BV`s if the input was PETSc's. With `BV`s every method is
    collective, and `destroy` or a `with` block frees them. For a Hermitian X, `right is left`.

    Attributes
    ----------
    residual
        The true relative residual, recomputed from these factors.
    residual_bound
        The paper's a-priori bound on it: the tolerance plus the worst case of every truncation.
    message
        The outcome in words, with what to change after a failure.
    notes
        What `auto` chose and why, and anything else worth knowing.
    resumed_from, checkpointed
        The iteration of the checkpoint that the solve continued, and whether it left one.
    equation
        The kind: "sylvester", "lyapunov", "stein", "riccati" or "discrete-riccati", or a `Trajectory`'s
        "differential-lyapunov" or "differential-riccati". Empty in a `Solution` that was put together by hand.
    feedback, feedback_error
        Of a Riccati equation: the m×n gain K, or a `BV` of K*; and the relative error of its worst row, which is None
        if the solve ended before that was checked.
    """

    left: Factor
    core: np.ndarray
    right: Factor
    reason: Reason
    method: str
    residual: float
    residual_bound: float
    message: str
    notes: list[str] = field(default_factory=list)
    stats: Stats = field(default_factory=Stats)
    history: History = field(default_factory=History)
    settings: dict[str, str | float | None] = field(default_factory=dict)
    resumed_from: int | None = None
    checkpointed: bool = False
    equation: str = ""
    feedback: Factor | None = None
    feedback_error: float | None = None

    @property
    def rank(self) -> int:
        return len(self.core)

    @property
    def converged(self) -> bool:
        return self.reason is Reason.CONVERGED

    def __repr__(self) -> str:
        return f"<Solution of rank {self.rank}: {self.message}>"

    def factors(self) -> tuple[Factor, Factor]:
        """(X_L, X_R) with X ≈ X_L X_R*, as new arrays or `BV`s."""
        values = self.core.diagonal()
        roots = np.sqrt(abs(values))
        return times(self.left, np.diag(np.sign(values) * roots)), times(self.right, np.diag(roots))

    def psd_factor(self) -> Factor:
        """Z, such that Z Z* is the positive semidefinite matrix nearest to X.

        Dropping the negative part can raise the residual. Solve with `psd=True` to have that certified too.
        """
        if self.right is not self.left:
            raise InputError("psd_factor is for Lyapunov equations; use factors() for a Sylvester equation")
        values = self.core.diagonal()
        if is_far_from_psd(values, self.residual):
            raise InputError(
                f"{wrong_sign(self.equation)} (its eigenvalues run from {values.min():.2e} to {values.max():.2e})"
            )
        return times(self.left, np.diag(np.sqrt(abs(values)))[:, values > 0])

    def to_dense(self) -> np.ndarray:
        """X as a NumPy array, on every rank. For small problems."""
        left = whole(self.left)
        right = left if self.right is self.left else whole(self.right)
        needed = len(left) * len(right) * left.itemsize
        if needed > available_memory():
            raise InputError(f"a dense {len(left)}×{len(right)} solution needs {in_units(needed)}: use factors()")
        return left @ self.core @ adjoint(right)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("a Solution holds only factors of X, so X cannot be had without forming it")
        return np.asarray(self.to_dense(), dtype)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a folder, or a file ending in .mat, that `load_solution` reads."""
        with ExitStack() as stack:
            sides = [self.left] if self.right is self.left else [self.left, self.right]
            factors = [stack.enter_context(opened(factor)) for factor in sides]
            backend = factors[0][0].backend
            feedback = adjoint(self.feedback) if isinstance(self.feedback, np.ndarray) else self.feedback
            rows = None if feedback is None else stack.enter_context(opened(feedback))[1]
            write_result(open_output(backend, path), self, factors, rows, summary(self, backend))

    def destroy(self) -> None:
        """Free `BV` factors. NumPy factors stay as they are."""
        for factor in (self.left, self.right, self.feedback):
            if factor is not None and not isinstance(factor, np.ndarray):
                factor.destroy()

    def _own_fields(self) -> dict[str, Any]:
        """What this kind of result adds to a summary, and below to the stored arrays."""
        return {} if self.feedback is None else {"feedback_error": self.feedback_error}

    def _own_arrays(self, layout: Layout, stack: ExitStack) -> Arrays:
        return {}

    def __enter__(self) -> Solution[Factor]:
        return self

    def __exit__(self, *_error: object) -> None:
        self.destroy()


class ConvergenceError(CollectiveError, RuntimeError):
    """The tolerance was missed. `solution` holds the best approximation and the reason."""

    def __init__(self, solution: Solution[Factor]) -> None:
        super().__init__(solution.message)
        self.solution: Solution = solution

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.solution,)


def summary(solution: Solution, backend: Backend) -> dict[str, Any]:
    """The flat object that --json prints. Collective."""
    return {
        "converged": solution.converged,
        "reason": solution.reason.value,
        **{name: getattr(solution, name) for name in PLAIN_FIELDS},
        "rank": solution.rank,
        **solution._own_fields(),
        **asdict(solution.stats),
        **environment(backend),
    }


def write_result(
    output: Output,
    solution: Solution,
    factors: list[tuple[Layout, np.ndarray]],
    feedback: np.ndarray | None,
    head: dict[str, Any],
) -> None:
    """`head` is the summary. `factors` has the local rows of one side or of both, and `feedback` of K*. Collective."""
    arrays = dict(zip(SIDES, factors, strict=False)) | {"core": on_rank_zero(factors[0][0], solution.core)}
    arrays |= {} if feedback is None else {"feedback": wide(factors[0][0], feedback)}
    kind = solution.equation or ("lyapunov" if len(factors) == 1 else "sylvester")
    report = head | {
        "format_version": version_for(kind),
        "equation": kind,
        "shape": [factors[0][0].size, factors[-1][0].size],
        "history": asdict(solution.history),
        "settings": solution.settings,
        "versions": versions(),
    }
    with ExitStack() as stack:
        output.save(arrays | solution._own_arrays(factors[0][0], stack), report)
