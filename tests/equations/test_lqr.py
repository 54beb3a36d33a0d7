"""The whole cost of lqr and dlqr: Q, a cross term, discrete time and a system object."""

import gc
import weakref

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support import METHODS, dense, mass, need_direct_solver, need_multigrid, random_block, run_json, stable, star

from distkrylov import InputError, System, heat_model, load_solution, solve_riccati


def by_scipy(A, B, C, E=None, Q=None, R=None, N=None, dt=None):
    E, C = np.eye(A.shape[0]) if E is None else dense(E), np.eye(A.shape[0]) if C is None else C
    A, B, R = la.solve(E, dense(A)), la.solve(E, B), np.eye(B.shape[1]) if R is None else R
    F, N = star(C) @ (C if Q is None else Q @ C), np.zeros(B.shape) if N is None else N
    given = [M if M.imag.any() else M.real for M in (A, B, (F + star(F)) / 2, R)]
    X = (la.solve_discrete_are if dt else la.solve_continuous_are)(*given, s=N)
    return la.solve(R + bool(dt) * star(B) @ X @ B, star(B) @ X @ (A if dt else np.eye(len(A))) + star(N))


def assert_gain(x, K, most=1e-3):
    errors = la.norm(x.feedback - K, axis=1) / la.norm(K, axis=1)
    assert x.converged and errors.max() <= x.feedback_error + 1e-11 and x.feedback_error <= most


def plant(n, dtype, dt):
    """It has an unstable mode, an indefinite Q and a cross term."""
    A, E = sp.block_diag([[[0.3]], stable(n - 1, dtype)], "csr"), mass(n, dtype)
    B, C = random_block(n, 2, dtype), star(random_block(n, 3, dtype, seed=1)) / n**0.5
    cost = {"Q": np.diag([1.0, 2.0, -0.01]), "R": np.array([[2.0, 0.5], [0.5, 1.0]]), "N": 0.1 * star(C[:2])}
    return {"A": sp.csr_matrix(E + 0.2 * A) if dt else A, "B": B, "C": C, "E": E, "dt": dt} | cost


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_the_whole_cost(comm, dtype, method, dt):
    need_direct_solver(comm)
    given = plant(36, dtype, dt)
    x = solve_riccati(**given, method=method, tol=1e-9, comm=comm)
    assert_gain(x, by_scipy(**given), most=1e-5)
    assert x.equation == ("discrete-riccati" if dt else "riccati")


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("form", ["adi", "restarted", "matrix-free"])
def test_beyond_the_size_at_which_all_modes_are_computed(comm, dtype, form, dt, monkeypatch):
    need_direct_solver(comm)
    for name in ("methods.auto.DENSE_FIRST", "driver.stability.DENSE_FIRST", "driver.gain_check.DENSE_ROWS"):
        monkeypatch.setattr(f"distkrylov.{name}", 0)
    given, method = plant(50, dtype, dt), "adi" if form == "adi" else "restarted"
    if form == "matrix-free" and comm is not None:
        pytest.skip("a LinearOperator is for one process")
    free = {"A": aslinearoperator(given["A"])} if form == "matrix-free" else {}
    x = solve_riccati(**given | free, method=method, comm=comm)
    assert_gain(x, by_scipy(**given))
    assert ("not shown" if free else "damp a random state") in x.notes[-1]


@pytest.mark.parametrize("method", ["auto", "adi", "restarted"])
def test_an_input_may_be_free_in_discrete_time(method):
    given = plant(30, float, 0.1) | {"R": np.diag([0.0, 1.0]), "N": None, "Q": None}
    assert_gain(solve_riccati(**given, method=method, tol=1e-9), by_scipy(**given))


def test_a_sampled_body_by_multigrid(comm):
    need_multigrid(comm)
    need_direct_solver(comm)
    model = heat_model(9)
    system = System(model.E, 0.01 * model.B, model.C, E=model.E - 0.01 * model.A, dt=0.01)
    x = solve_riccati(system, R=1e-3, method="adi", pc="multigrid", comm=comm)
    assert_gain(x, solve_riccati(system, R=1e-3, method="adi", inner="direct", tol=1e-12).feedback)
    assert "loses energy" in x.notes[-1] and not x.stats.factorizations


