"""Differential equations, against the exponential of their Hamiltonian and against closed forms."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support import (
    dense,
    dense_regulator,
    mass,
    need_direct_solver,
    need_multigrid,
    random_block,
    relative_error,
    run,
    run_json,
    second_difference,
    stable,
    star,
)

from distkrylov import (
    ConvergenceError,
    InputError,
    Reason,
    Trajectory,
    heat_model,
    load_solution,
    second_order_system,
    solve_differential_lyapunov,
    solve_differential_riccati,
)

TIMES = [0, 1e-3, 0.07, 1.0, 1.5, 9.0]
SAMPLES = Path(__file__).parents[1] / "samples" / "v3"


def exact(A, E, F, times, G=0, X0=None):
    """E X' E* = A X E* + E X A* - E X G X E* + F, in steps that keep the exponential small."""
    n = A.shape[0]
    inverse = np.eye(n) if E is None else la.inv(dense(E))
    A, F, X = inverse @ dense(A), inverse @ F @ star(inverse), np.zeros((n, n)) if X0 is None else X0 @ star(X0)
    hamiltonian = np.block([[-star(A), G + np.zeros((n, n))], [F, A]])
    rate = abs(la.eigvals(hamiltonian).real).max()
    for interval in np.diff(times, prepend=0):
        steps = int(interval * rate / 3) + 1
        exponential = la.expm(interval / steps * hamiltonian)
        for _ in range(steps):
            both = exponential[:, :n] + exponential[:, n:] @ X
            X = la.solve(both[:n].T, both[n:].T).T
        yield X


def assert_holds(found, answers, tol=1e-6):
    assert found.converged and max(found.error, found.residual) <= tol
    for t, X in zip(found.times, answers, strict=True):
        assert la.norm(found.at(t).to_dense() - X) <= max(found.error, 1e-11) * la.norm(X)


@pytest.mark.parametrize("has_mass", [False, True])
def test_lyapunov(comm, dtype, has_mass):
    need_direct_solver(comm)
    n = 70
    A, E, C, S = stable(n, dtype), mass(n, dtype) if has_mass else None, random_block(n, 2, dtype), np.diag([1, -0.5])
    X0 = None if has_mass else random_block(n, 1, dtype, seed=3)
    found = solve_differential_lyapunov(A, C, TIMES, S=S, E=E, X0=X0, comm=comm)
    assert_holds(found, exact(A, E, C @ S @ star(C), TIMES, X0=X0))
    assert found.rank < n and found.at(1).feedback is None
    assert np.allclose(found.to_dense(), found.at(9).to_dense(), atol=1e-13)


@pytest.mark.parametrize("mass_kind", [None, "definite", "general"])
def test_riccati(comm, dtype, mass_kind):
    """The plant is unstable."""
    need_direct_solver(comm)
    n, R, Q = 70, np.array([[2, 0.5], [0.5, 1]]), np.array([[0.1]])
    A, B, C = stable(n, dtype, shift=-0.2), random_block(n, 2, dtype) / 4, random_block(1, n, dtype, seed=1)
    E = {None: sp.identity(n), "general": mass(n, dtype), "definite": mass(n, dtype) + star(mass(n, dtype))}[mass_kind]
    X0 = 30 * random_block(n, 1, dtype, seed=3) if mass_kind else None
    found = solve_differential_riccati(A, B, C, TIMES, E if mass_kind else None, R=R, Q=Q, X0=X0, comm=comm)
    answers = list(exact(star(A), star(E), star(C) @ Q @ C, TIMES, B @ la.solve(R, star(B)), X0))
    assert_holds(found, answers)
    gains = [la.solve(R, star(B) @ X @ E) for X in answers]
    for t, K in zip(TIMES, gains, strict=True):
        assert la.norm(found.at(t).feedback - K) <= found.feedback_error * max(map(la.norm, gains)) * 2**0.5


def test_the_residual_is_the_true_one():
    n, step = 70, 1e-4
    A, E, C = stable(n), mass(n), random_block(n, 1)
    found = solve_differential_lyapunov(A, C, [1 - step, 1, 1 + step], E=E, tol=3e-2)
    before, X, after = (found.at(t).to_dense() for t in found.times)
    defect = A @ X @ E.T + E @ X @ A.T + C @ C.T - E @ (after - before) @ E.T / (2 * step)
    assert la.norm(defect) / la.norm(C @ C.T) == pytest.approx(found.at(1).residual, rel=1e-2)


