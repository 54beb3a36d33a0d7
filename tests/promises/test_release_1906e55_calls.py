"""Every call, argument and member that the release 1906e55 added."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import distkrylov

N = 30
A = sp.diags([1.2, -3.0, 0.8], [-1, 0, 1], (N, N), format="csr")
E = sp.diags([0.1, 1.0, 0.2], [-1, 0, 1], (N, N), format="csr")
B, C, D = np.cos(np.outer(np.arange(N), [1.0, 2.0])), np.linspace(0, 1, N)[None], np.array([[1.0, 2.0]])
METHODS = ["auto", "restarted", "sksm", "two-pass", "eksm", "restarted-eksm", "adi"]
OPTIONS = {
    "method": "restarted",
    "tol": 1e-5,
    "norm": "2",
    "mem_max": 40,
    "max_restarts": 50,
    "compress_tol": 1e-14,
    "psd": True,
    "inner": "iterative",
    "pc": "jacobi",
    "inner_tol": 1e-11,
    "check_every": 2,
    "checkpoint_every": 0.0,
    "max_time": 100.0,
    "check": False,
    "threads": 2,
}
FREQUENCIES = 1j * np.r_[0, np.geomspace(0.01, 100, 12)]


def close(X, expected, tol=1e-4):
    return la.norm(X - expected) <= tol * la.norm(expected)


def dense(M):
    return M.toarray() if sp.issparse(M) else np.asarray(M)


def standard(A, B, E):
    return (dense(A), dense(B)) if E is None else (la.solve(dense(E), dense(A)), la.solve(dense(E), dense(B)))


def hankel_values(A, B, C, E=None, discrete=False):
    (A, B), C = standard(A, B, E), dense(C)
    solve = la.solve_discrete_lyapunov if discrete else lambda M, Q: la.solve_continuous_lyapunov(M, -Q)
    return np.sort(abs(la.eigvals(solve(A, B @ B.T) @ solve(A.T, C.T @ C))) ** 0.5)[::-1]


def is_within_bound(rom, A, B, C, D=0, E=None, points=FREQUENCIES):
    A = dense(A)
    E = np.eye(len(A)) if E is None else dense(E)
    full = [C @ la.solve(s * E - A, B) + D for s in points]
    reduced = [rom.C @ la.solve(s * np.eye(rom.order) - rom.A, rom.B) + rom.D for s in points]
    return np.linalg.norm(np.subtract(full, reduced), 2, axis=(1, 2)).max() <= rom.error_bound < 0.1 * rom.hsv[0]


def regulator(A, B, C, E, R):
    Y = la.solve_continuous_are(*standard(A, B, E), C.T @ C, R)
    inverse = la.inv(dense(E))
    return inverse.T @ Y @ inverse, la.solve(R, (inverse @ B).T @ Y)


def test_names():
    names = """solve_stein solve_riccati balanced_truncation heat_model read_system System ReducedModel
        AccuracyWarning"""
    scope = {}
    exec("from distkrylov import *", scope)
    assert scope.keys() >= set(names.split()) <= set(dir(distkrylov))
    assert distkrylov.Reason.UNSTABLE == "unstable"


def test_sylvester_with_mass_matrices(comm):
    G, F = A[:20, :20].T, E[:20, :20]
    x = distkrylov.solve_sylvester(A, G, B, B[:20], E=E, F=F, comm=comm)
    X = np.asarray(x)
    assert close(A @ X @ F + E @ X @ G, -B @ B[:20].T) and x.equation == "sylvester"


def test_solve_stein(comm):
    M, S = A / 8, np.diag([1.0, -2.0])
    for x in (
        distkrylov.solve_stein(M, B, S, E, True),
        distkrylov.solve_stein(A=M, C=B, S=[1, -2], E=E, trans=True, comm=comm),
    ):
        X = x.to_dense()
        assert x.equation == "stein" and x.right is x.left and close(M.T @ X @ M - E.T @ X @ E, -B @ S @ B.T)


@pytest.mark.parametrize("R", [2.0, [2.0, 2.0], 2 * np.eye(2)], ids=["number", "diagonal", "array"])
def test_solve_riccati(comm, R):
    X, K = regulator(A, B, C, E, 2 * np.eye(2))
    for x in (
        distkrylov.solve_riccati(A, B, C, E, R=R),
        distkrylov.solve_riccati(A=A, B=B, C=C, E=E, R=R, K0=0.5 * K, method="adi", tol=1e-9, comm=comm),
    ):
        assert x.equation == "riccati" and close(x.to_dense(), X) and close(x.feedback, K)
        assert x.feedback.shape == (2, N) and (x.feedback_error is None or 0 <= x.feedback_error < 1e-3)


def test_an_unstable_closed_loop_is_a_reason():
    with pytest.raises(distkrylov.ConvergenceError) as failure:
        distkrylov.solve_riccati(np.diag([1.0, -1.0]), [[0.0], [1.0]], [[0.0, 1.0]])
    assert failure.value.solution.reason is distkrylov.Reason.UNSTABLE


@pytest.mark.parametrize("form", [sp.csc_array, dense, aslinearoperator])
@pytest.mark.parametrize("method", METHODS)
def test_methods_and_forms_of_input(method, form):
    x = distkrylov.solve_stein(form(A / 8), B, method=method)
    assert close(x.to_dense(), la.solve_discrete_lyapunov(A.toarray() / 8, B @ B.T))
    x = distkrylov.solve_riccati(form(A), B, C, method=method)
    assert close(x.feedback, regulator(A, B, C, np.eye(N), np.eye(2))[1])
    rom = distkrylov.balanced_truncation(form(A), B, C, order=3, method=method, tol=1e-4)
    assert rom.order == 3 and is_within_bound(rom, A, B, C)


def test_every_option(tmp_path):
    seen = []
    for solve, given in ((distkrylov.solve_stein, (A / 8, B)), (distkrylov.solve_riccati, (A, B, C))):
        x = solve(*given, checkpoint=tmp_path / solve.__name__, callback=seen.append, **OPTIONS)
        assert x.converged and x.checkpointed and x.settings.items() >= OPTIONS.items()
        assert solve(*given, **dict.fromkeys(OPTIONS)).converged
    assert seen
    seen.clear()
    rom = distkrylov.balanced_truncation(A, B, C, order=3, checkpoint=tmp_path / "c", callback=seen.append, **OPTIONS)
    assert is_within_bound(rom, A, B, C) and isinstance(seen[0], distkrylov.Progress)


def test_multigrid(comm):
    if comm is None:
        pytest.importorskip("pyamg")
    s = distkrylov.heat_model(6)
    x = distkrylov.solve_lyapunov(s.A, s.B, E=s.E, method="adi", inner="iterative", pc="multigrid", comm=comm)
    half = s.A @ x.to_dense() @ s.E.T
    assert close(half + half.T, -dense(s.B) @ dense(s.B).T)


def test_new_members_of_a_solution():
    x = distkrylov.solve_lyapunov(A, B, method="restarted")
    assert x.equation == "lyapunov" and x.feedback is None and x.feedback_error is None
    assert np.array_equal(np.asarray(x), x.to_dense()) and x.stats.serial_seconds >= 0 and x.stats.halo >= 0


def test_balanced_truncation(comm):
    values = hankel_values(A, B, C, E)
    with distkrylov.balanced_truncation(A=A, B=B, C=C, E=E, D=D, dt=None, order=4, comm=comm) as rom:
        assert isinstance(rom, distkrylov.ReducedModel) and rom.order == 4 and rom.dt is None
        assert [M.shape for M in (rom.A, rom.B, rom.C, rom.D)] == [(4, 4), (4, 2), (1, 4), (1, 2)]
        assert is_within_bound(rom, A, B, C, D, E) and la.eigvals(rom.A).real.max() < 0
        assert close(rom.hsv[:5], values[:5], 1e-5) and 0 <= rom.hsv_error <= 1e-6 * values[0]
        assert close(la.solve_continuous_lyapunov(rom.A, -rom.B @ rom.B.T), np.diag(values[:4]))
        left = rom.left.conj().T
        assert close(left @ A @ rom.right, rom.A) and close(left @ E @ rom.right, np.eye(4))
        assert isinstance(rom.notes, list)
    rom.destroy()
    assert np.array_equal(pickle.loads(pickle.dumps(rom)).A, rom.A)
    rom = distkrylov.balanced_truncation(A, B, C, E, max_error=1e-3, comm=comm)
    assert rom.error_bound <= 1e-3 and is_within_bound(rom, A, B, C, E=E) and 4 * values[rom.order - 1 :].sum() > 1e-3


def test_discrete_time(comm):
    values = distkrylov.hankel_singular_values(A / 8, B, C, E, dt=0.1, comm=comm)
    assert close(values[:4], hankel_values(A / 8, B, C, E, discrete=True)[:4])
    rom = distkrylov.balanced_truncation(A / 8, B, C, E, dt=True, order=3, comm=comm)
    assert rom.dt == 1 and is_within_bound(rom, A / 8, B, C, E=E, points=np.exp(1j * np.linspace(0, np.pi, 9)))


def test_a_descriptor_system(comm):
    given = [[-3.0, 1.0], [1.0, -1.0]], [[0.0], [1.0]], [[0.0, 1.0]], np.diag([1.0, 0.0])
    rom = distkrylov.balanced_truncation(*given, order=1, comm=comm)
    assert np.allclose([rom.A, rom.C @ rom.B, rom.D], [[[-2]], [[1]], [[1]]])
    assert close(distkrylov.hankel_singular_values(*given, comm=comm)[0:1], [0.25])
    feedback = distkrylov.solve_riccati(given[0], given[1], [[1.0, 0.0]], given[3], comm=comm).feedback
    assert close(feedback, [[5**0.5 - 2, 0]])


def test_a_system_as_one_object():
    values = hankel_values(A / 8, B, C, E, discrete=True)
    by_position = distkrylov.System(A / 8, B, C, D, E, 0.5, ["a note"])
    assert by_position.notes == ["a note"]
    members = {"A": A / 8, "B": B, "C": C, "D": D, "E": E, "dt": 0.5}
    for system in (by_position, distkrylov.System(**members, notes=[]), SimpleNamespace(**members)):
        rom = distkrylov.balanced_truncation(system, order=3)
        assert close(distkrylov.hankel_singular_values(system)[:4], values[:4]) and rom.dt == 0.5 and close(rom.D, D)
    bare = distkrylov.System(A)
    assert (bare.B, bare.C, bare.D, bare.E, bare.dt, bare.notes) == (None, None, None, None, None, [])


def test_a_model_put_together_by_hand(tmp_path):
    one, basis = np.eye(1), np.eye(3, 1)
    by_position = distkrylov.ReducedModel(-one, one, 2 * one, 3 * one, np.ones(1), 0.1, 0.2, basis, 2 * basis, [], 0.5)
    members = {
        name: getattr(by_position, name)
        for name in ["A", "B", "C", "D", "hsv", "hsv_error", "error_bound", "left", "right"]
    }
    assert (members["hsv_error"], members["error_bound"], members["right"][0, 0]) == (0.1, 0.2, 2)
    for rom, name in ((by_position, "folder"), (distkrylov.ReducedModel(**members), "file.mat")):
        rom.save(path=tmp_path / name)
        system = distkrylov.read_system(path=tmp_path / name)
        assert [dense(M).item() for M in (system.A, system.B, system.C, system.D)] == [-1, 1, 2, 3]
        assert system.dt == rom.dt == (0.5 if name == "folder" else None)


def test_shortfalls_and_errors_of_a_reduction():
    assert issubclass(distkrylov.AccuracyWarning, UserWarning) and distkrylov.AccuracyWarning("text", 0.5).error == 0.5
    with pytest.warns(distkrylov.AccuracyWarning) as caught:
        distkrylov.balanced_truncation(A, B, C, max_error=1e-30)
    assert 1e-30 < caught.pop(distkrylov.AccuracyWarning).message.error < 1e-6
    for matrix, request in ((A, {}), (A, {"order": 0}), (A, {"order": 2, "max_error": 1.0}), (-A, {"order": 2})):
        with pytest.raises(distkrylov.InputError):
            distkrylov.balanced_truncation(matrix, B, C, **request)
    with pytest.raises(distkrylov.ConvergenceError) as failure:
        distkrylov.balanced_truncation(A, B, C, order=2, method="adi", callback=lambda progress: True)
    assert failure.value.solution.reason is distkrylov.Reason.CALLBACK


def test_heat_model():
    assert distkrylov.heat_model().A.shape == (12**3, 12**3)
    s = distkrylov.heat_model(n=4)
    assert isinstance(s, distkrylov.System) and s.A.shape == s.E.shape == (64, 64) and s.dt is None
    assert close(hankel_values(s.A, s.B, s.C, s.E)[:3], [0.0542648, 0.00696063, 0.00425165])


@pytest.mark.mpi
def test_petsc_objects(world):
    from petsc4py import PETSc
    from slepc4py import SLEPc

    b, ones = PETSc.Vec().createMPI(N, comm=world), np.ones((N, 1))
    b.set(1)
    rows = A[slice(*b.getOwnershipRange())].astype(PETSc.ScalarType)
    mat = PETSc.Mat().createAIJ((b.getSizes(),) * 2, csr=(rows.indptr, rows.indices, rows.data), comm=world)
    with distkrylov.balanced_truncation(mat, b, b, order=2) as rom:
        assert all(isinstance(basis, SLEPc.BV) and basis.getSizes()[1] == 2 for basis in (rom.left, rom.right))
        assert is_within_bound(rom, A, ones, ones.T)
    assert not rom.left.handle and not rom.right.handle
    with distkrylov.solve_riccati(mat, b, b) as x:
        assert isinstance(x.feedback, SLEPc.BV)
        assert close(x.to_dense(), regulator(A, ones, ones.T, np.eye(N), np.eye(1))[0])
    mat.scale(1 / 8)
    with distkrylov.solve_stein(mat, b) as x:
        assert close(x.to_dense(), la.solve_discrete_lyapunov(A.toarray() / 8, ones @ ones.T))
    mat.destroy()
    b.destroy()


def test_read_system(tmp_path):
    members = {"A": A, "B": B, "C": C, "D": D, "E": E}
    scipy.io.savemat(tmp_path / "m.mat", members | {"Ts": 0.5})
    scipy.io.savemat(tmp_path / "two.mat", {"one": members, "other": {"A": -A}})
    np.savez(tmp_path / "m.npz", **{"M" if name == "E" else name.lower(): dense(M) for name, M in members.items()})
    (tmp_path / "folder").mkdir()
    for name, M in members.items():
        for path in (f"stem.{name}.mtx", f"folder/{name}.mtx"):
            scipy.io.mmwrite(tmp_path / path, M)
    for path in ("m.mat", "two.mat:one", "m.npz", "stem", "stem.A.mtx", "folder"):
        system = distkrylov.read_system(f"{tmp_path}/{path}")
        assert isinstance(system, distkrylov.System) and system.notes and system.dt == {"m.mat": 0.5}.get(path)
        assert all(close(dense(getattr(system, name)), dense(M)) for name, M in members.items())


def test_a_second_order_system_is_read_as_one_of_first_order(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"M": E, "D": 2 * E, "K": -A, "B": B, "Cp": C, "Cv": 3 * C})
    s, shift = distkrylov.read_system(tmp_path / "m.mat"), 0.7j
    positions = la.solve(dense(shift**2 * E + 2 * shift * E - A), B)
    states = la.solve(dense(shift * s.E - s.A), dense(s.B))
    assert close(states, np.r_[positions, shift * positions]) and close(s.C @ states, (1 + 3 * shift) * C @ positions)
    assert distkrylov.balanced_truncation(s, order=4).right.shape == (2 * N, 4)


def test_pymor_solvers():
    pytest.importorskip("pymor")
    from pymor.solvers.matrix_equations.equations import LyapunovEquation, RiccatiEquation

    import distkrylov.pymor
    from distkrylov.pymor import RiccatiSolver, Solver

    assert set(distkrylov.pymor.__all__) >= {"RiccatiSolver", "Solver"}
    equation = RiccatiEquation.from_matrices(A, E, B, C, trans=True)
    for solver in (
        RiccatiSolver(1e-5, "restarted", {"mem_max": 40}),
        RiccatiSolver(tol=1e-7, method="adi", options={}),
    ):
        Z = solver.solve(equation).to_numpy()
        assert close(Z @ Z.T, regulator(A, B, C, E, np.eye(2))[0])
    assert (RiccatiSolver().tol, RiccatiSolver().method, RiccatiSolver().options) == (1e-8, "auto", {})
    Z = Solver().solve(LyapunovEquation.from_matrices(A / 8, None, B, cont_time=False)).to_numpy()
    assert close(Z @ Z.T, la.solve_discrete_lyapunov(A.toarray() / 8, B @ B.T))
