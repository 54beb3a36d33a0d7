"""What `auto` chooses, and how it gets out of a wrong choice."""

import numpy as np
import pytest
import scipy.sparse as sp
from models import unit
from scipy.sparse.linalg import aslinearoperator
from support import (
    dense_lyapunov,
    factored_residual,
    lyapunov_residual,
    need_direct_solver,
    need_multigrid,
    random_block,
    relative_error,
    second_difference,
    stable,
)

from distkrylov import Reason, heat_model, solve_lyapunov, solve_riccati
from distkrylov.api.inputs import build_equation
from distkrylov.backends.serial import backend as serial
from distkrylov.methods import auto
from distkrylov.methods.forecast import Forecast, Task
from distkrylov.records import Stats, Stop
from distkrylov.state import budget
from distkrylov.state.problem import Problem
from distkrylov.state.watchdog import Outrun, Watchdog


def cube(line):
    return sp.kronsum(sp.kronsum(line, line), line, "csr")


@pytest.mark.parametrize(
    ("coefficient", "options", "expected"),
    [
        (stable(100), {}, "dense"),
        (stable(100), {"mem_max": 50}, "two-pass"),
        (stable(3000), {}, "two-pass"),
        (second_difference(3000), {}, "eksm"),
        (second_difference(3000), {"mem_max": 20}, "adi"),
        (second_difference(3000) + 1e-3 * sp.eye(3000, k=1) - 1e-3 * sp.eye(3000), {}, "adi"),
        (second_difference(3000), {"E": sp.eye(3000) * 2}, "adi"),
        (aslinearoperator(stable(3000)), {}, "two-pass"),
        (aslinearoperator(stable(3000, shift=9)), {"mem_max": 2}, "restarted"),
        (cube(stable(26)), {}, "two-pass"),
        (cube(stable(12, drift=0)), {"inner": "direct"}, "eksm"),
    ],
)
def test_auto_says_what_it_chose(coefficient, options, expected):
    x = solve_lyapunov(coefficient, random_block(coefficient.shape[0], 1), **options)
    assert x.method == expected and x.notes[-1].startswith(f"auto chose {expected}: ")
    assert x.stats.peak_vectors <= x.settings["mem_max"]


@pytest.mark.parametrize("method", ["auto", "adi"])
def test_a_3d_model_is_solved_without_a_factorisation(comm, method, monkeypatch):
    need_multigrid(comm)
    monkeypatch.setattr(auto, "NEGLIGIBLE", 0.1)
    model = heat_model(20)
    x = solve_lyapunov(model.A, model.B, E=model.E, method=method, comm=comm)
    assert x.method == "adi" and "multigrid" in x.notes[0] and x.stats.factorizations == 0
    assert x.settings["pc"] is None
    assert lyapunov_residual(model.A, model.B, model.E, x) <= 1e-6


def test_without_pyamg_auto_still_solves_and_names_the_extra(monkeypatch):
    monkeypatch.setattr(serial, "find_spec", lambda _: None)
    monkeypatch.setattr(auto, "NEGLIGIBLE", 0.1)
    model = heat_model(18)
    x = solve_lyapunov(model.A, model.B, E=model.E)
    assert x.stats.factorizations and "[amg]" in x.notes[0]


def test_the_cost_of_factoring_is_the_same_in_any_row_order(backend):
    A = cube(second_difference(14))
    order = np.random.default_rng(0).permutation(14**3)
    fills = [
        Problem(build_equation(backend, {"A": M, "C": np.ones(14**3)}), "fro", Stats()).sides[0].fill
        for M in (A, A[order][:, order])
    ]
    # From corner to corner, 13 edges along each axis.
    assert [fill.diameter for fill in fills] == [40, 40]
    assert fills[0].separator == fills[1].separator == pytest.approx(14**2, rel=0.3)


