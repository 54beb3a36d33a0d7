"""ADI and EKSM on one multigrid hierarchy, against dense answers."""

import numpy as np
import pytest
import scipy.sparse as sp
from models import largest_difference, neumann, reference_values, rod_with_far_ports, unit
from support import (
    dense_lyapunov,
    dense_sylvester,
    lyapunov_residual,
    need_multigrid,
    random_block,
    relative_error,
    second_difference,
    stable,
)

from distkrylov import (
    InputError,
    Reason,
    balanced_truncation,
    hankel_singular_values,
    heat_model,
    solve_lyapunov,
    solve_sylvester,
)
from distkrylov.linear_solvers.multigrid import Cycle, Hierarchy
from distkrylov.problems.stencils import convection_diffusion_rows, wind_b
from distkrylov.records import Stop

HEAT = heat_model(8)


@pytest.fixture
def options(comm):
    need_multigrid(comm)
    return {"method": "adi", "pc": "multigrid", "comm": comm}


def plane(m, dtype=float, drift=0.0):
    return sp.kronsum(stable(m, dtype, drift, 0.0), second_difference(m), "csr")


@pytest.fixture
def shifts(monkeypatch):
    """Each cycle that is made, as its hierarchy and its shift."""
    seen, make = [], Cycle.__init__

    def record(self, hierarchy: Hierarchy, shift):
        seen.append((hierarchy, shift))
        make(self, hierarchy, shift)

    monkeypatch.setattr(Cycle, "__init__", record)
    return seen


def test_one_hierarchy_serves_all_shifts(options, shifts):
    x = solve_lyapunov(HEAT.A, HEAT.B, E=HEAT.E, tol=1e-9, **options)
    assert relative_error(x.to_dense(), dense_lyapunov(HEAT.A, HEAT.B, E=HEAT.E)) < 1e-7
    hierarchies, values = map(set, zip(*shifts, strict=True))
    assert len(hierarchies) == 1 and len(hierarchies.pop().levels) > 1 and len(values) > 10


def test_inner_solves_loosen_as_the_residual_falls(options):
    relaxed, fixed = (solve_lyapunov(HEAT.A, HEAT.B, E=HEAT.E, inner_tol=tol, **options) for tol in (None, 1e-8))
    assert relaxed.stats.a_matvecs < 0.85 * fixed.stats.a_matvecs
    assert lyapunov_residual(HEAT.A, HEAT.B, HEAT.E, relaxed) <= 1e-6


def test_sylvester_without_symmetry(options, dtype):
    A, B = plane(20, dtype, 0.3), plane(18, dtype, -0.2)
    C, D = random_block(400, 2, dtype), random_block(324, 2, dtype, seed=1)
    x = solve_sylvester(A, B, C, D, tol=1e-9, **options)
    assert relative_error(x.to_dense(), dense_sylvester(A, B, C, D)) < 1e-7 and not x.stats.factorizations


def test_complex_shifts_on_real_data(options, shifts):
    turn = sp.kron(sp.identity(196), [[0, 0.3], [-0.3, 0]])
    A, C = sp.csr_matrix(sp.kron(plane(14) + 0.3 * sp.identity(196), np.eye(2)) + turn), random_block(392, 1)
    x = solve_lyapunov(A, C, tol=1e-8, **options)
    assert any(shift.imag for _, shift in shifts)
    assert relative_error(x.to_dense(), dense_lyapunov(A, C)) < 1e-6


def test_eksm(options):
    A, C = plane(20), random_block(400, 2)
    x = solve_lyapunov(A, C, tol=1e-8, **options | {"method": "eksm"})
    assert relative_error(x.to_dense(), dense_lyapunov(A, C)) < 1e-7 and not x.stats.factorizations


def test_rows_in_random_order(options):
    """Between ranks a sweep is then Jacobi's, which diverges on this mass matrix unless it is damped."""
    model, order = heat_model(12), np.random.default_rng(0).permutation(12**3)
    A, E = (M[order][:, order] for M in (model.A, model.E))
    x, ordered = (
        solve_lyapunov(A, model.B[order], E=E, **options),
        solve_lyapunov(model.A, model.B, E=model.E, **options),
    )
    assert lyapunov_residual(A, model.B[order], E, x) <= 1e-6 and x.stats.a_matvecs < 1.6 * ordered.stats.a_matvecs


