"""What the release 5fa0071 stored, in format version 1, opens whole and continues."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp

import distkrylov

SAMPLES = Path(__file__).parents[1] / "samples" / "v1"


def tridiagonal(n, drift):
    return sp.diags([1 + drift, -2.3 - np.linspace(0, 1, n), 1 - drift], [-1, 0, 1], (n, n)).toarray()


# The samples' equations. The Lyapunov ones were written on two ranks.
A, B, c, d = tridiagonal(24, 0.4), tridiagonal(18, -0.2), np.cos(np.arange(24.0)), np.sin(np.arange(18.0))
E = np.eye(24) + 0.2 * np.eye(24, k=1)
SYLVESTER = la.solve_sylvester(A, B, -np.outer(c, d))
LYAPUNOV = la.solve_continuous_lyapunov(la.solve(E, A), -np.outer(*[la.solve(E, c)] * 2))


def close(x, expected):
    return la.norm(x.to_dense() - expected) <= 1e-5 * la.norm(expected)


@pytest.mark.parametrize("name", ["result", "result.mat", "lyapunov-result", "lyapunov-result.mat"])
def test_results_open_whole(name):
    path, x = SAMPLES / name, distkrylov.load_solution(SAMPLES / name)
    report = json.loads((path / "report.json").read_text() if path.is_dir() else scipy.io.loadmat(path)["report"][0])
    assert close(x, LYAPUNOV if "lyapunov" in name else SYLVESTER) and (x.right is x.left) == ("lyapunov" in name)
    plain = "converged reason method residual residual_bound message notes resumed_from checkpointed rank settings"
    assert all(getattr(x, member) == report[member] for member in plain.split())
    assert all(report.get(counter, value) == value for counter, value in vars(x.stats).items()) and x.stats.restarts
    assert vars(x.history).items() >= report["history"].items()


def test_a_pickled_solution_opens_and_saves(tmp_path):
    x = pickle.loads((SAMPLES / "lyapunov.pickle").read_bytes())
    x.save(tmp_path)
    assert x.converged and x.stats.restarts and close(distkrylov.load_solution(tmp_path), LYAPUNOV)


@pytest.mark.parametrize("name", ["checkpoint", "lyapunov-checkpoint"])
def test_checkpoints_continue(comm, shared_path, name):
    if comm is None or comm.rank == 0:
        shutil.copytree(SAMPLES / name, shared_path / "c")
    stored = json.loads((SAMPLES / name / "checkpoint.json").read_text())
    options = {"method": "restarted", "mem_max": 16, "checkpoint": shared_path / "c", "comm": comm}
    if name == "checkpoint":
        x, expected = distkrylov.solve_sylvester(A, B, c, d, **options), SYLVESTER
    else:
        x, expected = distkrylov.solve_lyapunov(A, c, E=E, **options), LYAPUNOV
    earlier = stored["history"]["residuals"]
    assert close(x, expected) and x.resumed_from == stored["stats"]["iterations"] < x.stats.iterations
    assert x.history.residuals[: len(earlier)] == earlier and x.history.residuals[len(earlier)] < 10 * earlier[-1]