def test_a_second_order_form_is_cheap_however_the_ranks_cut_it(comm):
    need_direct_solver(comm)
    n = 30000
    K, identity = -second_difference(n), sp.identity(n)
    A, C = sp.bmat([[None, identity], [-K, -0.05 * (identity + K)]], "csr"), unit(2 * n, 40000)
    x = solve_lyapunov(A, C, comm=comm, callback=lambda record: record.iteration >= 12, inner="direct", check=False)
    assert (x.method, x.reason) == ("adi", Reason.CALLBACK) and x.stats.factorizations
    assert lyapunov_residual(A, C, None, x) == pytest.approx(x.residual, rel=1e-6)


def test_a_wide_right_hand_side_goes_to_the_dense_solver(comm):
    A = second_difference(700) - 0.1 * sp.identity(700)
    x = solve_lyapunov(A, np.eye(700), comm=comm)
    assert x.method == "dense" and relative_error(x.to_dense(), -np.linalg.inv(A.toarray()) / 2) < 1e-12


def test_the_residual_is_handed_on_when_a_method_stalls():
    stiff, block = second_difference(5000), random_block(5000, 1)
    x = solve_lyapunov(stiff, block, mem_max=80, inner="direct")
    assert x.method == "adi" and "eksm stopped" in x.notes[1] and "hands it on" in x.notes[1]
    assert factored_residual(stiff, stiff, block, block, x) <= 1e-6 and x.stats.peak_vectors <= 80
    assert max(x.history.residuals[-5:]) < 1e-3  # it did not start again from zero


def test_multigrid_hands_over_within_a_few_steps_where_it_fails(comm):
    """A biharmonic plate has a diagonal of one sign, but constants are not all that its coarse levels must hold."""
    need_multigrid(comm)
    need_direct_solver(comm)
    laplacian = sp.kronsum(second_difference(90), second_difference(90), "csr")
    A, C, E = -laplacian @ laplacian, np.ones((8100, 1)), sp.identity(8100, format="csr")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Task, "multigrid_adi", lambda _: Forecast(seconds=0.01, steps=15))
        x = solve_lyapunov(A, C, E=E, comm=comm)
    assert "with multigrid it" in x.notes[0] and x.notes[1].startswith("adi with multigrid stopped")
    assert x.stats.a_matvecs < 600 and lyapunov_residual(A, C, E, x) <= 1e-6


def test_products_alone_are_given_up_when_they_fall_behind():
    """The graph is that of an easy problem. Only the iteration shows that the spectrum spans nine decades."""
    laplacian = cube(second_difference(13))
    A, C = laplacian @ laplacian @ laplacian @ laplacian @ laplacian, random_block(13**3, 1)
    x = solve_lyapunov(A, C, tol=1e-5)
    assert x.notes[0].startswith("auto chose two-pass") and x.method != "two-pass"
    assert x.history.cycle_ends[0] < 100 and lyapunov_residual(A, C, None, x) <= 1e-5


def steps_until_stopped(watchdog, residual):
    for step in range(1, 2000):
        try:
            watchdog.look(residual(step), 1e-6)
        except Outrun:
            return step
    return None


def test_the_watchdog_weighs_what_is_left_against_the_next_method():
    def steady(step):
        return 0.9**step  # below 1e-6 from step 132

    assert steps_until_stopped(Watchdog(120), steady) == 10 and steps_until_stopped(Watchdog(140), steady) is None
    assert steps_until_stopped(Watchdog(100, least=20), steady) == 20
    assert steps_until_stopped(Watchdog(120), lambda step: 1e-7 if step < 5 else 1e-5) == 14  # in a second round
    # Only what may yet speed up, after a crossing that is cheap, gets the benefit of the doubt.
    assert steps_until_stopped(Watchdog(100, reach=50), steady) is None
    assert steps_until_stopped(Watchdog(100, reach=5000), steady) == 9


