"""Block CG and block GMRES. PETSc has neither without HPDDM, which common builds lack."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from ..backends import Layout, Solver
from ..linalg.gram_schmidt import Basis
from ..linalg.tall import accumulate, adjoint, combine, hermitian_part, inner
from ..records import Reason, Stop

#: Only a guard against running forever, the same as for PETSc's solvers.
MAX_STEPS = 20_000
#: GMRES with fewer blocks than this crawls, so a wide right-hand side is split instead.
GMRES_BLOCKS = 10
#: CG's residual may rise at first, so a preconditioner gets these steps, and is judged from that peak.
TRIAL_STEPS = 15


class BlockKrylov(Solver):
    """Block CG while the operator proves definite, block GMRES otherwise. All vectors live in the scratch."""

    least_scratch = 4
    #: Whether GMRES keeps its preconditioned blocks. That takes twice the room, and saves a dear last application.
    flexible = False
    #: It gives up once its steps have reduced the residual by less than this factor each.
    slowest_rate = 1.0
    max_steps = MAX_STEPS
    #: The most columns that are solved together, if the scratch would hold more.
    widest: int | None = None

    def __init__(
        self,
        layout: Layout,
        multiply: Callable[[np.ndarray, np.ndarray], None],
        preconditioner: Solver | None,
        definite: bool,
        tol: float,
        interruptible: bool = True,
    ) -> None:
        super().__init__(layout.backend)
        self.group, self.multiply, self.preconditioner = layout.group, multiply, preconditioner
        self.definite, self.tol, self.interruptible = definite, tol, interruptible
        self._allowed: np.ndarray | None = None
        self._norms: list[float] = []

    def release(self) -> None:
        if self.preconditioner:
            self.preconditioner.free()

    def solve(self, B: np.ndarray, out: np.ndarray, scratch: np.ndarray, allowed: np.ndarray | None = None) -> None:
        """`allowed` has a residual norm for each column, in place of the relative tolerance."""
        room, done = scratch.shape[1], 0
        if room < self.least_scratch:
            raise Stop(Reason.MEM_MAX, "mem_max leaves no room for the inner solver: raise it")
        self.used_scratch = 0
        while done < B.shape[1]:
            fitting = max(1, room // (3 if self.definite else GMRES_BLOCKS))
            part = slice(done, done + min(fitting, self.widest or fitting))
            self._allowed, self._norms = None if allowed is None else allowed[part], []
            out[:, part] = 0
            if not self.definite:
                self._gmres(B[:, part], out[:, part], scratch)
            elif not self._cg(B[:, part], out[:, part], scratch):
                self.definite = False
                continue
            done = part.stop

    def improve(self, B: np.ndarray, X: np.ndarray, scratch: np.ndarray, allowed: np.ndarray | None) -> None:
        """The same from a first guess in X."""
        self.multiply(X, residual := np.empty_like(X, order="F"))
        np.subtract(B, residual, out=residual)
        self.solve(residual, correction := np.empty_like(residual), scratch, allowed)
        X += correction

    def finds_definite(self, B: np.ndarray, X: np.ndarray, scratch: np.ndarray) -> bool:
        """Whether CG converges with positive curvature only. It cannot shrink B's part in any other mode."""
        self._allowed, self._norms = None, []
        try:
            return self._cg(B, X, scratch)
        except Stop as failure:
            if failure.reason is not Reason.INNER_SOLVE:
                raise
            return False

    def _cg(self, B: np.ndarray, X: np.ndarray, scratch: np.ndarray) -> bool:
        """Dubrulle's variant, with the residual kept as Q σ. Returns False if the operator is indefinite.

        Q stays orthonormal when the residual loses rank, so no small matrix becomes singular.
        """
        width = B.shape[1]
        self.used_scratch = max(self.used_scratch, 3 * width)
        Q, P, T = (scratch[:, i * width : (i + 1) * width] for i in range(3))
        residuals = Basis(self.group, Q)
        Q[:] = B
        sigma = residuals.extend(width).remainder
        goal = self._goal(sigma)
        carried = np.zeros((0, len(sigma)), B.dtype)
        for _ in range(self.max_steps):
            if self._converged(np.linalg.norm(sigma, axis=0), goal):
                return True
            q, p, t = (block[:, : len(sigma)] for block in (Q, P, T))
            z = self._precondition(q, t)
            rho = self.group.sum(inner(q, z)) if self.preconditioner else np.eye(len(sigma))
            combine([z, P[:, : len(carried)]], np.vstack([np.eye(len(rho)), carried @ rho]), p)
            self.multiply(p, t)
            inverses = self.group.reduce(inner(p, t), lambda PAP, rho=rho: _definite_inverses(PAP, rho))  # type: ignore[misc]
            if inverses is None:
                return False
            alpha = inverses[0] @ rho
            accumulate(X, p, alpha @ sigma)
            accumulate(q, t, -alpha)
            residuals.clear()
            zeta = residuals.extend(len(sigma)).remainder
            sigma, carried = zeta @ sigma, inverses[1] @ adjoint(zeta)
        raise Stop(Reason.INNER_SOLVE, f"block CG did not converge in {self.max_steps} steps: try a preconditioner")

    def _gmres(self, B: np.ndarray, X: np.ndarray, scratch: np.ndarray) -> None:
        """Preconditioned from the right, and restarted when the scratch is full."""
        width = B.shape[1]
        flexible = self.flexible and scratch.shape[1] >= GMRES_BLOCKS * width
        kept = (scratch.shape[1] - width) // 2 if flexible else width
        T, basis = scratch[:, :kept], Basis(self.group, scratch[:, kept:])
        basis.spare(width)[:] = B
        start = basis.extend(width).remainder
        goal, steps = self._goal(start), 0
        while True:
            problem, closed = _LeastSquares(start), 0
            norms = before = np.linalg.norm(start, axis=0)
            while (
                not (done := self._converged(norms, goal))
                and basis.spare().shape[1] >= basis.size - closed
                and (not flexible or basis.size <= kept)
            ):
                block = basis.columns[:, closed : basis.size]
                place = T[:, closed : basis.size] if flexible else T[:, : block.shape[1]]
                closed, p = basis.size, block.shape[1]
                self.used_scratch = max(self.used_scratch, (closed if flexible else width) + closed + p)
                self.multiply(self._precondition(block, place), basis.spare(p))
                step = basis.extend(p)
                column = np.vstack([step.overlap, step.remainder])
                norms = self.group.decide(lambda column=column, problem=problem: problem.add(column))  # type: ignore[misc]
                steps += 1
            coefficients, remaining = self.group.decide(problem.solve)
            if flexible:
                accumulate(X, T[:, :closed], coefficients)
            else:
                combine([basis.columns[:, :closed]], coefficients, T)
            if not done:
                combine([basis.columns[:, : basis.size]], remaining, basis.columns[:, :width])
            if not flexible:
                X += self._precondition(T, basis.columns[:, width : 2 * width])
            if done:
                return
            # At half a percent a cycle, eight digits would take thousands of cycles.
            if steps > self.max_steps or np.linalg.norm(norms) > 0.995 * np.linalg.norm(before):
                raise Stop(
                    Reason.INNER_SOLVE,
                    f"block GMRES stalled with {scratch.shape[1]} vectors: raise mem_max or use a preconditioner",
                )
            basis.clear()
            start = basis.extend(width).remainder

    def _converged(self, norms: np.ndarray, goal: np.ndarray) -> bool:
        if self.interruptible and self.group.request:
            raise Stop.on_request(self.group.request)
        self._norms.append(float(np.linalg.norm(norms)))

        def judge() -> bool:
            steps, done = len(self._norms) - 1, bool(np.all(norms <= goal))
            if not done and self.slowest_rate < 1 and steps >= TRIAL_STEPS:
                peak = int(np.argmax(self._norms))
                rate = (min(self._norms[peak:]) / self._norms[peak]) ** (1 / steps)
                if not rate <= self.slowest_rate:
                    raise Stop(
                        Reason.INNER_SOLVE, f"the preconditioner gains too little: a factor of {rate:.2f} a step"
                    )
            return done

        return self.group.decide(judge)

    def _goal(self, start: np.ndarray) -> np.ndarray:
        return self.tol * np.linalg.norm(start, axis=0) if self._allowed is None else self._allowed

    def _precondition(self, X: np.ndarray, out: np.ndarray) -> np.ndarray:
        if self.preconditioner is None:
            return X
        self.preconditioner.solve(X, out, out[:, :0])
        return out


