"""Every program, flag, exit status and JSON field that the release 5fa0071 made public."""

import csv
import json
from importlib.metadata import entry_points

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import python

import distkrylov

NUMBER = (int, float)
SUMMARY = {
    bool: "converged checkpointed",
    str: "reason method message backend",
    NUMBER: "residual residual_bound seconds",
    int: """rank ranks iterations restarts a_calls a_matvecs b_calls b_matvecs norm_matvecs check_matvecs inner_solves
        factorizations peak_vectors reductions peak_rss_bytes max_rank_rss_bytes median_rank_rss_bytes""",
    (int, type(None)): "resumed_from",
    list: "notes",
    dict: "phase_seconds phase_flops phase_bytes",
}
REPORT = {str: "format equation", int: "format_version", list: "shape", dict: "history settings versions"}
ROW = """method converged reason iterations restarts rank a_calls a_matvecs b_calls b_matvecs efficiency inner_solves
    peak_vectors residual seconds message"""
SOLVER_FLAGS = """--tol 1e-7 --norm 2 --mem-max 60 --max-restarts 90 --compress-tol 1e-14 --psd --inner iterative
    --pc jacobi --inner-tol 1e-10 --check-every 2 --max-time 100 --backend serial --quiet"""

A = sp.diags([1.2, -3.0, 0.8], [-1, 0, 1], (30, 30), format="csr")
E = sp.diags([0.1, 1.0, 0.2], [-1, 0, 1], (30, 30), format="csr")
C = np.cos(np.outer(np.arange(30), [1.0, 2.0]))


@pytest.fixture
def call(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"A": A, "B": C, "C": C.T + 1, "E": E})
    np.save(tmp_path / "s.npy", np.diag([1.0, 2.0]))

    def call(program, flags, status=0):
        done = python("-m", f"distkrylov.{program}", *flags.split(), cwd=tmp_path)
        assert done.returncode == status, done.stderr
        return json.loads(done.stdout) if "--json" in flags else done.stdout

    return call


def assert_fields(record, kinds):
    for kind, names in kinds.items():
        for name in names.split():
            assert isinstance(record[name], kind), name


def test_the_solver_flags_and_the_report(call, tmp_path):
    source = "--problem laplace --n 8 --seed 3 --unnormalized --trans --method restarted"
    summary = call("run", f"{source} {SOLVER_FLAGS} --checkpoint c --checkpoint-every 0 --out x --json")
    report = json.loads((tmp_path / "x" / "report.json").read_text())
    assert_fields(summary, SUMMARY)
    assert_fields(report, REPORT | {dict: "arrays", int: "checksum"})
    assert report.items() >= summary.items() and (report["equation"], report["shape"]) == ("lyapunov", [64, 64])
    given = {"seed": 3, "unnormalized": True, "tol": 1e-7, "norm": "2", "mem_max": 60, "max_restarts": 90, "psd": True}
    given |= {"compress_tol": 1e-14, "inner": "iterative", "pc": "jacobi", "inner_tol": 1e-10, "check_every": 2}
    assert report["settings"].items() >= (given | {"max_time": 100, "checkpoint": "c", "checkpoint_every": 0}).items()
    lists = "iterations residuals cycle_ends residual_ranks solution_ranks min_eigenvalues"
    assert_fields(report["history"], {list: lists})
    assert_fields(report["versions"], {str: "distkrylov python numpy scipy"})
    assert_fields(report["arrays"]["left"], {list: "shape offsets checksums", str: "dtype"})
    assert np.load(tmp_path / "x" / "left.npy").shape == (64, len(np.load(tmp_path / "x" / "core.npy")))


@pytest.mark.parametrize("problem", ["", "--problem convdiff", "--problem laplace-exp"])
def test_the_problems(call, problem):
    assert call("run", f"{problem} --n 6 --json")["method"] == "restarted"