@pytest.mark.parametrize("method", ["restarted", "adi"])
def test_a_stopped_discrete_solve_continues_only_as_itself(comm, shared_path, method):
    need_direct_solver(comm)
    given, options = plant(40, float, 0.1), {"method": method, "checkpoint": shared_path / "c", "comm": comm}
    assert solve_riccati(**given, callback=lambda now: now.iteration >= 3, check=False, **options).checkpointed
    for change in ({"dt": None}, {"N": -given["N"]}, {"Q": None}):
        with pytest.raises(InputError, match="different equation"):
            solve_riccati(**given | change, **options)
    assert_gain(x := solve_riccati(**given, **options), by_scipy(**given))
    assert x.resumed_from


def test_a_sparse_weight_on_the_states_stays_of_low_rank():
    A, B, Q = stable(3000), random_block(3000, 1), sp.coo_matrix(([4.0, 1.0], ([5, 900], [5, 900])), (3000, 3000))
    C = np.zeros((2, 3000))
    C[0, 5], C[1, 900] = 2, 1
    assert_gain(solve_riccati(A, B, None, Q=Q), solve_riccati(A, B, C, tol=1e-12).feedback)


def test_no_cycle_keeps_the_callers_operator():
    """A PETSc shell that is still alive when Python ends brings the process down."""
    A = aslinearoperator(stable(450, float))
    alive = weakref.ref(A)
    gc.disable()
    try:
        solve_riccati(A, random_block(450, 1, float), random_block(450, 1, float, seed=1).T)
        del A
        assert alive() is None
    finally:
        gc.enable()


def test_a_system_object_brings_its_sampling_time():
    control = pytest.importorskip("control")
    system = control.ss([[1.1, 0.1], [0, 0.9]], [[0], [1]], np.eye(2), [[0], [1]], 0.5)
    x = solve_riccati(system, Q=[1, 2], R=3)
    assert_gain(x, by_scipy(system.A, system.B, None, Q=np.diag([1, 2]), R=3 * np.eye(1), dt=1))
    assert any("feed-through" in note for note in x.notes)


def test_the_habit_of_lqr_gets_a_note():
    zero, one = np.zeros((2, 2)), np.eye(2)
    x, y = solve_riccati(zero, one, np.diag([100, 1]), R=one), solve_riccati(zero, one, 4 * one, 9 * one)
    assert np.allclose(x.feedback, np.diag([100, 1])) and any("None, Q=Q, R=R" in note for note in x.notes)
    assert np.allclose(y.feedback, 4 * one) and any("taken for the mass matrix" in note for note in y.notes)
    assert not any("lqr" in note for note in solve_riccati(zero, one, one).notes)


def test_the_command_line(tmp_path):
    given, path = plant(20, float, 1.0), tmp_path / "m.mat"
    scipy.io.savemat(path, given)
    flags = [word for name in "QRN" for word in (f"--{name}", f"{path}:{name}")]
    run_json("--system", path, "--riccati", *flags, "--out", tmp_path / "x")
    assert_gain(load_solution(tmp_path / "x"), by_scipy(**given))
    scipy.io.savemat(path, {"A": (A := given["A"] / 2), "B": given["B"], "Q": np.diag(np.arange(20.0))})
    flags = [word for name in "ABQ" for word in (f"--{name}", f"{path}:{name}")]
    run_json(*flags, "--riccati", "--stein", "--out", tmp_path / "y.mat")
    assert_gain(load_solution(tmp_path / "y.mat"), by_scipy(A, given["B"], None, Q=np.diag(range(20)), dt=1))


def cases_of_scipy():
    module = pytest.importorskip("scipy.linalg.tests.test_solvers")
    if not hasattr(module, "TestSolveContinuousAre"):
        pytest.skip("this SciPy keeps its cases inside its test functions")
    for dt, group in ((None, module.TestSolveContinuousAre), (1, module.TestSolveDiscreteAre)):
        yield from ((dt, *map(np.atleast_2d, case[:4]), case[4]) for case in group.cases if len(case[0]) < 400)


def test_the_collections_carex_and_darex():
    for dt, A, B, Q, R, scipy_fails in cases_of_scipy():
        x = solve_riccati(A, B, None, Q=Q, R=R, dt=dt)
        assert x.feedback_error < 1e-5
        if not scipy_fails:
            K = by_scipy(A, B, None, Q=Q, R=R, dt=dt)
            assert la.norm(x.feedback - K) <= 1e-7 * la.norm(K) + 1e-10