def _definite_inverses(*matrices: np.ndarray) -> list[np.ndarray] | None:
    try:
        return [la.cho_solve(la.cho_factor(hermitian_part(M)), np.eye(len(M))) for M in matrices]
    except (la.LinAlgError, ValueError):
        return None


class _LeastSquares:
    """min ‖start - H Y‖ for a block Hessenberg H that grows by block columns, through an updated QR."""

    def __init__(self, start: np.ndarray) -> None:
        self.rotations: list[tuple[int, np.ndarray]] = []
        self.columns: list[np.ndarray] = []
        self.rotated = start.copy()
        self.closed = 0

    def add(self, column: np.ndarray) -> np.ndarray:
        """Returns the norm of each column of the residual."""
        for first, Q in self.rotations:
            column[first : first + len(Q)] = adjoint(Q) @ column[first : first + len(Q)]
        first = self.closed
        Q, column[first:] = np.linalg.qr(column[first:], mode="complete")
        self.rotations.append((first, Q))
        self.closed += column.shape[1]
        self.columns.append(column[: self.closed])
        self.rotated = np.pad(self.rotated, ((0, len(column) - len(self.rotated)), (0, 0)))
        self.rotated[first:] = adjoint(Q) @ self.rotated[first:]
        return np.linalg.norm(self.rotated[self.closed :], axis=0)

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Y, and the residual in the coordinates of the basis."""
        residual = self.rotated.copy()
        residual[: self.closed] = 0
        for first, Q in reversed(self.rotations):
            residual[first : first + len(Q)] = Q @ residual[first : first + len(Q)]
        if not self.closed:
            return self.rotated[:0], residual
        R = np.hstack([np.pad(column, ((0, self.closed - len(column)), (0, 0))) for column in self.columns])
        # A pivot of a few ε is a zero.
        if abs(R.diagonal()).min() <= 1e-15 * abs(R).max():
            raise Stop(Reason.INNER_SOLVE, "block GMRES found the matrix singular")
        return la.solve_triangular(R, self.rotated[: self.closed]), residual
