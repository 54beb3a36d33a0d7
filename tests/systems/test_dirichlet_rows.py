"""However a finite-element code leaves its Dirichlet rows, the model is the same."""

import numpy as np
import pytest
import scipy.sparse as sp
from models import held_plate, largest_difference, reference_values
from support import dense, dense_regulator, need_direct_solver, relative_error

from distkrylov import InputError, balanced_truncation, hankel_singular_values, solve_riccati

pytestmark = pytest.mark.filterwarnings("error::distkrylov.AccuracyWarning")

STYLES = {
    "negated form": {"diagonal": -1, "columns": True},
    "negated form, rows alone": {"diagonal": -1},
    "zero in A": {"diagonal": 0, "columns": True},
    "zeros in both": {"diagonal": 0, "mass": 0},
    "penalty": {"penalty": 1e30},
    "negative penalty": {"penalty": -1e12},
    "penalty in both": {"penalty": -1e30, "mass": 1e30},
}


def eliminated(m):
    A, B, C, E = held_plate(m)
    return A[m:, m:], B[m:], C[:, m:], E[m:, m:]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("style", STYLES)
def test_held_rows_are_as_good_as_eliminated(comm, style, sign):
    need_direct_solver(comm)
    A, B, C, E = held_plate(5, **STYLES[style])
    model, expected = (
        balanced_truncation(sign * A, sign * B, C, sign * E, order=4, comm=comm),
        reference_values(*eliminated(5)),
    )
    assert largest_difference(model.hsv, expected) < 1e-10 * expected[0] and not model.D.any()
    assert "5 of the rows of A" in model.notes[0] and "Dirichlet" in model.notes[0]


@pytest.mark.parametrize(("penalty", "method"), [(1e12, "auto"), (-1e20, "auto"), (1e30, "adi")])
def test_a_driven_penalty_is_a_driven_constraint(comm, penalty, method):
    need_direct_solver(comm)
    model = balanced_truncation(*held_plate(6, penalty=penalty, driven=True), order=8, method=method, comm=comm)
    expected = balanced_truncation(*held_plate(6, mass=0, driven=True), order=8)
    assert largest_difference(model.hsv, expected.hsv) < 1e-6 * expected.hsv[0]
    assert model.error_bound == pytest.approx(expected.error_bound, rel=0.1)
    np.testing.assert_allclose(model.D, expected.D, atol=1e-10)


@pytest.mark.parametrize("mass", [0, 1])
def test_a_negated_form_takes_multigrid(mass):
    values = hankel_singular_values(*held_plate(12, -1, mass, columns=True), method="adi", pc="multigrid")
    assert largest_difference(values, reference_values(*eliminated(12))) < 1e-6 * values[0]


def test_ones_in_discrete_time():
    (A, B, C, E), (A1, B1, C1, E1) = held_plate(5, diagonal=0, columns=True), eliminated(5)
    values = hankel_singular_values(E + A, B, C, E, dt=1)
    assert largest_difference(values, hankel_singular_values(E1 + A1, B1, C1, E1, dt=1)) < 1e-10 * values[0]


def test_a_driven_row_that_grows_is_a_mode():
    with pytest.raises(InputError, match="not stable"):
        hankel_singular_values(*held_plate(5, diagonal=-1, driven=True))


def test_one_fast_state_is_no_penalty():
    model = balanced_truncation([[-1, 0.5], [1, -1e12]], [1, 1e12], [1, 1], sp.diags([2.0, 3.0]), order=2)
    assert model.order == 2 and not model.D.any() and len(model.notes) == 1


@pytest.mark.parametrize("style", STYLES)
def test_a_regulator_has_the_gain_of_the_eliminated_model(comm, style):
    need_direct_solver(comm)
    x = solve_riccati(*held_plate(5, **STYLES[style]), tol=1e-9, comm=comm)
    assert relative_error(x.feedback[:, 5:], dense_regulator(*eliminated(5), np.eye(1))[1]) < 1e-7


@pytest.mark.parametrize("style", [{"mass": 0}, {"penalty": 1e12}, {"penalty": -1e30}])
def test_a_regulator_that_drives_the_held_edge(comm, style):
    need_direct_solver(comm)
    A, B, C, E = map(dense, held_plate(5, mass=0, driven=True))
    shift = np.linalg.solve(E[5:, 5:], E[5:, :5])  # the state x + shift x_held has no derivative of the input
    inputs = B[5:] + (A[5:, :5] - A[5:, 5:] @ shift) @ B[:5]
    expected = dense_regulator(A[5:, 5:], inputs, C[:, 5:], E[5:, 5:], np.eye(2))[1] @ np.c_[shift, np.eye(20)]
    x = solve_riccati(*held_plate(5, driven=True, **style), tol=1e-9, comm=comm)
    assert relative_error(x.feedback, expected) < 1e-7 and any("straight to the output" in text for text in x.notes)
