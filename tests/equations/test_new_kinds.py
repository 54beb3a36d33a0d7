"""A kind of equation is one class. The two here go through the restart loop, the certificate and the store."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.linalg as la
from support import dense, random_block, relative_error, stable, star

from distkrylov import InputError, load_solution, solve_lyapunov
from distkrylov.api.inputs import build_equation
from distkrylov.api.solve import exported
from distkrylov.backends.base import Operator
from distkrylov.driver.solve import solve_equation
from distkrylov.equations.base import Equation
from distkrylov.equations.lyapunov import Lyapunov
from distkrylov.equations.projection import Projection, open_block_and
from distkrylov.equations.sylvester import SylvesterProjection
from distkrylov.runtime.options import Options
from distkrylov.state.clock import Clock
from distkrylov.state.journal import Journal


def padded(F, size):
    return np.pad(F, (0, size - len(F)))


class SteinProjection(Projection):
    def solve(self, accuracy=0.0):
        self.Y = la.solve_discrete_lyapunov(self.squares[0], padded(self.F, len(self.squares[0])))
        (coordinates,), core = self.residual()
        return self.form.size(coordinates @ core @ star(coordinates))

    def residual(self):
        (H,), (h,) = self.squares, self.couplings
        eye = np.eye(len(h))
        return [open_block_and(H @ self.Y @ star(h), len(h))], np.block([[h @ self.Y @ star(h), eye], [eye, 0 * eye]])


class Stein(Equation):
    """A X A* - X + C C* = 0."""

    name, hermitian, singular_advice = "toy stein", True, "two eigenvalues are reciprocal"

    def gaps(self, left, right):
        return abs(np.outer(left, right.conj()) - 1)

    def weight(self, sides):
        return 1 + sides[0].traits.norm ** 2

    def residual_core(self, factors):
        return lambda values: np.diag(np.r_[values, -values])

    def project(self, form, spaces, starts, core):
        return SteinProjection(form, spaces, starts, core)

    def solve_dense(self, matrices, masses, F, weight):
        return la.solve_discrete_lyapunov(matrices[0], F), True


class ClosedLoop(Operator):
    def __init__(self, A, K, G):
        super().__init__(A.layout)
        self.A, self.K, self.G = A, K, G

    def _multiply(self, X, out):
        self.A.apply(X, out)
        out -= self.K @ self.layout.group.sum(star(self.G) @ X)

    def adjoint(self, name):
        raise NotImplementedError


class RiccatiProjection(SylvesterProjection):
    def solve(self, accuracy=0.0):
        (H,), (h,) = self.squares, self.couplings
        F = padded(self.F + star(self.F), len(H)) / 2
        self.Y = la.solve_continuous_are(star(H), self.G, F, np.eye(self.G.shape[1]))
        return 2**0.5 * self.form.size(h @ self.Y)


@dataclass
class Riccati(Lyapunov):
    """A X + X A* - X G G* X + C C* = 0."""

    G: np.ndarray
    name = "toy riccati"

    def overlap(self, X):
        return self.backend.group.sum(star(X) @ self.G)

    def divided(self, scale):
        return replace(super().divided(scale), G=self.G * scale**0.5)

    def linearize(self, sides, solution):
        (L,) = solution.factors
        sides[0].A = ClosedLoop(self.operators[0], L @ solution.core @ self.overlap(L), self.G)

    def residual_core(self, factors):
        linear, G = super().residual_core(factors), self.overlap(factors[0])
        return lambda values: linear(values) - np.kron([[0, 0], [0, 1]], np.outer(values, values) * (G @ star(G)))

    def project(self, form, spaces, starts, core):
        projection = RiccatiProjection(form, spaces, starts, core)
        projection.G = self.overlap(spaces[0].peek(np.eye(spaces[0].relation.shape[1])))
        return projection


def solved(kind, backend, A, C, *extra, **options):
    plain = build_equation(backend, {"A": A, "C": C})
    equation = kind(plain.operators, plain.masses, plain.factors, plain.core, *extra)
    return exported(
        solve_equation(equation, Options(tol=1e-9, **options), Journal(), Clock(None)), equation.layouts, as_bv=False
    )


@pytest.mark.parametrize("method", ["restarted", "auto"])
def test_stein(backend, dtype, method):
    A, C = stable(70, dtype) / 5.6, random_block(70, 2, dtype)
    x = solved(Stein, backend, A, C, method=method, mem_max=24 if method == "restarted" else None)
    X = x.to_dense()
    assert x.converged and (x.stats.restarts > 0 or x.method == "dense")
    assert relative_error(X, la.solve_discrete_lyapunov(dense(A), C @ star(C))) < 1e-7
    assert x.residual == pytest.approx(relative_error(X - A @ X @ star(dense(A)), C @ star(C)), abs=1e-13)


def test_riccati(backend, dtype):
    A, C, G = stable(70, dtype), random_block(70, 2, dtype), random_block(70, 1, dtype, seed=1)
    layout = backend.even_layout(70)
    x = solved(Riccati, backend, A, C, G[layout.start : layout.stop], method="restarted", mem_max=30)
    assert x.converged and x.stats.restarts > 0
    assert relative_error(x.to_dense(), la.solve_continuous_are(star(dense(A)), G, C @ star(C), np.eye(1))) < 1e-7


def test_a_new_kind_is_stored_and_continued_as_itself(backend, comm, shared_path, tmp_path):
    A, C = stable(70) / 5.6, random_block(70, 2)
    options = {"method": "restarted", "mem_max": 24, "checkpoint": shared_path / "c"}
    assert not solved(Stein, backend, A, C, max_restarts=1, **options).converged
    with pytest.raises(InputError, match="its kind differs"):
        solve_lyapunov(A, C, comm=comm, **options)
    x = solved(Stein, backend, A, C, **options)
    assert x.converged and x.resumed_from > 0
    for name in ("x", "x.mat"):
        x.save(tmp_path / name)
        loaded = load_solution(tmp_path / name)
        assert loaded.equation == "toy stein" and np.array_equal(loaded.to_dense(), x.to_dense())
