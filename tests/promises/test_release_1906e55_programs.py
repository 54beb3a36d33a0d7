"""Every program, flag, exit status and JSON field that the release 1906e55 added."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from support import python

import distkrylov

NUMBER = (int, float)
ADDED = {str: "kernels", NUMBER: "serial_seconds halo"}
REDUCTION = {
    bool: "converged",
    str: "reason method message backend kernels",
    NUMBER: "error_bound hsv_error seconds",
    int: """order ranks iterations a_calls a_matvecs inner_solves factorizations peak_rss_bytes max_rank_rss_bytes
        median_rank_rss_bytes""",
    (float, type(None)): "dt",
    list: "notes hsv",
    dict: "phase_seconds",
}

A = sp.diags([1.2, -3.0, 0.8], [-1, 0, 1], (30, 30)).toarray()
E = sp.diags([0.1, 1.0, 0.2], [-1, 0, 1], (30, 30)).toarray()
B, C, D = np.cos(np.outer(np.arange(30), [1.0, 2.0])), np.linspace(0, 1, 30)[None], np.array([[1.0, 2.0]])
R = np.diag([2.0, 3.0])


@pytest.fixture
def call(tmp_path):
    matrices = {"A": sp.csc_matrix(A), "B": B, "C": C, "D": D, "E": sp.csc_matrix(E), "R": R, "K0": 0.01 * B.T}
    scipy.io.savemat(tmp_path / "m.mat", matrices)
    scipy.io.savemat(tmp_path / "d.mat", {"A": A / 8, "B": B, "C": C, "Ts": 0.1})
    scipy.io.savemat(tmp_path / "a.mat", {"A": A})

    def call(flags, status=0, module="distkrylov"):
        done = python("-m", module, *flags.split(), cwd=tmp_path)
        assert done.returncode == status, done.stderr
        return json.loads(done.stdout) if "--json" in flags else done.stdout

    return call


def assert_fields(record, kinds):
    for kind, names in kinds.items():
        for name in names.split():
            assert isinstance(record[name], kind), name


def error_at_rest(stored):
    reduced = stored["D"] - stored["C"] @ la.solve(stored["A"], stored["B"])
    return la.norm(D - C @ la.solve(A, B) - reduced)


def test_the_programs_by_name(call):
    for program in ("run", "compare", "plot", "scaling"):
        assert call(f"{program} --help") == call("--help", module=f"distkrylov.{program}")


@pytest.mark.parametrize(
    ("flags", "equation", "residual"),
    [
        (
            "--A m.mat:A --B d.mat:A --C m.mat:B --D m.mat:B --E m.mat:E --F m.mat:E",
            "sylvester",
            lambda X: A @ X @ E + E @ X @ A / 8 + B @ B.T,
        ),
        (
            "--A d.mat:A --C m.mat:B --E m.mat:E --stein --trans",
            "stein",
            lambda X: A.T @ X @ A / 64 - E.T @ X @ E + B @ B.T,
        ),
        ("--system d.mat", "stein", lambda X: A @ X @ A.T / 64 - X + B @ B.T),
    ],
    ids=["masses", "stein", "sampling time"],
)
def test_equations(call, tmp_path, flags, equation, residual):
    assert_fields(call(f"{flags} --backend serial --threads 2 --out x --json"), ADDED)
    x = distkrylov.load_solution(tmp_path / "x")
    assert x.equation == equation and abs(residual(x.to_dense())).max() < 1e-4


def test_a_regulator(call, tmp_path):
    inputs = la.solve(E, B)
    K = la.solve(R, inputs.T @ la.solve_continuous_are(la.solve(E, A), inputs, C.T @ C, R))
    summary = call("run --system m.mat --riccati --R m.mat:R --K0 m.mat:K0 --method adi --tol 1e-9 --out x --json")
    assert 0 <= summary["feedback_error"] < 1e-3
    assert json.loads((tmp_path / "x" / "report.json").read_text())["equation"] == "riccati"
    call("--A m.mat:A --B m.mat:B --C m.mat:C --E m.mat:E --riccati --R m.mat:R --out x.mat")
    for stored in (np.load(tmp_path / "x" / "feedback.npy"), scipy.io.loadmat(tmp_path / "x.mat")["feedback"]):
        assert la.norm(stored - K) < 1e-4 * la.norm(K)


def test_the_error_of_hankel_singular_values(call):
    summary = call("--problem heat --n 4 --hsv --json")
    np.testing.assert_allclose(summary["hsv"][:3], [0.0542648, 0.00696063, 0.00425165], rtol=1e-4)
    assert summary["hsv_converged"] is True and 0 <= summary["hsv_error"] <= 1e-6 * summary["hsv"][0]
    assert call("--system m.mat --hsv --tol 1e-18 --json", status=3)["hsv_converged"] is False


def test_a_reduction_to_a_folder(call, tmp_path):
    flags = "--system a.mat --B m.mat:B --C m.mat:C --D m.mat:D --E m.mat:E --reduce 4 --checkpoint c --out x --json"
    assert call(f"{flags} --max-time 1e-9", status=75)["reason"] == "time_limit"
    summary = call(flags)
    assert_fields(summary, REDUCTION)
    report = json.loads((tmp_path / "x" / "report.json").read_text())
    assert report.items() >= summary.items() and (report["equation"], report["order"]) == ("balanced truncation", 4)
    stored = {name: np.load(tmp_path / "x" / f"{name}.npy") for name in ["A", "B", "C", "D", "hsv", "left", "right"]}
    assert error_at_rest(stored) <= summary["error_bound"] < 0.1 and stored["left"].shape == (30, 4)
    assert stored["hsv"].ravel().tolist() == summary["hsv"]


def test_a_reduction_to_matlab(call, tmp_path):
    summary = call("--system m.mat --max-error 1e-3 --out x.mat --json")
    stored = scipy.io.loadmat(tmp_path / "x.mat")
    assert all(stored[name].item() == summary[name] for name in ("order", "error_bound", "hsv_error"))
    assert error_at_rest(stored) <= summary["error_bound"] <= 1e-3 and stored["hsv"].ravel().tolist() == summary["hsv"]
    assert stored["left"].shape == stored["right"].shape == (30, summary["order"])


def test_discrete_time_is_kept(call, tmp_path):
    assert call("--system d.mat --reduce 2 --out x --json")["dt"] == np.load(tmp_path / "x" / "dt.npy").item() == 0.1
    assert call("--system a.mat --B m.mat:B --C m.mat:C --stein --hsv", status=2) == ""  # unstable in discrete time


def test_multigrid_and_its_options_on_petsc(launcher, call):
    flags = "--problem heat --n 6 --backend petsc --method adi --inner iterative --pc multigrid"
    assert call(f"{flags} -multigrid_pc_gamg_threshold 0.01 --json")["converged"]


def test_compare(call):
    for flags in (
        "--system m.mat --riccati --R m.mat:R --K0 m.mat:K0",
        "--A d.mat:A --C m.mat:B --stein",
        "--A m.mat:A --B m.mat:A --C m.mat:B --D m.mat:B --F m.mat:E",
        "--problem heat --n 4",
    ):
        rows = call(f"compare {flags} --backend serial --threads 1 --methods restarted adi --json")
        assert [row["converged"] for row in rows] == [True, True]


def test_plot_of_a_reduced_model(call, tmp_path):
    pytest.importorskip("matplotlib")
    distkrylov.balanced_truncation(A, B, C, E, D=D, order=3).save(tmp_path / "x.mat")
    call("plot x.mat --system m.mat --panels hsv response --out p.svg")
    assert (tmp_path / "p.svg").stat().st_size
