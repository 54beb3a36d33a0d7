"""Wide residuals: their small directions sit steps out, and their shifts come from a sketch."""

import numpy as np
import pytest
import scipy.sparse as sp
from models import largest_difference, reference_values
from support import lyapunov_residual, need_direct_solver, random_block, second_difference, stable

from distkrylov import ConvergenceError, Reason, balanced_truncation, solve_lyapunov

pytestmark = pytest.mark.filterwarnings("error::distkrylov.AccuracyWarning")


def bumps(n, count, seed):
    places = np.random.default_rng(seed).uniform(0, n, count)
    return np.exp(-abs(np.arange(n)[:, None] - places) / 6)


@pytest.mark.parametrize("drift", [0, 0.02])
def test_the_residual_narrows_and_the_values_hold(comm, dtype, drift):
    need_direct_solver(comm)
    A = stable(200, dtype, drift, shift=0.001) + sp.diags(np.linspace(0, 1, 200))
    B, C, widths = bumps(200, 30, 0), bumps(200, 12, 1).T, []
    model = balanced_truncation(
        A, B, C, order=10, method="adi", callback=lambda r: widths.append(r.residual_rank), comm=comm
    )
    expected = reference_values(A, B, C)
    assert largest_difference(model.hsv, expected) <= model.hsv_error <= 1e-6 * expected[0] and min(widths) < 25


def test_a_faint_port_is_not_lost_if_the_output_is_loud_there():
    A = sp.block_diag([stable(100), second_difference(100) - 1e-3 * sp.identity(100)])
    B, C = sp.block_diag([random_block(100, 12), 1e-7 * bumps(100, 1, 0)]), np.r_[np.ones(100), 1e7 * np.ones(100)]
    model = balanced_truncation(A, B, C, order=3, method="adi")
    assert largest_difference(model.hsv, reference_values(A, B, C[None])) <= model.hsv_error <= 1e-6 * model.hsv[0]


def test_a_wide_equation_takes_no_more_steps_than_a_narrow_one():
    A = stable(600, shift=0.01)
    narrow, wide = (solve_lyapunov(A, random_block(600, width), method="adi") for width in (2, 40))
    assert lyapunov_residual(A, random_block(600, 40), None, wide) <= 1e-6
    assert wide.stats.iterations <= narrow.stats.iterations + 4


def test_progress_counts_the_columns_that_wait_for_compression():
    records = []
    solve_lyapunov(stable(600), random_block(600, 2), method="adi", callback=records.append)
    assert [record.solution_rank for record in records] == [2 * record.iteration for record in records]


def test_a_stopped_reduction_says_plainly_what_is_known():
    system = stable(450, shift=0.01), random_block(450, 1), random_block(1, 450)
    with pytest.raises(ConvergenceError) as failure:
        balanced_truncation(*system, order=3, callback=lambda record: True)
    solution = failure.value.solution
    assert solution.reason is Reason.CALLBACK and not any(
        "inf " in text for text in (*solution.notes, solution.message)
    )
