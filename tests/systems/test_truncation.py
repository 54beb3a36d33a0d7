"""Reduced models are stable, and within their bound."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from models import (
    butterworth,
    frequencies_for,
    in_random_units,
    random_system,
    reference_values,
    response,
    sampled_error,
    unit,
)
from support import dense, mass, need_direct_solver, random_block, second_difference, stable, star

from distkrylov import AccuracyWarning, InputError, balanced_truncation, load_solution, read_matrix, read_system

pytestmark = pytest.mark.filterwarnings("error::distkrylov.AccuracyWarning")

ORDERS = {
    "slicot/build.mat": (4, 15, 40),
    "slicot/CDplayer.mat": (2, 21, 70),
    "slicot/heat-cont.mat": (2, 6, 11),
    "slicot/iss.mat": (5, 30, 91),
    "slicot/pde.mat": (1, 4, 8),
    "rail/rail_5177.mat": (5, 40, 80),
    "triple-chain": (3, 10, 20),
}


def public_system(data, name, tmp_path):
    if name != "triple-chain":
        return read_system(data / name)
    matrices = {letter: read_matrix(data / name / f"{letter}.mtx") for letter in "MDK"}
    scipy.io.savemat(tmp_path / "chain.mat", matrices | {"B": np.ones((301, 1)), "C": unit(301, 150).T})
    return read_system(tmp_path / "chain.mat")


def assert_good(models, system):
    frequencies = frequencies_for(*models)
    full = response(frequencies, *system)
    for model in models:
        assert la.eigvals(model.A).real.max() < 0
        assert sampled_error(model, frequencies, full) <= model.error_bound


@pytest.mark.parametrize("name", ORDERS)
def test_public_systems_at_three_orders(data, comm, tmp_path, name):
    need_direct_solver(comm)
    if comm is not None and (name != "triple-chain" and (name, comm.size) != ("rail/rail_5177.mat", 3)):
        pytest.skip("under MPI, the chain runs on all rank counts and the rail on three")
    system = public_system(data, name, tmp_path)
    orders = ORDERS[name][-1:] if comm is not None and name != "triple-chain" else ORDERS[name]
    models = [balanced_truncation(system, order=order, comm=comm) for order in orders]
    assert tuple(model.order for model in models) == orders
    assert_good(models, (system.A, system.B, system.C, system.E))
    for model in models:  # the bound is no cheap one
        assert model.error_bound <= 2.4 * model.hsv[model.order :].sum() + 1e-9 * model.hsv[0]


@given(
    kind=st.sampled_from(["full", "diagonal", "oscillators", "graph", "rod", "mass"]),
    n=st.sampled_from([6, 40, 90]),
    seed=st.integers(0, 10**6),
    dtype=st.sampled_from([float, complex]),
    method=st.sampled_from(["auto", "adi"]),
    order=st.integers(1, 30),
)
def test_random_systems_in_random_units(kind, n, seed, dtype, method, order):
    system = random_system(kind, n, seed, dtype)
    model = balanced_truncation(*in_random_units(*system, seed), order=order, method=method)
    assert_good([model], system)
    assert model.order == order or "not the" in model.notes[-1]


@pytest.mark.parametrize("method", ["auto", "restarted", "eksm"])
@pytest.mark.parametrize("order", [1, 3, 6])
def test_the_bound_holds_where_it_is_attained(method, order):
    """A symmetric system with one port loses exactly twice the dropped values at frequency zero."""
    A, b = second_difference(450) - 0.01 * sp.eye(450), random_block(450, 1)
    model = balanced_truncation(A, b, b.T, order=order, method=method)
    error = sampled_error(model, [0.0], response([0.0], A, b, b.T))
    assert 0.85 * model.error_bound <= error <= model.error_bound


@pytest.mark.parametrize("method", ["auto", "adi", "restarted"])
def test_the_bases_give_the_model_and_it_is_balanced(comm, dtype, method):
    need_direct_solver(comm)
    system = stable(60, dtype), random_block(60, 2, dtype), random_block(3, 60, dtype), mass(60, dtype)
    A, B, C, E = in_random_units(*system, seed=0, decades=4)
    model = balanced_truncation(A, B, C, E, D=np.ones((3, 2)), order=5, method=method, comm=comm)
    W, V = model.left, model.right
    for found, expected in (
        (star(W) @ E @ V, np.eye(5)),
        (star(W) @ A @ V, model.A),
        (star(W) @ B, model.B),
        (C @ V, model.C),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    gramian = la.solve_continuous_lyapunov(model.A, -model.B @ star(model.B))
    np.testing.assert_allclose(gramian, np.diag(reference_values(*system)[:5]), atol=1e-5 * model.hsv[0])
    assert model.A.dtype == dtype and model.D.tolist() == [[1, 1]] * 3


@pytest.mark.parametrize("n", [100, 500])
@pytest.mark.parametrize("share", [10.0, 1e-2, 1e-9])
def test_max_error_takes_the_fewest_states(n, share):
    system = stable(n, shift=0.01), random_block(n, 2), random_block(2, n)
    values = reference_values(*system)
    model = balanced_truncation(*system, max_error=share * values[0])
    assert_good([model], system)
    assert model.error_bound <= share * values[0]
    assert model.order == 1 or 2.3 * values[model.order - 1 :].sum() > share * values[0]


def test_a_max_error_below_rounding_warns():
    system = stable(80), random_block(80, 1), random_block(1, 80)
    with pytest.warns(AccuracyWarning, match="misses max_error") as caught:
        model = balanced_truncation(*system, max_error=1e-30)
    assert caught[0].message.error == model.error_bound < 1e-10 and "misses max_error" in model.notes[-1]


@pytest.mark.parametrize("method", ["auto", "adi", "restarted"])
def test_a_system_with_fewer_values_gives_a_lower_order(comm, method):
    need_direct_solver(comm)
    A, B = sp.diags(-np.arange(1.0, 31)), unit(30, 0) + unit(30, 4) + unit(30, 9)
    model = balanced_truncation(A, B, np.ones(30), order=12, method=method, comm=comm)
    assert model.order == 3 and "the order is 3, not the 12" in model.notes[-1]
    np.testing.assert_allclose(np.sort(la.eigvals(model.A).real), [-10, -5, -1], rtol=1e-6)


def test_a_cut_between_equal_values_stays_stable():
    """An all-pass system has one value, n times over."""
    poles = np.poly([-1, -2, -1 + 3j, -1 - 3j]).real
    A, B, C, D = scipy.signal.tf2ss([1, *(poles[1:] * [-1, 1, -1, 1])], poles)
    for order in (1, 2, 3):
        model = balanced_truncation(A, B, C, D=D, order=order)
        assert not model.order or la.eigvals(model.A).real.max() < 0
        assert model.error_bound >= 2 * (4 - model.order) * (1 - 1e-9)


def test_the_feedthrough_comes_along():
    A, B, C = butterworth(4, 10)
    assert balanced_truncation(scipy.signal.StateSpace(A, B, C, 3), order=2).D.tolist() == [[3]]
    assert balanced_truncation(A, np.c_[B, B], C, D=0, order=2).D.tolist() == [[0, 0]]
    assert balanced_truncation(A, np.c_[B, B], C, D=[1, 2], order=2).D.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "either order"),
        ({"order": 2, "max_error": 1.0}, "either order"),
        ({"order": 0}, "positive whole"),
        ({"order": 2.5}, "positive whole"),
        ({"max_error": -1}, "positive number"),
        ({"order": 2, "D": np.eye(2)}, "1 outputs and 1 inputs"),
        ({"order": 2, "D": np.nan}, "finite"),
        ({"order": 2, "ordre": 2}, "unknown option"),
    ],
)
def test_bad_requests(comm, keywords, message):
    with pytest.raises(InputError, match=message):
        balanced_truncation(*butterworth(4, 1), comm=comm, **keywords)


@pytest.mark.parametrize("name", ["rom", "rom.mat"])
def test_a_saved_model_is_a_system_again(tmp_path, name):
    model = balanced_truncation(stable(40), random_block(40, 2), random_block(3, 40), D=np.ones((3, 2)), order=4)
    for _ in range(2):  # it replaces an earlier one
        model.save(tmp_path / name)
    system = read_system(tmp_path / name)
    assert all(np.array_equal(getattr(system, letter), getattr(model, letter)) for letter in "ABCD") and not system.E
    with pytest.raises(InputError, match="read_system"):
        load_solution(tmp_path / name)
    if name.endswith(".mat"):
        stored = scipy.io.loadmat(tmp_path / name)
        assert stored["error_bound"].item() == model.error_bound and np.array_equal(stored["right"], model.right)


def test_bases_too_large_for_matlab_go_to_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("distkrylov.store.mat_file.VARIABLE_LIMIT", 1000)
    model = balanced_truncation(stable(90), np.ones(90), np.ones(90), order=4)
    model.save(tmp_path / "rom.mat")
    assert np.array_equal(read_system(tmp_path / "rom.mat").A, model.A)
    assert np.array_equal(np.load(tmp_path / "rom-factors" / "left.npy"), model.left)


def test_python_control_gives_and_takes_models(tmp_path):
    control = pytest.importorskip("control")
    full = control.ss(dense(stable(30)).real, random_block(30, 2), random_block(1, 30), [[1, 2]])
    balanced_truncation(full, max_error=1e-3).save(tmp_path / "rom.mat")
    reduced = control.ss(*(scipy.io.loadmat(tmp_path / "rom.mat")[letter] for letter in "ABCD"))
    assert reduced.nstates < 10 and abs(full(0.3j) - reduced(0.3j)).max() <= 1e-3
    rom, sampled = balanced_truncation(control.c2d(full, 0.1), max_error=1e-3), control.c2d(full, 0.1)
    assert abs(sampled(1j) - control.ss(rom.A, rom.B, rom.C, rom.D, rom.dt)(1j)).max() <= 1e-3