@pytest.mark.parametrize("flow", [0, 1], ids=["symmetric", "with a flow"])
def test_values_and_reduced_model_are_within_their_stated_errors(options, flow):
    A = sp.csr_matrix(HEAT.A + 0.02 * flow * sp.diags([1.0, -1.0], [1, -1], HEAT.A.shape))
    expected = reference_values(A, HEAT.B, HEAT.C, HEAT.E)
    model = balanced_truncation(A, HEAT.B, HEAT.C, HEAT.E, order=6, **options)
    assert largest_difference(model.hsv, expected) <= model.hsv_error <= 1e-6 * expected[0]
    assert 2 * expected[6:].sum() <= model.error_bound <= 3 * expected[6:].sum()
    assert largest_difference(reference_values(model.A, model.B, model.C), expected[:6]) <= 1e-6 * expected[0]


@pytest.mark.filterwarnings("ignore::distkrylov.AccuracyWarning")  # the estimate is ten times the true error
def test_far_ports_get_finer_solves(options):
    values = hankel_singular_values(*rod_with_far_ports(), **options)
    np.testing.assert_allclose(values[:4], [2.46603e-7, 1.38132e-7, 5.69231e-8, 1.87650e-8], rtol=0, atol=8e-13)


def test_an_integrator_that_is_not_driven(options):
    B, C = unit(1600, 1) - unit(1600, 1597), (unit(1600, 5) - unit(1600, 800)).T
    np.testing.assert_allclose(hankel_singular_values(neumann(40), B, C, **options)[:2], [0.37758, 0.06138], atol=6e-6)


def test_a_stopped_solve_continues_from_its_checkpoint(options, shared_path):
    options |= {"E": HEAT.E, "checkpoint": shared_path / "c"}
    first = solve_lyapunov(HEAT.A, HEAT.B, callback=lambda record: record.iteration == 6, check=False, **options)
    second = solve_lyapunov(HEAT.A, HEAT.B, **options)
    assert first.reason is Reason.CALLBACK and second.resumed_from == 6 and second.stats.iterations < 22
    assert lyapunov_residual(HEAT.A, HEAT.B, HEAT.E, second) <= 1e-6


def test_a_second_order_form_is_refused_with_the_cause(options):
    A = sp.bmat([[None, sp.identity(30)], [second_difference(30), -sp.identity(30)]], "csr")
    with pytest.raises(InputError, match="diagonals of one sign"):
        solve_lyapunov(A, np.ones(60), **options)


@pytest.mark.parametrize("kind", ["a zero row", "two equal rows"])
def test_a_singular_mass_matrix_is_still_found(options, kind):
    keep = sp.lil_matrix(sp.identity(512))
    keep[100, 100], keep[100, 101] = 0, kind == "two equal rows"
    with pytest.raises(InputError, match="E is singular"):
        solve_lyapunov(HEAT.A, HEAT.B, E=sp.csr_matrix(keep @ HEAT.E @ keep.T), **options)


def test_a_max_error_below_the_first_solves_reach_is_met(options):
    model = balanced_truncation(HEAT, max_error=2e-10, **options)
    expected = reference_values(HEAT.A, HEAT.B, HEAT.C, HEAT.E)
    assert 2 * expected[model.order :].sum() <= model.error_bound <= 2e-10
    assert any("more accurate solves" in note for note in model.notes)


def test_convection_that_dominates_the_coarse_levels(options):
    A, C = convection_diffusion_rows(16, wind_b, 0, 16**3), random_block(16**3, 1)
    x = solve_lyapunov(-A, C, **options)
    assert lyapunov_residual(-A, C, None, x) <= 1e-6


def test_a_failure_to_coarsen_is_a_reason_and_not_a_crash(options, monkeypatch):
    def fail(*_):
        raise Stop(Reason.INNER_SOLVE, "no hierarchy")

    monkeypatch.setattr(Hierarchy, "dampings", fail)
    x = solve_lyapunov(HEAT.A, HEAT.B, E=HEAT.E, check=False, **options)
    assert x.reason is Reason.INNER_SOLVE and "no hierarchy" in x.message
