"""The result of a solve."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .errors import InputError
from .linalg.tall import EPS, adjoint
from .machine import available_memory, in_units
from .records import History, Reason, Stats

WRONG_SIGN = (
    "the solution is far from positive semidefinite. The likely cause is a wrong sign: "
    "A X + X A* + C C* = 0 needs a stable A, with its eigenvalues in the left half-plane, so try -A. "
    "An indefinite S has the same effect"
)


def is_far_from_psd(eigenvalues: np.ndarray, residual: float) -> bool:
    """Whether the negative part is more than a solve to this residual can explain."""
    explained = min(0.1, math.sqrt(max(residual, EPS)))
    return bool(-eigenvalues.min(initial=0) > explained * eigenvalues.max(initial=0))


@dataclass(repr=False, eq=False)
class Solution:
    """X ≈ left @ core @ right.conj().T, with orthonormal factors and a real diagonal core.

    The factors are NumPy arrays, or SLEPc `BV`s if the input was PETSc's. With `BV`s every method is
    collective, and `destroy` or a `with` block frees them. For a Lyapunov equation `right is left`.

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
    """

    left: Any
    core: np.ndarray
    right: Any
    reason: Reason
    method: str
    residual: float
    residual_bound: float
    message: str
    notes: list[str] = field(default_factory=list)
    stats: Stats = field(default_factory=Stats)
    history: History = field(default_factory=History)
    settings: dict[str, Any] = field(default_factory=dict)
    resumed_from: int | None = None
    checkpointed: bool = False

    @property
    def rank(self) -> int:
        return len(self.core)

    @property
    def converged(self) -> bool:
        return self.reason is Reason.CONVERGED

    def __repr__(self) -> str:
        return f"<Solution of rank {self.rank}: {self.message}>"

    def factors(self) -> tuple[Any, Any]:
        """(X_L, X_R) with X ≈ X_L X_R*, as new arrays or `BV`s."""
        values = self.core.diagonal()
        roots = np.sqrt(abs(values))
        return _times(self.left, np.diag(np.sign(values) * roots)), _times(self.right, np.diag(roots))

    def psd_factor(self) -> Any:
        """Z, such that Z Z* is the positive semidefinite matrix nearest to X.

        Dropping the negative part can raise the residual. Solve with `psd=True` to have that certified too.
        """
        if self.right is not self.left:
            raise InputError("psd_factor is for Lyapunov equations; use factors() for a Sylvester equation")
        values = self.core.diagonal()
        if is_far_from_psd(values, self.residual):
            raise InputError(f"{WRONG_SIGN} (its eigenvalues run from {values.min():.2e} to {values.max():.2e})")
        return _times(self.left, np.diag(np.sqrt(abs(values)))[:, values > 0])

    def to_dense(self) -> np.ndarray:
        """X as a NumPy array, on every rank. For small problems."""
        left = _whole(self.left)
        right = left if self.right is self.left else _whole(self.right)
        needed = len(left) * len(right) * left.itemsize
        if needed > available_memory():
            raise InputError(f"a dense {len(left)}×{len(right)} solution needs {in_units(needed)}: use factors()")
        return left @ self.core @ adjoint(right)

    def save(self, path: str | os.PathLike) -> None:
        """Write a folder, or a file ending in .mat, that `load_solution` reads."""
        from .files.results import save_solution

        save_solution(self, path)

    def destroy(self) -> None:
        """Free `BV` factors. NumPy factors stay as they are."""
        for factor in (self.left, self.right):
            if not isinstance(factor, np.ndarray):
                factor.destroy()

    def __enter__(self) -> Solution:
        return self

    def __exit__(self, *_error: object) -> None:
        self.destroy()


def _times(factor: Any, coefficients: np.ndarray) -> Any:
    if isinstance(factor, np.ndarray):
        return factor @ coefficients
    from .backends.petsc_input import opened

    with opened(factor) as (layout, rows):
        return layout.block(rows @ coefficients).hand_over()


def _whole(factor: Any) -> np.ndarray:
    if isinstance(factor, np.ndarray):
        return factor
    from .backends.petsc_input import opened

    with opened(factor) as (layout, rows):
        return layout.gather(rows)
