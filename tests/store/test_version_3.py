"""The samples of format version 3: a reduction that was stopped after a few steps, and a discrete regulator."""

import json
import shutil
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from models import largest_difference, reference_values
from support import need_direct_solver

from distkrylov import balanced_truncation, load_solution

SAMPLE = Path(__file__).parents[1] / "samples" / "v3" / "reduction-checkpoint"


def test_a_discrete_regulator_opens():
    """That of a double integrator, whose X and K are known exactly."""
    x = load_solution(path := SAMPLE.with_name("discrete-riccati-result"))
    assert json.loads((path / "report.json").read_text())["format_version"] == 3 and x.equation == "discrete-riccati"
    assert np.allclose(x.to_dense(), [[2, 1], [1, 1.5]]) and np.allclose(x.feedback, [[0.5, 1]])


def test_a_checkpoint_of_gramian_factors_continues(comm, shared_path):
    need_direct_solver(comm)
    manifest = json.loads((SAMPLE / "controllability" / "checkpoint.json").read_text())
    assert manifest["format_version"] == 3
    if comm is None or comm.rank == 0:
        shutil.copytree(SAMPLE, shared_path / "c")
    n, steps = 40, []
    A = sp.diags([1.4, -2.3 - np.linspace(0, 1, n), 0.6], [-1, 0, 1], (n, n), "csr")
    E = sp.diags([0.1, 1.0, 0.2], [-1, 0, 1], (n, n), "csr")
    system = A, np.c_[np.ones(n), np.arange(n) / n], np.cos(np.arange(n))[None], E
    model = balanced_truncation(*system, order=4, checkpoint=shared_path / "c", callback=steps.append, comm=comm)
    assert steps[0].iteration > manifest["stats"]["iterations"] > 0
    assert largest_difference(model.hsv, reference_values(*system)) <= 1e-6 * model.hsv[0]