def test_closed_forms():
    assert solve_differential_riccati([[0]], [[1]], [[1]], [0.5, 30]).at(0.5).feedback == pytest.approx(np.tanh(0.5))
    assert solve_differential_lyapunov([[0]], [[2]], 3).to_dense() == pytest.approx(12)
    decayed = solve_differential_lyapunov(-np.diag([1.0, 2]), np.zeros(2), [0, 5], X0=[0, 1])
    assert decayed.at(5).to_dense()[1, 1] == pytest.approx(np.exp(-20), rel=1e-9)
    assert solve_differential_lyapunov(stable(5), np.zeros(5), [1]).at(1).rank == 0
    assert solve_differential_lyapunov(stable(5), np.ones(5), [0]).at(0).rank == 0


@pytest.mark.parametrize("kind", ["factored", "multigrid", "matrix-free"])
def test_a_stiff_regulator_ends_at_the_algebraic_one(kind):
    model, options = heat_model(6), {"pc": "multigrid"} if kind == "multigrid" else {}
    if options:
        need_multigrid(None)
    A, E = (aslinearoperator(M) if kind == "matrix-free" else M for M in (model.A, model.E))
    found = solve_differential_riccati(A, model.B, model.C, np.geomspace(1e-7, 1e3, 30), E, R=1e-3, **options)
    X, K = dense_regulator(model.A, model.B, model.C, model.E, 1e-3 * np.eye(2))
    assert relative_error(found.to_dense(), X) <= found.error and relative_error(found.feedback, K) < 1e-5
    start = la.solve(dense(model.E), model.C.T)
    assert relative_error(found.at(1e-7).to_dense(), 1e-7 * start @ start.T) < 1e-3


@pytest.mark.parametrize("regulates", [False, True])
def test_a_stiff_structure_in_its_own_units(comm, regulates):
    """A projection that ignored its energy would be unstable."""
    need_direct_solver(comm)
    m, speed = 40, 1e5
    K, M = -(speed**2) * second_difference(m), sp.diags(np.linspace(1, 2, m))
    system = second_order_system(M, K / speed, K, np.eye(m)[:, -1:], np.eye(m)[-2:-1] * speed**2)
    A, E, B, C, times = system.A, system.E, dense(system.B).real, dense(system.C).real, np.array([0.1, 3, 20]) / speed
    units = np.repeat([1 / speed, 1], m)[:, None]
    A, E = (dense(X) / units * units.T for X in (A, E))
    if regulates:
        found = solve_differential_riccati(system, times=times, comm=comm)
        answers = (X / units / units.T for X in exact(A.T, E.T, (C * units.T).T @ (C * units.T), times, B @ B.T))
    else:
        found = solve_differential_lyapunov(system.A, B, times, E=system.E, comm=comm)
        answers = (X * units * units.T for X in exact(A, E, B @ B.T, times))
    assert_holds(found, answers)
    assert found.rank < 2 * m and np.allclose(found.left.T.conj() @ found.left, np.eye(found.rank))


def test_a_solution_that_escapes_keeps_the_times_before():
    with pytest.raises(ConvergenceError, match="beyond all bounds") as failure:
        solve_differential_riccati([[0]], [[1]], [[1]], [1, 1.5, 4], Q=-1)
    assert failure.value.solution.to_dense() == pytest.approx(-np.tan(1.5))
    found = solve_differential_lyapunov(-stable(20), np.ones(20), [1, 1e4], check=False)
    assert found.reason is Reason.UNSTABLE and found.times.tolist() == [1]


def test_limits_and_checkpoints(comm, shared_path):
    need_direct_solver(comm)
    n = 70
    A, C, options = stable(n), random_block(n, 1), {"comm": comm, "checkpoint": shared_path / "c"}
    answers = list(exact(A, None, C @ C.T, TIMES))
    full = solve_differential_lyapunov(A, C, TIMES, mem_max=7, check=False, **options)
    assert full.reason is Reason.MEM_MAX and full.stats.peak_vectors <= 7 and full.checkpointed
    assert 1e-6 < relative_error(full.to_dense(), answers[-1]) <= full.error
    stopped = solve_differential_lyapunov(A, C, TIMES, callback=lambda _: True, check=False, **options)
    assert stopped.reason is Reason.CALLBACK and stopped.rank > full.rank
    found = solve_differential_lyapunov(A, C, TIMES, **options)
    assert found.resumed_from == stopped.stats.iterations
    assert_holds(found, answers)
    with pytest.raises(InputError, match="different equation"):
        solve_differential_lyapunov(2 * A, C, TIMES, **options)


def test_an_unreachable_tolerance():
    found = solve_differential_lyapunov(stable(200), np.ones(200), TIMES, tol=1e-17, check=False)
    assert found.reason is Reason.ROUNDING and found.error < 1e-11 and found.rank < 100


