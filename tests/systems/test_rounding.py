"""Stable systems that rounding makes hard are reduced, and within their bound."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from models import neumann, unit
from support import need_direct_solver, second_difference

from distkrylov import ConvergenceError, InputError, Reason, balanced_truncation, hankel_singular_values

pytestmark = pytest.mark.filterwarnings("error::distkrylov.AccuracyWarning")

SLOW_POLE = scipy.signal.zpk2ss([-3e-9, -5e6], [-1e-9, -7e6, -2e6 + 3e6j, -2e6 - 3e6j], 1e13)[:3]


@pytest.fixture(scope="module")
def campaign():
    spec = importlib.util.spec_from_file_location(
        "reductions", Path(__file__).parents[2] / "scripts" / "campaigns" / "reductions.py"
    )
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def assert_within_bound(campaign, model, *system):
    share, doubt = campaign.error_over_bound(campaign.System(*system, dt=model.dt), [model])
    assert share <= 1 + doubt <= 1 + campaign.JUDGED


@pytest.mark.parametrize(
    ("order", "cutoff", "expected"),
    [(6, 0.02, [0.94707, 0.70013, 0.32544]), (8, 0.05, [0.98095, 0.84369]), (10, 0.1, [0.99364, 0.92727])],
)
def test_digital_filters_in_companion_form(comm, campaign, order, cutoff, expected):
    system = scipy.signal.tf2ss(*scipy.signal.butter(order, cutoff))[:3]
    model = balanced_truncation(*system, dt=1, order=order, comm=comm)
    np.testing.assert_allclose(model.hsv[: len(expected)], expected, rtol=0, atol=6e-6)
    assert model.order == order and model.error_bound < 1e-10
    assert_within_bound(campaign, model, *system)


def test_a_complex_filter_has_the_values_of_the_real_one_that_it_turns():
    A, B, C = scipy.signal.tf2ss(*scipy.signal.butter(8, 0.05))[:3]
    turned = hankel_singular_values(1j * A, B, C, dt=1)
    np.testing.assert_allclose(turned, hankel_singular_values(A, B, C, dt=1), rtol=0, atol=1e-11)


def test_a_filter_that_its_rounding_has_made_unstable_is_refused(campaign):
    system = la.companion(scipy.signal.butter(12, 0.01)[1]), unit(12, 0), unit(12, 11).T
    assert not campaign.is_stable(campaign.System(*system, dt=1))
    with pytest.raises(InputError, match="not stable"):
        hankel_singular_values(*system, dt=1)


@pytest.mark.parametrize("method", ["auto", "adi"])
def test_a_very_slow_pole(comm, campaign, method):
    need_direct_solver(comm)
    model = balanced_truncation(*SLOW_POLE, order=4, method=method, comm=comm)
    assert -model.C @ np.linalg.solve(model.A, model.B) == pytest.approx(150 / 91, rel=1e-6)
    assert_within_bound(campaign, model.truncated(3), *SLOW_POLE)


@pytest.mark.parametrize("drive", [1.0, 1e-8])
def test_a_very_slow_pole_in_a_large_system(comm, drive):
    need_direct_solver(comm)
    A = sp.block_diag([[[-1e-16]], second_difference(450) - sp.eye(450)])
    B, C = drive * unit(451, 0) + unit(451, 4), 1e-16 / drive * unit(451, 0) + unit(451, 6)
    assert hankel_singular_values(A, B, C.T, comm=comm)[0] == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", "adi"])
def test_a_slow_pole_that_grows_or_that_is_only_rounding_is_refused(method):
    with pytest.raises(InputError, match="not stable"):
        hankel_singular_values(np.diag([1e-9, -1e7]), [1, 1], [1, 1], method=method)
    with pytest.raises(ConvergenceError) as failure:
        hankel_singular_values(0.1 * neumann(4) - 1e-16 * sp.eye(16), unit(16, 0), unit(16, 3).T, method=method)
    assert failure.value.solution.reason is Reason.SINGULAR


@pytest.mark.parametrize("method", ["auto", "adi"])
@pytest.mark.parametrize("side", [1, -1])
def test_fine_sampling(campaign, method, side):
    system = side * la.expm(1e-8 * np.array([[-0.3, 1], [0.2, -2]])), np.array([[1e-8], [2e-8]]), np.array([[1, 0.7]])
    model = balanced_truncation(*system, dt=1e-8, order=2, method=method)
    assert model.order == 2 and model.error_bound < 1e-6 * model.hsv[0]
    assert_within_bound(campaign, model, *system)


def test_fine_sampling_with_constraints(campaign):
    rng, E = np.random.default_rng(1), np.diag([1.0, 0.0, 0.7, 0.0, 1.3])
    A, B, C = rng.standard_normal((5, 5)) - 5 * np.eye(5), rng.standard_normal((5, 1)), rng.standard_normal((1, 5))
    system = E + 1e-6 * A, 1e-6 * B, C, E
    assert_within_bound(campaign, balanced_truncation(*system, dt=1e-6, order=3), *system)


def test_values_below_their_rounding_errors_are_left_out():
    n = 1500
    A, E = n * second_difference(n), sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n)) / (6 * n)
    model = balanced_truncation(A, unit(n, n // 4), np.ones(n) / n, E, order=20)
    assert model.order < 20 and model.hsv[model.order - 1] > model.hsv_error
    assert "above the rounding errors" in model.notes[-1]


def test_a_slice_of_the_campaign(campaign):
    verdicts = {seed: campaign.judge(seed, most_states=30) for seed in range(20)}
    good = ("bound holds", "bound holds, with a warning", "unstable refused")
    assert not {seed: verdict for seed, verdict in verdicts.items() if verdict.outcome not in good}