def test_a_network_of_small_diameter_keeps_its_products(comm):
    """The graph promises a dozen steps. That it takes many more is no reason to stop."""
    n = 5000
    new = np.arange(1, n).repeat(3)
    W = sp.csr_matrix((np.ones(len(new)), (new, (new * np.random.default_rng(0).random(len(new))).astype(int))), (n, n))
    A, C = sp.csr_matrix(W + W.T - sp.diags((W + W.T) @ np.ones(n) + 0.01)), random_block(n, 2)
    x = solve_lyapunov(A, C, comm=comm)
    assert x.method == "two-pass" and len(x.notes) == 1 and lyapunov_residual(A, C, None, x) <= 1e-6


def test_a_trial_that_fails_leaves_the_next_method_no_more_to_do():
    A, C = second_difference(20_000), random_block(20_000, 1)
    x, alone = solve_lyapunov(A, C, mem_max=30), solve_lyapunov(A, C, mem_max=30, method="adi")
    assert "two-pass stopped" in x.notes[1] and "afresh" in x.notes[1]
    assert (x.method, x.rank, x.stats.factorizations) == ("adi", alone.rank, alone.stats.factorizations)


def test_a_mass_matrix_with_every_state_driven_goes_to_the_dense_solver():
    model = heat_model(8)
    x = solve_lyapunov(model.A, np.eye(512), E=model.E)
    assert x.method == "dense" and relative_error(x.to_dense(), dense_lyapunov(model.A, np.eye(512), E=model.E)) < 1e-9


def test_a_lightly_damped_regulator_goes_to_the_dense_solver():
    K, identity = -second_difference(205), sp.identity(205)
    A = sp.bmat([[None, identity], [-K, -0.01 * (identity + K)]], "csr")
    x = solve_riccati(A, unit(410, 250), unit(410, 100).T)
    assert x.method == "dense" and x.stats.iterations < 200


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_full_matrix_is_factored_as_an_array(dtype):
    A, C = random_block(80, 80, dtype) - 20 * np.eye(80), random_block(80, 2, dtype, 1)
    for trans in (False, True):
        x = solve_lyapunov(A, C, trans=trans, method="eksm", tol=1e-10)
        assert x.stats.factorizations and relative_error(x.to_dense(), dense_lyapunov(A, C, trans=trans)) < 1e-9


@pytest.mark.parametrize("method", ["adi", "restarted-eksm"])
def test_a_named_method_takes_multigrid_if_its_factors_cannot_fit(comm, method, monkeypatch):
    need_multigrid(comm)
    monkeypatch.setattr(auto, "NEGLIGIBLE", 0.0)
    monkeypatch.setattr(budget, "memory_share", lambda ranks: 12_000_000 // ranks)
    model = heat_model(14)
    x = solve_lyapunov(model.A, model.B, E=model.E, method=method, mem_max=120, comm=comm)
    assert x.method == method and "no factorisation can be had" in x.notes[0]
    assert lyapunov_residual(model.A, model.B, model.E, x) <= 1e-6


def test_a_named_method_takes_multigrid_if_a_factorisation_fails(monkeypatch):
    def out_of_memory(*_):
        raise Stop(Reason.INNER_SOLVE, "the factorisation ran out of memory")

    need_multigrid(None)
    monkeypatch.setattr(auto, "NEGLIGIBLE", 0.0)
    monkeypatch.setattr(serial.SerialBackend, "factor", out_of_memory)
    A, C = cube(second_difference(10)), random_block(1000, 1)
    x = solve_lyapunov(A, C, method="restarted-eksm")
    assert "out of memory" in x.notes[0] and lyapunov_residual(A, C, None, x) <= 1e-6
    assert solve_lyapunov(A, C, method="restarted-eksm", inner="direct", check=False).reason is Reason.INNER_SOLVE


def test_a_long_factorisation_is_announced(monkeypatch):
    monkeypatch.setattr(auto, "LONG_SILENCE", 0.0)
    x = solve_lyapunov(stable(500), random_block(500, 1), method="eksm")
    assert "shows no progress meanwhile" in x.notes[0]
