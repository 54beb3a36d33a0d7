"""The plug-in, against pyMOR's own solvers."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import butterworth, response, unit
from support import dense_regulator, mass, random_block, relative_error, second_difference, stable

from distkrylov import ConvergenceError, InputError

pytest.importorskip("pymor")

from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LowRankOperator
from pymor.operators.interface import Operator
from pymor.reductors.bt import BTReductor, LQGBTReductor
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers
from pymor.solvers.matrix_equations.equations import LyapunovEquation, RiccatiEquation
from pymor.vectorarrays.list import NumpyListVectorSpace

from distkrylov.pymor import RiccatiSolver, Solver


def errors(A, B, C, order, frequencies):
    """Of the reduced models with our solver and with pyMOR's."""
    full, found = response(frequencies, A, B, C), []
    for solvers in (MatrixEquationSolvers(lyapunov_lr=Solver()), None):
        reduced = BTReductor(LTIModel.from_matrices(A, B, C, matrix_equation_solvers=solvers)).reduce(order)
        assert reduced.order == order
        found.append(abs(reduced.transfer_function.freq_resp(frequencies) - full).max())
    return found


def test_enough_columns_for_a_high_order():
    A = sp.kronsum(second_difference(50), second_difference(50), "csc")
    ours, theirs = errors(A, np.ones((2500, 1)), unit(2500, 1275).T, 20, np.geomspace(1e-4, 100, 20))
    assert ours <= max(1.1 * theirs, 1e-9)


@pytest.mark.parametrize("order", [2, 3])
def test_a_badly_scaled_filter(order):
    A, B, C = butterworth(4, 1000)
    ours, theirs = errors(A, B, C, order, np.geomspace(10, 1e5, 60))
    assert ours <= 1.01 * theirs


@pytest.mark.parametrize("n", [60, 420])
@pytest.mark.parametrize("trans", [False, True])
def test_it_matches_pymors_dense_solver(n, trans):
    A, E, B = stable(n), mass(n), random_block(n, 2)
    equation = LyapunovEquation.from_matrices(A, E, B.T if trans else B, trans=trans)
    update = LowRankOperator(equation.B, -0.01 * np.eye(2), equation.B)
    for case in (equation, equation.with_(A=2 * equation.A), equation.with_(A=equation.A + update))[n // 400 * 2 :]:
        Z = Solver(tol=1e-10).solve(case).to_numpy()
        np.testing.assert_allclose(Z @ Z.T, case.solve(), atol=1e-8)


@pytest.mark.parametrize("n", [40, 410])
def test_discrete_time(n):
    A, B, C = stable(n) / 5.6, random_block(n, 2), random_block(1, n)
    solvers = MatrixEquationSolvers(lyapunov_lr=Solver())
    model = LTIModel.from_matrices(A, B, C, sampling_time=0.1, matrix_equation_solvers=solvers)
    P, Q = (la.solve_discrete_lyapunov(M.toarray(), F @ F.T) for M, F in ((A, B), (A.T, C.T)))
    np.testing.assert_allclose(model.hsv()[:5], np.sort(la.eigvals(P @ Q).real)[:-6:-1] ** 0.5, rtol=1e-6)


@pytest.mark.parametrize("trans", [False, True])
def test_riccati_in_either_form(trans):
    A, E, B, C = stable(110) + 0.6 * sp.eye(110), mass(110), random_block(110, 2), random_block(3, 110)
    R = np.diag([1.0, 2.0, 3.0][: 2 if trans else 3])
    equation = RiccatiEquation.from_matrices(A, E, B, C, R, trans=trans)
    Z = RiccatiSolver().solve(equation).to_numpy()
    expected = dense_regulator(A, B, C, E, R) if trans else dense_regulator(A.T, C.T, B.T, E.T, R)
    assert relative_error(Z @ Z.T, expected[0]) < 1e-8
    quadratic, constant, pencil = (B, C.T, (A, E)) if trans else (C.T, B, (A.T, E.T))
    cross = 0.1 * constant @ np.ones((constant.shape[1], len(R)))
    Z = RiccatiSolver().solve(equation.with_(S=equation.B.space.from_numpy(cross))).to_numpy()
    (A, E), X = pencil, Z @ Z.T
    K = la.solve(R, quadratic.T @ X @ E + cross.T)
    assert relative_error(K.T @ R @ K - A.T @ X @ E - E.T @ X @ A, constant @ constant.T) < 1e-8


def test_lqg_balanced_truncation():
    A, E, B, C = stable(120), mass(120), random_block(120, 2), random_block(2, 120)
    solvers = MatrixEquationSolvers(riccati_lr=RiccatiSolver())
    reductor = LQGBTReductor(LTIModel.from_matrices(A, B, C, E=E, matrix_equation_solvers=solvers))
    X, Y = dense_regulator(A, B, C, E)[0], dense_regulator(A.T, C.T, B.T, E.T)[0]
    values = np.sort(la.eigvals(Y @ E.T @ X @ E).real)[:-9:-1] ** 0.5
    assert reductor.reduce(8).order == 8
    np.testing.assert_allclose(reductor._hankel_svd()[1][:8], values, atol=1e-6 * values[0])


def test_refusals():
    equation = LyapunovEquation.from_matrices(stable(20), None, np.ones((20, 1)))
    with pytest.raises(InputError, match="inside the unit circle"):
        Solver().solve(equation.with_(cont_time=False))
    with pytest.raises(InputError, match="wrong sign"):
        Solver().solve(equation.with_(A=-1 * equation.A))
    with pytest.raises(ConvergenceError, match="callback"):
        Solver(method="adi", options={"callback": lambda progress: True}).solve(equation)


class Foreign(Operator):
    """As in pyMOR's bindings for FEniCSx and NGSolve: vectors of its own, and a `matrix` that is not NumPy's."""

    linear = True

    def __init__(self, entries, matrix):
        self.entries, self.matrix = entries, matrix
        self.source = self.range = NumpyListVectorSpace(entries.shape[0])

    def apply(self, U, mu=None):
        return self.range.from_numpy(self.entries @ U.to_numpy())

    def apply_adjoint(self, V, mu=None):
        return self.source.from_numpy(self.entries.T @ V.to_numpy())


def assert_solves(wrap, n, trans):
    A, E, B = stable(n), mass(n), random_block(n, 2)
    operators = [Foreign(M, wrap(M)) for M in (A, E)]
    factor = Solver().solve(LyapunovEquation(*operators, operators[0].source.from_numpy(B), trans=trans))
    Z, (A, E) = factor.to_numpy(), (A.T, E.T) if trans else (A, E)
    half = (A @ Z) @ (E @ Z).conj().T
    assert factor in operators[0].source and abs(half + half.conj().T + B @ B.T).max() < 1e-8


@pytest.mark.parametrize("trans", [False, True])
@pytest.mark.parametrize("n", [50, 450])
def test_an_opaque_matrix(n, trans):
    assert_solves(lambda M: object(), n, trans)


@pytest.mark.parametrize("trans", [False, True])
def test_a_petsc_matrix(trans):
    PETSc = pytest.importorskip("petsc4py.PETSc")
    assert_solves(
        lambda M: PETSc.Mat().createAIJ(M.shape, csr=(M.indptr, M.indices, M.data), comm=PETSc.COMM_SELF), 450, trans
    )
