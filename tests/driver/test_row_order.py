"""Rows are reordered inside a solve, and nothing that leaves it shows that."""

import numpy as np
import pytest
import scipy.sparse as sp
from models import response
from support import factored_residual, lyapunov_residual, need_direct_solver, random_block, run_json, stable

from distkrylov import (
    Reason,
    balanced_truncation,
    heat_model,
    load_solution,
    solve_differential_riccati,
    solve_lyapunov,
    solve_sylvester,
)
from distkrylov.api.factor import gramian_factor
from distkrylov.api.inputs import build_equation
from distkrylov.pencils.reordering import better_order, cuthill_mckee
from distkrylov.problems.grid_partition import box_points, cuts
from distkrylov.problems.stencils import convection_diffusion_rows, wind_a, wind_b

SIZE = 50 * 50


def shuffled(*matrices):
    order = np.random.default_rng(0).permutation(matrices[0].shape[0])
    return [sp.csr_matrix(M)[order][:, order] for M in matrices]


def plane(dtype=float):
    return sp.kronsum(stable(50, dtype), stable(50, dtype, -0.2), "csr")


@pytest.fixture
def reorders(monkeypatch):
    """Small matrices count as scattered. The list gets an entry for each that is reordered."""
    seen, search = [], cuthill_mckee
    monkeypatch.setattr("distkrylov.pencils.reordering.is_scattered", lambda _: True)
    monkeypatch.setattr("distkrylov.pencils.reordering.cuthill_mckee", lambda A: seen.append(A) or search(A))
    return seen


def test_only_a_scattered_matrix_is_reordered_and_then_to_a_narrow_band(backend):
    line = stable(170)
    A = sp.block_diag([sp.kronsum(line, line), -sp.identity(9), stable(30)], "csr")  # with loose rows and a second part
    natural, scattered = (build_equation(backend, {"A": M, "C": np.ones(A.shape[0])}) for M in (A, *shuffled(A)))
    assert better_order(natural.operators[0], None) is None
    moved = scattered.reordered([better_order(scattered.operators[0], None)]).operators[0]
    entries = moved.rows().tocoo()
    assert abs(entries.row + moved.layout.start - entries.col).max() <= 2 * 170
    assert backend.group.sum([entries.data.sum()])[0] == pytest.approx(A.sum())


def test_a_solution_comes_back_in_the_callers_order(comm, dtype, reorders):
    (A,), B = shuffled(plane(dtype)), stable(300, dtype)
    C, D = random_block(SIZE, 2, dtype), random_block(300, 2, dtype)
    x = solve_sylvester(A, B, C, D, method="two-pass", comm=comm)
    assert reorders and factored_residual(A, B, C, D, x) == pytest.approx(x.residual, rel=1e-4)


def test_so_does_a_checkpoint(comm, shared_path, reorders, monkeypatch):
    (A,), C = shuffled(plane()), random_block(SIZE, 1)
    options = {"method": "restarted", "mem_max": 24, "checkpoint": shared_path / "c", "comm": comm, "check": False}
    assert solve_lyapunov(A, C, callback=lambda record: record.iteration == 4, **options).reason is Reason.CALLBACK
    with monkeypatch.context() as patch:
        patch.setattr("distkrylov.pencils.reordering.is_scattered", lambda _: False)
        second = solve_lyapunov(A, C, callback=lambda record: record.iteration == 8, **options)
    third = solve_lyapunov(A, C, **options)
    assert len(reorders) == 2 and (second.resumed_from, third.resumed_from) == (4, 8)
    assert max(third.history.residuals[4:]) < third.history.residuals[2]
    assert lyapunov_residual(A, C, None, third) <= 1e-6


def test_so_do_the_bases_of_a_reduced_model_and_a_factor(comm, reorders):
    need_direct_solver(comm)
    system = heat_model(8)
    (A, E), B, C = shuffled(system.A, system.E), random_block(512, 1), random_block(1, 512)
    model = balanced_truncation(A, B, C, E, order=8, comm=comm)
    np.testing.assert_allclose(model.left.conj().T @ (A @ model.right), model.A, atol=1e-6 * abs(model.A).max())
    assert (
        abs(response([0.0], A, B, C, E) - response([0.0], model.A, model.B, model.C)).max() <= model.error_bound * 1.01
    )
    Z = gramian_factor({"A": A, "C": B, "E": E}, False, False, {"comm": comm})
    half = A @ Z @ (E @ Z).conj().T
    assert len(reorders) == 2 and np.linalg.norm(half + half.conj().T + B @ B.T) <= 1e-6 * np.linalg.norm(B.T @ B)


@pytest.mark.parametrize(("n", "ranks"), [(7, 4), (5, 12), (3, 30), (40, 64)])
def test_boxes_hold_every_point_once(n, ranks):
    offsets = tuple(n**3 * rank // ranks for rank in range(ranks + 1))
    boxes = [box_points(n, offsets, rank) for rank in range(ranks)]
    assert [len(box) for box in boxes] == list(np.diff(offsets))
    assert np.array_equal(np.sort(np.concatenate(boxes)), np.arange(n**3))


def test_64_ranks_get_cubes():
    assert cuts(64) == (4, 4, 4) and cuts(2) == (2, 1, 1)
    box, A = box_points(40, tuple(range(0, 64001, 1000)), 21), convection_diffusion_rows(40, wind_a, 0, 64000)
    assert len(np.setdiff1d(A[box].indices, box)) == 6 * 10**2


def test_a_built_in_problem_is_the_same_equation_in_boxes(launcher, tmp_path):
    assert run_json("--n", 14, "--method", "two-pass", "--out", tmp_path / "r", ranks=4)["converged"]
    A, B = (convection_diffusion_rows(14, wind, 0, 14**3) for wind in (wind_a, wind_b))
    C, D = np.random.default_rng(0).standard_normal((2, 14**3, 3))
    C /= np.linalg.norm(np.linalg.qr(C, mode="r") @ np.linalg.qr(D, mode="r").T)
    assert factored_residual(A, B, C, D, load_solution(tmp_path / "r")) <= 1e-6


def test_terms_and_trajectories_follow_the_order(comm, reorders):
    need_direct_solver(comm)
    (A, N), C, X0 = shuffled(stable(30), stable(30) / 9), random_block(30, 1), random_block(30, 1, seed=1)
    X = solve_lyapunov(A, C, terms=[N], comm=comm).to_dense()
    assert np.linalg.norm(A @ X + X @ A.T + N @ X @ N.T + C @ C.T) <= 1e-6 * np.linalg.norm(C @ C.T)
    found = solve_differential_riccati(A, C, C.T, [0, 1], X0=X0, comm=comm)
    assert len(reorders) == 2 and np.allclose(found.at(0).feedback, C.T @ X0 @ X0.T)
    assert np.allclose(found.feedback, C.T @ found.to_dense())