@pytest.mark.parametrize("name", ["folder", "file.mat"])
def test_a_trajectory_is_stored_whole(tmp_path, name):
    found = solve_differential_riccati(stable(9, complex), random_block(9, 2), np.ones((1, 9)), TIMES, mass(9))
    found.save(tmp_path / name)
    loaded = load_solution(tmp_path / name)
    assert isinstance(loaded, Trajectory) and loaded.error == found.error and loaded.times.tolist() == TIMES
    for t in TIMES:
        assert np.allclose(loaded.at(t).to_dense(), found.at(t).to_dense(), rtol=0, atol=1e-14)
        assert np.allclose(loaded.at(t).feedback, found.at(t).feedback, rtol=0, atol=1e-14)
    found.at(1).save(tmp_path / "one")
    assert np.array_equal(load_solution(tmp_path / "one").feedback, found.at(1).feedback)


def test_the_stored_samples_open(tmp_path):
    """Those of X' = 1 - X², and of a Gramian that was stopped at seven vectors."""
    assert json.loads((SAMPLES / "trajectory" / "report.json").read_text())["format_version"] == 3
    assert load_solution(SAMPLES / "trajectory").at(0.5).feedback == pytest.approx(np.tanh(0.5))
    shutil.copytree(SAMPLES / "trajectory-checkpoint", tmp_path / "c")
    found = solve_differential_lyapunov(stable(20), np.ones(20), [1.0], checkpoint=tmp_path / "c")
    assert found.resumed_from
    assert_holds(found, exact(stable(20), None, np.ones((20, 20)), [1.0]))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"times": []}, "at least one"),
        ({"times": [[1, 2]]}, "list of real numbers"),
        ({"times": [2, 1]}, "must rise"),
        ({"times": [-1, 1]}, "not be negative"),
        ({"times": [np.inf]}, "finite"),
        ({"X0": np.ones(5)}, "X0 is 5×1, but needs 6 rows"),
        ({"E": np.diag([1.0, 1, 1, 1, 1, 0])}, "E is singular"),
        ({"Q": -1, "psd": True}, "psd needs"),
    ],
)
def test_bad_input(comm, keywords, message):
    with pytest.raises(InputError, match=message):
        solve_differential_riccati(stable(6), np.ones(6), np.ones(6), **{"times": [1]} | keywords, comm=comm)


def test_what_is_not_used_is_said():
    found = solve_differential_lyapunov(stable(6), np.ones(6), [1], X0=np.eye(6), method="restarted", compress_tol=0)
    assert all(any(word in note for note in found.notes) for word in ("X0 is square", "compress_tol", "restarted"))
    assert not found.stats.factorizations
    with pytest.raises(InputError, match="not one of the trajectory's times. The nearest is 1"):
        found.at(0.5)


def test_the_command_line(tmp_path):
    n = 12
    A, B, N, X0 = stable(n), random_block(n, 1), 0.5 * np.eye(n)[::-1], random_block(n, 1, seed=2)
    np.savez(file := tmp_path / "m.npz", A=A.toarray(), B=B, C=B.T, N0=N, Z=X0)
    run_json("--system", file, "--riccati", "--times", *TIMES, "--X0", f"{file}:Z", "--out", tmp_path / "r.mat")
    assert_holds(load_solution(tmp_path / "r.mat"), exact(A.T, None, B @ B.T, TIMES, B @ B.T, X0))
    done = run("--A", f"{file}:A", "--C", f"{file}:B", "--times", 1, 2)
    assert "at the worst of 2 times" in done.stdout

    run_json("--system", file, "--gramian", "observability", "--term", f"{file}:N0", "--out", tmp_path / "t")
    X = load_solution(tmp_path / "t").to_dense()
    assert la.norm(A.T @ X + X @ A + N.T @ X @ N + B @ B.T) <= 1e-6 * la.norm(B @ B.T)
    sylvester = [word for pair in zip(("--A", "--B", "--C", "--D"), "AABZ", strict=True) for word in pair]
    sylvester[1::2] = [f"{file}:{name}" for name in sylvester[1::2]]
    run_json(*sylvester, "--term", f"{file}:N0", f"{file}:N0", "--out", tmp_path / "s")
    X = load_solution(tmp_path / "s").to_dense()
    assert la.norm(A @ X + X @ A + N @ X @ N + B @ X0.T) <= 1e-6 * la.norm(B @ X0.T)
    for flags, message in [
        ([*sylvester, "--term", file], "two files"),
        (["--system", file, "--X0", file], "needs --times"),
        (["--system", file, "--times", 1, "--hsv"], "does not go with"),
        (["--system", file, "--riccati", "--term", file], "without --times or --riccati"),
    ]:
        done = run(*flags)
        assert done.returncode == 2 and message in done.stderr
