"""Regulators whose residual says little of their gain, of their loop, or of whether there is one."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import unit
from support import dense_regulator, need_direct_solver, need_multigrid, second_difference

from distkrylov import Reason, heat_model, solve_riccati


@pytest.fixture
def large(monkeypatch):
    """Small systems take the path of large ones, with no dense method to fall back on."""
    for name in ("methods.auto.DENSE_FIRST", "driver.stability.DENSE_FIRST", "driver.gain_check.DENSE_ROWS"):
        monkeypatch.setattr(f"distkrylov.{name}", 0)
    for name in ("driver.stability.DENSE_ROWS", "adi.damping.DENSE_ROWS"):
        monkeypatch.setattr(f"distkrylov.{name}", 0)


def worst_row(x, K):
    return (la.norm(x.feedback - K, axis=1) / la.norm(K, axis=1)).max()


def chain(n, damping=0.05):
    T, one = second_difference(n), sp.identity(n)
    return sp.bmat([[None, one], [T, -damping * (one - T)]])


@pytest.mark.parametrize(("s", "is_mixed"), [(1e-4, False), (1e-14, False), (1e-4, True)])
def test_loops_of_unlike_weight(comm, large, s, is_mixed):
    need_direct_solver(comm)
    A, B, C = sp.block_diag([second_difference(40)] * 2).toarray(), np.eye(80)[:, [12, 52]], np.eye(80)[[24, 64]]
    U = la.qr(np.random.default_rng(0).standard_normal((80, 80)))[0] if is_mixed else np.eye(80)
    weights = np.diag([1, s])
    x = solve_riccati(sp.csr_matrix(U.T @ A @ U), U.T @ B, weights @ C @ U, R=weights**2, method="adi", comm=comm)
    assert worst_row(x, dense_regulator(A, B, C)[1] @ U) <= x.feedback_error <= 1e-3


@pytest.mark.parametrize("faint", [3e-5, 0.0])
@pytest.mark.parametrize("method", ["adi", "eksm"])
def test_an_unstable_mode_is_found_however_faint(comm, large, faint, method):
    need_direct_solver(comm)
    A = sp.block_diag([chain(20), [[0.01, 1], [-1, 0.01]]], "csr")
    B, C = (unit(42, 20) + unit(42, 41)).reshape(-1, 1), (unit(42, 10) + faint * unit(42, 40)).reshape(1, -1)
    x = solve_riccati(A, B, C, method=method, comm=comm)
    assert la.eigvals(A.toarray() - B @ x.feedback).real.max() < 0
    assert worst_row(x, dense_regulator(A, B, C)[1]) <= x.feedback_error


def test_least_energy_mirrors_each_unstable_mode_by_multigrid(comm):
    need_multigrid(comm)
    model = heat_model(8)
    A, B = model.A + 14 * model.E, model.E @ np.random.default_rng(0).standard_normal((512, 3))
    x = solve_riccati(A, B, 0 * model.C, model.E, method="adi", pc="multigrid", comm=comm)
    before = la.eigh(A.toarray(), model.E.toarray(), eigvals_only=True)
    after = la.eigvals(la.solve(model.E.toarray(), A - B @ x.feedback))
    assert np.sum(before > 0) > 1 and np.allclose(np.sort(after.real)[-6:], np.sort(-abs(before))[-6:], rtol=1e-3)
    assert any("C* Q C + K* R K" in note for note in x.notes)


@pytest.mark.parametrize(
    ("a", "b", "c"), [(1, 1, 1e-5), (300, 2e-5, 10), (1.7, 0.3, 1e-6), (1, 1, 1e-8), (1, 1, 0), (-1, 1, 0)]
)
@pytest.mark.parametrize("method", ["auto", "adi"])
def test_a_weight_that_rounding_hides(a, b, c, method):
    x = solve_riccati([[a]], [[b]], [[c]], method=method)
    assert x.feedback.item() == pytest.approx((a + np.hypot(a, b * c)) / b, rel=x.feedback_error)
    assert any("C* Q C + K* R K" in note for note in x.notes) == (a > 0) and (x.residual > 0) == (a > 0)


def test_a_gyro_with_a_bias():
    x = solve_riccati([[0, 0], [-1, 0]], [1, 0], np.diag([1e-3, 1e-11]), R=1e-6)
    np.testing.assert_allclose(x.feedback, [[(1 + 2e-8) ** 0.5, -1e-8]], rtol=1e-7)


@pytest.mark.parametrize("method", ["auto", "adi"])
def test_more_integrators_than_inputs_cannot_be_stabilised(method):
    for seed in range(10):
        random = np.random.default_rng(seed)
        M = random.standard_normal((4, 4))
        M -= (la.eigvals(M).real.max() + 0.5) * np.eye(4)
        A, B = np.block([[M, np.zeros((4, 3))], [np.eye(3, 7)]]), np.vstack([random.random((4, 2)), np.zeros((3, 2))])
        x = solve_riccati(A, B, np.eye(7), method=method, check=False)
        assert x.reason is Reason.UNSTABLE and "the pair cannot be stabilised: B" in x.message


def test_a_plant_without_dynamics_cannot_be_stabilised():
    model = heat_model(9)
    x = solve_riccati(0 * model.A, model.B, model.C, model.E, check=False)
    assert x.reason is Reason.UNSTABLE and "the pair cannot be stabilised: B" in x.message


def test_a_mode_at_rest_that_costs_nothing_has_no_stabilising_gain(large):
    A = sp.block_diag([[[0.0]], second_difference(30)], "csr")
    x = solve_riccati(A, np.ones(31), unit(31, 9).T, method="adi", check=False)
    assert x.reason is Reason.UNSTABLE and "does not see" in x.message


def test_an_input_of_no_use_has_a_row_of_zeros(large):
    B = np.column_stack([unit(41, 20), unit(41, 10) - unit(41, 30)])
    x = solve_riccati(second_difference(41), B, np.ones(41), method="adi")
    assert abs(x.feedback[1]).max() < 1e-9 * abs(x.feedback[0]).max() and any("row 1" in note for note in x.notes)


@pytest.mark.parametrize(
    ("method", "seeds", "largest"),
    [("auto", range(5000, 5040), 24), ("adi", range(5045, 5055), 24), ("auto", [20084], 600)],
    ids=["auto", "adi", "an error in a slow mode that the input hardly reaches"],
)
def test_a_slice_of_the_campaign(method, seeds, largest):
    path = Path(__file__).parents[2] / "scripts" / "campaigns" / "regulators.py"
    spec = importlib.util.spec_from_file_location("regulators", path)
    spec.loader.exec_module(campaign := sys.modules.setdefault("regulators", importlib.util.module_from_spec(spec)))
    allowed = {"right"} | ({"refused, SciPy is right"} if method == "adi" else set())
    assert {campaign.judge(seed, largest, method=method)[0] for seed in seeds} <= allowed
