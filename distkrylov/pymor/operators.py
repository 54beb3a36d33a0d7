"""pyMOR's operators as input for a solve."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from pymor.algorithms.to_matrix import to_matrix
from pymor.core.exceptions import NoMatchingRuleError
from pymor.operators.constructions import ConcatenationOperator, LincombOperator, LowRankOperator
from scipy.sparse.linalg import LinearOperator

from ..api.items import Updated, is_petsc


def coefficient(operator: Any, may_be_updated: bool = False) -> Any:
    """The operator's matrix where it has one that we can read, else its action.

    A sparse matrix plus terms of low rank stays that, if it `may_be_updated`.
    """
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
    elif may_be_updated and (updated := _as_updated(operator)):
        return updated
    space = operator.source

    def product(apply: Any) -> Any:
        return lambda X: apply(space.from_numpy(X.reshape(space.dim, -1))).to_numpy()

    forward, backward = product(operator.apply), product(operator.apply_adjoint)
    dtype = np.result_type(float, forward(np.ones(space.dim)))
    return LinearOperator((space.dim, space.dim), forward, backward, forward, dtype, backward)


def _as_updated(operator: Any) -> Updated | None:
    """None unless each term of this sum is of low rank, or has a matrix that this process holds."""
    matrices, updates = [], []
    for weight, term in _terms(operator):
        if isinstance(term, LowRankOperator):
            core = np.linalg.inv(term.core) if term.inverted else term.core
            updates.append((-weight * term.left.to_numpy() @ core, term.right.to_numpy()))
        elif cut := _narrow_place(term):
            left, right = ConcatenationOperator(term.operators[:cut]), ConcatenationOperator(term.operators[cut:])
            ports = left.source.from_numpy(np.eye(left.source.dim))
            updates.append((-weight * left.apply(ports).to_numpy(), right.apply_adjoint(ports).to_numpy()))
        elif sp.issparse(matrix := coefficient(term)) or isinstance(matrix, np.ndarray):
            matrices.append(weight * sp.csr_matrix(matrix))
        else:
            return None
    return Updated(sum(matrices), *map(np.hstack, zip(*updates, strict=True))) if matrices and updates else None


def _terms(operator: Any, weight: complex = 1.0) -> Iterator[tuple[complex, Any]]:
    if isinstance(operator, LincombOperator):
        for factor, part in zip(operator.evaluate_coefficients(None), operator.operators, strict=True):
            yield from _terms(part, weight * factor)
    else:
        yield weight, operator


def _narrow_place(operator: Any) -> int:
    """How many factors of a product stand left of a space so small that their matrix would be mostly redundant."""
    sizes = [part.source.dim for part in operator.operators] if isinstance(operator, ConcatenationOperator) else [0]
    return 1 + int(np.argmin(sizes)) if min(sizes) ** 2 < sizes[-1] else 0


def _has_low_rank_part(operator: Any) -> bool:
    parts = filter(None, [*getattr(operator, "operators", ()), getattr(operator, "operator", None)])
    return isinstance(operator, LowRankOperator) or bool(_narrow_place(operator)) or any(map(_has_low_rank_part, parts))
