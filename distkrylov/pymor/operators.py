"""pyMOR's operators as input for a solve."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.algorithms.to_matrix import to_matrix
from pymor.core.exceptions import NoMatchingRuleError
from scipy.sparse.linalg import LinearOperator

from ..api.inputs import is_petsc


def coefficient(operator: Any) -> Any:
    """The operator's matrix where it has one that we can read, else its action."""
    if not _has_low_rank_part(operator):  # assembling that would fill an n×n matrix
        matrix = getattr(operator, "matrix", None)
        if matrix is None:
            matrix = getattr(operator := operator.assemble(), "matrix", None)
        if isinstance(matrix, np.ndarray) or sp.issparse(matrix) or is_petsc(matrix):
            return matrix
        try:
            return to_matrix(operator, format="csr")
        except (NoMatchingRuleError, NotImplementedError):
            pass
    space = operator.source

    def product(apply: Any) -> Any:
        return lambda X: apply(space.from_numpy(X.reshape(space.dim, -1))).to_numpy()

    forward, backward = product(operator.apply), product(operator.apply_adjoint)
    dtype = np.result_type(float, forward(np.ones(space.dim)))
    return LinearOperator((space.dim, space.dim), forward, backward, forward, dtype, backward)


def _has_low_rank_part(operator: Any) -> bool:
    parts = [*getattr(operator, "operators", ()), getattr(operator, "operator", None)]
    return "LowRank" in type(operator).__name__ or any(_has_low_rank_part(p) for p in parts if p is not None)
