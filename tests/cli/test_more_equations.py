"""Mass matrices on both sides, discrete time and regulators, from files."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from support import dense_regulator, mass, python, random_block, relative_error, run, run_json, stable

from distkrylov import balanced_truncation, load_solution, read_system, solve_sylvester
from distkrylov.run import main

A, E, B, C, R = stable(30), mass(30), random_block(30, 2), random_block(3, 30), np.diag([2.0, 3.0])


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("distkrylov.cli.launch.keep_blas_to_one_thread", lambda: None)
    scipy.io.savemat("m.mat", {"A": A, "B": B, "C": C, "E": E, "R": R, "K0": 0.01 * B.T, "D": np.ones((3, 2))})
    scipy.io.savemat("d.mat", {"A": A / 6, "B": B, "C": C, "Ts": 0.1})

    def call(flags, status=0):
        assert main([*flags.split(), "--backend", "serial", "--json"]) == status
        output = capsys.readouterr()
        return json.loads(output.out) if status != 2 else output.err

    return call


def test_sylvester_with_mass_matrices(call):
    call("--A m.mat:A --B d.mat:A --C m.mat:B --D m.mat:B --E m.mat:E --F m.mat:E --out x")
    expected = solve_sylvester(A, A / 6, B, B, E=E, F=E)
    assert relative_error(load_solution("x").to_dense(), expected.to_dense()) < 1e-9


@pytest.mark.parametrize("flags", ["--A d.mat:A --C d.mat:B --stein", "--system d.mat"])
def test_stein(call, flags):
    call(f"{flags} --out x")
    x = load_solution("x")
    assert (
        x.equation == "stein"
        and relative_error(x.to_dense(), la.solve_discrete_lyapunov(A.toarray() / 6, B @ B.T)) < 1e-9
    )


def test_a_discrete_model_is_reduced_and_plotted(call, tmp_path):
    assert call("--system d.mat --reduce 3 --out rom.mat")["dt"] == read_system("rom.mat").dt == 0.1
    np.testing.assert_allclose(
        read_system("rom.mat").A, balanced_truncation(read_system("d.mat"), order=3).A, atol=1e-9
    )
    pytest.importorskip("matplotlib")
    assert python("-m", "distkrylov.plot", "rom.mat").returncode == 0 and (tmp_path / "distkrylov.png").stat().st_size


@pytest.mark.parametrize("source", ["--system m.mat", "--A m.mat:A --B m.mat:B --C m.mat:C --E m.mat:E"])
def test_regulator(call, source):
    summary = call(f"{source} --riccati --R m.mat:R --K0 m.mat:K0 --method adi --tol 1e-10 --out lqr.mat")
    error = relative_error(scipy.io.loadmat("lqr.mat")["feedback"], dense_regulator(A, B, C, E, R)[1])
    assert error <= summary["feedback_error"] < 1e-6
    assert any("feed-through" in note for note in summary["notes"]) == ("system" in source)


@pytest.mark.parametrize("out", ["lqr", "lqr.mat"])
def test_each_rank_writes_its_part_of_the_feedback(call, launcher, out):
    run_json("--system", "m.mat", "--riccati", "--out", out, ranks=3)
    stored = np.load("lqr/feedback.npy") if out == "lqr" else scipy.io.loadmat(out)["feedback"]
    assert relative_error(stored, dense_regulator(A, B, C, E)[1]) < 1e-9
    assert np.array_equal(load_solution(out).feedback, stored)


@pytest.mark.parametrize("flags", ["--system m.mat --riccati", "--system d.mat"])
def test_compare(call, flags):
    rows = json.loads(python("-m", "distkrylov.compare", *flags.split(), "--json").stdout)
    assert len(rows) == 5 and all(row["converged"] for row in rows)


def test_the_summary_shows_the_feedbacks_accuracy():
    assert "feedback   to a relative error of about" in run("--problem", "heat", "--n", 6, "--riccati").stdout


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--riccati", "needs --system"),
        ("--system m.mat --riccati --reduce 2", "does not go with"),
        ("--system m.mat --R m.mat:R", "need --riccati"),
        ("--stein", "continuous time"),
        ("--A m.mat:A --C m.mat:B --F m.mat:E", "goes with --B"),
        ("--A m.mat:A --B m.mat:A --C m.mat:B --D m.mat:B --stein", "--B was given"),
    ],
)
def test_refusals(call, flags, cause):
    assert cause in call(flags, status=2)