@pytest.mark.parametrize(
    ("flags", "residual"),
    [
        ("--A m.mat:A --B m.mat:A --C m.mat:B --D m.mat:B", lambda X: A @ X + X @ A + C @ C.T),
        (
            "--A m.mat:A --C m.mat:B --E m.mat:E --S s.npy --trans",
            lambda X: A.T @ X @ E + E.T @ X @ A + C * [1, 2] @ C.T,
        ),
        ("--system m.mat --gramian controllability", lambda X: A @ X @ E.T + E @ X @ A.T + C @ C.T),
        ("--system m.mat --gramian observability", lambda X: A.T @ X @ E + E.T @ X @ A + (C + 1) @ (C + 1).T),
    ],
    ids=["sylvester", "lyapunov", "controllability", "observability"],
)
def test_equations_from_files_to_matlab(call, tmp_path, flags, residual):
    call("run", f"{flags} --out x.mat")
    x = scipy.io.loadmat(tmp_path / "x.mat")
    assert abs(residual(x["left"] @ x["core"] @ x.get("right", x["left"]).T)).max() < 1e-4
    assert x["converged"].item() and x["reason"].item() == "converged" and x["residual"].item() <= 1e-6
    assert x["format_version"].item() >= 1 and x["method"].item()
    assert_fields(json.loads(x["report"].item()), REPORT)


@pytest.mark.parametrize("method", ["auto", "restarted", "adi"])
def test_hankel_singular_values(call, tmp_path, method):
    summary = call("run", f"--system m.mat --hsv --method {method} --out x --json")
    np.testing.assert_allclose(summary["hsv"][:4], distkrylov.hankel_singular_values(A, C, C.T + 1, E)[:4], atol=1e-4)
    assert_fields(summary, SUMMARY)
    for gramian in ("controllability", "observability"):
        assert_fields(summary[gramian], SUMMARY)
        assert distkrylov.load_solution(tmp_path / "x" / gramian).residual == summary[gramian]["residual"] <= 1e-6


def test_gramians_to_matlab(call, tmp_path):
    assert "Hankel singular values" in call("run", "--system m.mat --hsv --out x.mat")
    assert (tmp_path / "x_controllability.mat").exists() and (tmp_path / "x_observability.mat").exists()


def test_exit_statuses(call):
    assert call("run", "--A missing --C missing", status=2) == ""
    assert call("run", "--n 8 --mem-max 24 --max-restarts 0 --json", status=3)["reason"] == "max_restarts"
    assert call("run", "--n 8 --max-time 1e-9 --checkpoint c --json", status=75)["reason"] == "time_limit"


def test_petsc_and_its_options(launcher, call):
    summary = call("run", "--n 4 --backend petsc --method eksm --inner ksp -inner_pc_type jacobi --json")
    assert (summary["backend"], summary["factorizations"]) == ("petsc", 0)


def test_help_version_and_the_command(call):
    assert call("run", "--version") == call("compare", "--version") == f"distkrylov {distkrylov.__version__}\n"
    assert all("usage" in call(program, "--help") for program in ("run", "compare", "plot", "scaling"))
    (command,) = set(entry_points(group="console_scripts", name="distkrylov"))
    done = python("-c", f"import sys, {command.module} as m; sys.exit(m.{command.attr}())", "--n", 3, "--json")
    assert json.loads(done.stdout)["converged"]


def test_compare(call, tmp_path):
    flags = f"--problem laplace --n 6 {SOLVER_FLAGS} --methods restarted,two-pass eksm:iterative:ilu"
    rows = call("compare", f"{flags} --out x --json")
    assert [row["method"] for row in rows] == ["restarted", "two-pass", "eksm:iterative:ilu"]
    assert rows[0].keys() >= set(ROW.split()) and distkrylov.load_solution(tmp_path / "x/eksm-iterative-ilu").converged
    header, *lines = csv.reader(call("compare", "--system m.mat --csv").splitlines())
    assert header[: len(ROW.split())] == ROW.split() and len(lines) >= 5


def test_plot_and_scaling(call, tmp_path):
    pytest.importorskip("matplotlib")
    call("run", "--problem laplace --n 6 --out sweep/x")
    call("plot", "sweep/x sweep/x/report.json --out p.svg --labels a b --panels residuals ranks eigenvalues --title T")
    call("plot", "sweep/x")
    assert "speed-up" in call("scaling", "sweep --plot s.pdf")
    assert all((tmp_path / name).stat().st_size for name in ("p.svg", "distkrylov.png", "s.pdf"))
