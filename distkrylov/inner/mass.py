"""Solves with the mass matrix, so that E⁻¹ A is applied and never formed."""

from __future__ import annotations

import numpy as np

from ..backends.base import Operator, Solver
from ..errors import InputError
from ..linalg.tall import gram, probe_vector
from ..records import Stats, Stop
from ..runtime.meter import phase
from .block_krylov import BlockKrylov
from .shifted import shifted

#: The error of a solve with E goes straight into the Arnoldi relation.
TOLERANCE = 1e-14
#: A solve that grows this much has fewer than three digits left.
SINGULAR_GROWTH = 1e13
#: A mass matrix is well conditioned, so short cycles of GMRES do.
GMRES_VECTORS = 24


class MassSolver:
    """Direct where the back end can factor E, iterative otherwise. Refuses a singular E. Collective."""

    def __init__(self, E: Operator, definite: bool, norm: float, stats: Stats) -> None:
        backend = E.backend
        self.solver: Solver
        try:
            with phase("factorization"):
                # A sparse copy, since a factorisation may set options on its matrix.
                E = shifted(E, None, 0.0, 1.0) if E.assembled else E
                if E.assembled and backend.can_factor:
                    self.solver, self.vectors = backend.factor(E, definite), 0
                    stats.factorizations += 1
                else:
                    jacobi = backend.preconditioner(E, "jacobi", definite) if E.assembled else None
                    self.solver = BlockKrylov(E.layout, E.apply, jacobi, definite, TOLERANCE, interruptible=False)
                    self.vectors = 4 if definite and E.assembled else GMRES_VECTORS
            self._scratch = E.layout.allocate(self.vectors)
            evidence = self._test(E, norm)
        except Stop as failure:
            evidence = failure.advice
            if isinstance(getattr(self, "solver", None), BlockKrylov):
                raise InputError(
                    "E is singular, or too ill-conditioned for an iterative solve: "
                    "give it as a sparse matrix, on one rank or on a PETSc with MUMPS"
                ) from None
            if "singular" not in evidence:
                raise InputError(f"cannot solve with E: {evidence}") from None
        if evidence:
            raise InputError(
                f"E is singular ({evidence}). The equation needs an invertible E: "
                "eliminate the algebraic constraints of a descriptor system first"
            )

    def solve(self, X: np.ndarray) -> None:
        """X = E⁻¹ X, in place."""
        if X.shape[1]:
            with phase("inner_solves"):
                self.solver.solve(X.copy(order="F"), X, self._scratch.array)

    def _test(self, E: Operator, norm: float) -> str:
        """Rounding can hide a zero pivot, but not the growth of a solve. Row scaling does not count."""
        layout = E.layout
        x = probe_vector(layout.start, layout.stop, seed=1).astype(E.backend.dtype).reshape(-1, 1)
        sizes = np.asarray(abs(E.rows()).sum(axis=1)) if E.assembled else 0.0
        x *= np.where(sizes, sizes, norm or 1.0)  # a zero row must not get a zero entry
        self.solve(x)
        growth = np.sqrt(layout.group.sum(gram([x]))[0, 0].real / layout.size)
        return "" if growth < SINGULAR_GROWTH else f"its condition number is at least {growth:.0e}"
