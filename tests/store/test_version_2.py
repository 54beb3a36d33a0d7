"""The samples of format version 2 open whole, and against dense solutions."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
from support import dense_regulator, relative_error, stable

from distkrylov import InputError, load_solution, read_system, solve_lyapunov, solve_riccati, solve_stein

SAMPLES = Path(__file__).parents[1] / "samples" / "v2"
A, B, C = stable(12), np.c_[np.ones(12), np.arange(12) / 12], np.cos(np.arange(12))[None]
GRAMIAN = la.solve_discrete_lyapunov(A.toarray() / 6, B @ B.T)


@pytest.mark.parametrize("name", ["riccati-result", "riccati-result.mat"])
def test_a_regulator(name):
    x, (X, K) = load_solution(SAMPLES / name), dense_regulator(A, B, C)
    assert x.equation == "riccati" and x.converged and x.feedback_error < 1e-9
    assert relative_error(x.to_dense(), X) < 1e-9 and relative_error(x.feedback, K) < 1e-9


def test_discrete_time():
    x, model = load_solution(SAMPLES / "stein-result"), read_system(SAMPLES / "discrete-model.mat")
    assert x.equation == "stein" and relative_error(x.to_dense(), GRAMIAN) < 1e-9
    assert model.dt == 0.5 and model.A.shape == (2, 2)


def test_checkpoints_continue_as_their_own_kind(comm, shared_path):
    if comm is None or not comm.rank:
        shutil.copytree(SAMPLES, shared_path / "v2")
    stein, riccati = (shared_path / "v2" / f"{kind}-checkpoint" for kind in ("stein", "riccati"))
    with pytest.raises(InputError, match="its kind differs"):
        solve_lyapunov(A / 6, B, checkpoint=stein, comm=comm)
    options = {"method": "restarted", "tol": 1e-9, "comm": comm}
    x = solve_stein(A / 6, B, checkpoint=stein, **options)
    assert x.resumed_from and relative_error(x.to_dense(), GRAMIAN) < 1e-7
    x = solve_riccati(A, B, C, checkpoint=riccati, **options)
    assert x.resumed_from and relative_error(x.feedback, dense_regulator(A, B, C)[1]) < 1e-7


def test_each_result_has_the_oldest_version_that_holds_it(tmp_path):
    for version, x in enumerate([solve_lyapunov(A, B), solve_riccati(A, B, C)], 1):
        x.save(tmp_path / "x")
        assert json.loads((tmp_path / "x" / "report.json").read_text())["format_version"] == version


def test_a_damaged_feedback_is_refused(tmp_path):
    path = shutil.copytree(SAMPLES / "riccati-result", tmp_path / "x") / "feedback.npy"
    path.write_bytes(path.read_bytes()[:-8] + bytes(8))
    with pytest.raises(InputError, match=r"feedback\.npy is damaged"):
        load_solution(tmp_path / "x")
