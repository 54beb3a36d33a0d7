"""Hankel singular values hold their stated error, whatever the units."""

from itertools import product

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from models import (
    butterworth,
    chain_in_si_units,
    in_random_units,
    largest_difference,
    neumann,
    random_system,
    reference_values,
    rod_with_far_ports,
    unit,
)
from scipy.sparse.linalg import aslinearoperator
from support import mass, need_direct_solver, random_block, second_difference, stable

from distkrylov import (
    AccuracyWarning,
    ConvergenceError,
    InputError,
    Reason,
    System,
    balanced_truncation,
    hankel_singular_values,
)

pytestmark = pytest.mark.filterwarnings("error::distkrylov.AccuracyWarning")

FOURTH_ORDER = [0.86594, 0.48296, 0.12941, 0.01238]
KNOWN = {
    "units of the states": (lambda: (np.diag([-1.0, -2.0]), [1e4, 1e-4], [1e-4, 1e4]), [0.73100, 0.01900]),
    "filter at 1000": (lambda: butterworth(4, 1000), FOURTH_ORDER),
    "filter at 0.01": (lambda: butterworth(4, 0.01), FOURTH_ORDER),
    "filter at 1e9": (lambda: butterworth(4, 1e9), FOURTH_ORDER),
    "filter of order 2": (lambda: butterworth(2, 1e6), [0.68301, 0.18301]),
    "filter of order 8": (lambda: butterworth(8, 6283), [0.98095, 0.84369, 0.52846, 0.20970]),
    "SI units": (chain_in_si_units, [0.83928, 0.75145, 0.05144, 0.04767]),
}
KINDS = ["full", "diagonal", "oscillators", "graph", "rod", "mass"]


@pytest.mark.parametrize("method", ["auto", "adi"])
@pytest.mark.parametrize("name", KNOWN)
def test_known_values(comm, name, method):
    need_direct_solver(comm)
    system, expected = KNOWN[name]
    values = hankel_singular_values(*system(), method=method, comm=comm)
    np.testing.assert_allclose(values[:4], expected, rtol=0, atol=6e-6)


def test_ports_far_apart(comm):
    need_direct_solver(comm)
    values = hankel_singular_values(*rod_with_far_ports(), comm=comm)
    np.testing.assert_allclose(values[:4], [2.46603e-7, 1.38132e-7, 5.69231e-8, 1.87650e-8], rtol=0, atol=8e-13)


@pytest.mark.parametrize(("m", "expected"), [(10, [0.04137, 0.00439]), (40, [0.37758, 0.06138])])
def test_an_integrator_matters_only_if_it_is_driven(comm, m, expected):
    need_direct_solver(comm)
    n = m * m
    B, C = unit(n, 1) - unit(n, n - 3), (unit(n, 5) - unit(n, n // 2)).T
    np.testing.assert_allclose(hankel_singular_values(neumann(m), B, C, comm=comm)[:2], expected, rtol=0, atol=6e-6)
    with pytest.raises(ConvergenceError) as failure:
        hankel_singular_values(neumann(m), unit(n, 1), C, comm=comm)
    assert failure.value.solution.reason is Reason.SINGULAR


@settings(max_examples=30)
@given(
    kind=st.sampled_from(KINDS),
    n=st.sampled_from([2, 7, 50, 130, 410]),
    seed=st.integers(0, 10**6),
    dtype=st.sampled_from([float, float, complex]),
    method=st.sampled_from(["auto", "adi"]),
    time_unit=st.sampled_from([1e-9, 1.0, 1e9]),
)
def test_random_systems_in_random_units(kind, n, seed, dtype, method, time_unit):
    check_in_random_units(kind, n, seed, dtype, time_unit, method="auto" if kind == "full" else method)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_beyond_the_dense_size(comm, dtype, kind):
    need_direct_solver(comm)
    if comm is not None and kind in ("full", "diagonal", "graph"):
        pytest.skip("the other kinds cover what differs on PETSc")
    check_in_random_units(kind, 402, 1, dtype, comm=comm)


def check_in_random_units(kind, n, seed, dtype, time_unit=1.0, **options):
    system = random_system(kind, n, seed, dtype)
    expected, (A, B, C, E) = reference_values(*system), in_random_units(*system, seed)
    model = balanced_truncation(time_unit * A, time_unit * B, C, E, order=1, **options)
    assert model.hsv_error <= 1e-6 * expected[0]
    assert largest_difference(model.hsv, expected) <= model.hsv_error + 1e-11 * expected[0]  # the reference's own error


@pytest.mark.parametrize(
    ("method", "kind"),
    [*product(["restarted", "eksm", "restarted-eksm", "sksm"], ["graph", "mass"]), ("two-pass", "graph")],
)
def test_the_other_methods_go_on_past_their_residual(method, kind):
    system = random_system(kind, 80, seed=3)
    expected = reference_values(*system)
    values = hankel_singular_values(*in_random_units(*system, seed=3), method=method)
    assert largest_difference(values, expected) <= 1e-6 * expected[0]


def test_products_alone_on_several_ranks(comm, dtype):
    A, B, C = stable(90, dtype), random_block(90, 2, dtype), random_block(1, 90, dtype)
    expected = reference_values(A, B, C)
    values = hankel_singular_values(A, B, C, method="restarted", mem_max=40, comm=comm)
    assert largest_difference(values, expected) <= 1e-6 * expected[0]


@pytest.mark.parametrize(("kind", "n"), [("mass", 60), ("graph", 420), ("modal", 420)])
def test_matrix_free_systems_in_random_units(kind, n):
    system = random_system(kind, n, seed=2)
    if kind == "modal":  # A cannot tell the units, only B and C can
        system = sp.diags(-np.linspace(1, 30, n)), *system[1:]
    A, B, C, E = in_random_units(*system, seed=2)
    values = hankel_singular_values(
        aslinearoperator(A), B, C, None if E is None else aslinearoperator(E), method="auto" if n < 400 else "restarted"
    )
    expected = reference_values(*system)
    assert largest_difference(values, expected) <= 1e-6 * expected[0]


@pytest.mark.parametrize(("inner", "pc"), [("iterative", "ilu"), ("iterative", "jacobi"), ("ksp", "jacobi")])
def test_inexact_solves(comm, dtype, inner, pc):
    if comm is None and inner == "ksp":
        pytest.skip("ksp is PETSc's")
    system = stable(70, dtype, drift=1.1, shift=1.0), random_block(70, 2, dtype), random_block(1, 70, dtype), mass(70)
    expected = reference_values(*system)
    model = balanced_truncation(*system, order=2, method="adi", inner=inner, pc=pc, comm=comm)
    assert largest_difference(model.hsv, expected) <= model.hsv_error <= 1e-6 * expected[0]


def test_coarse_inner_solves_show_in_the_error():
    system = stable(70), random_block(70, 2), random_block(1, 70)
    with pytest.warns(AccuracyWarning, match="inexact solves") as caught:
        values = hankel_singular_values(*system, method="adi", inner="iterative", inner_tol=1e-3)
    assert 1e-6 * values[0] < largest_difference(values, reference_values(*system)) <= caught[0].message.error


def test_a_slow_mode_that_the_residual_hides():
    rates, ports = np.r_[1e-11, np.linspace(1, 2, 500)], np.r_[1e-6, np.ones(500) / 500**0.5]
    system = sp.diags(-rates), ports[:, None], ports[None]
    expected = np.linalg.eigvalsh(np.outer(ports, ports) / np.add.outer(rates, rates))[::-1]
    assert largest_difference(hankel_singular_values(*system), expected) <= 1e-6 * expected[0]


@pytest.mark.parametrize("method", ["auto", "adi", "restarted"])
def test_an_unreachable_tolerance_warns_with_the_error_reached(comm, method):
    need_direct_solver(comm)
    system = stable(50), random_block(50, 1), random_block(1, 50)
    with pytest.warns(AccuracyWarning, match="error of up to") as caught:
        values = hankel_singular_values(*system, method=method, tol=1e-18, comm=comm)
    assert largest_difference(values, reference_values(*system)) <= caught[0].message.error < 1e-5


def test_products_alone_admit_that_far_ports_are_beyond_them():
    A, B, C = rod_with_far_ports(300)
    with pytest.warns(AccuracyWarning) as caught:
        values = hankel_singular_values(A, B, C, method="two-pass", tol=1e-8)
    assert largest_difference(values, reference_values(A, B, C)) <= caught[0].message.error


def test_both_gramians_share_each_factorisation_and_symmetric_ones_each_solve(monkeypatch):
    import scipy.sparse.linalg

    factored, solves, splu = [], [], scipy.sparse.linalg.splu

    class Spy:
        def __init__(self, matrix, **options):
            self.factors = splu(matrix, **options)
            factored.append(matrix.diagonal()[0])

        def solve(self, B, trans):
            solves.append((B.shape[1], trans))
            return self.factors.solve(B, trans)

    monkeypatch.setattr(scipy.sparse.linalg, "splu", Spy)
    B, C = random_block(500, 2), random_block(3, 500)
    hankel_singular_values(stable(500, drift=0.2), B, C)
    assert set(solves) == {(2, "N"), (3, "H")} and len(factored) <= solves.count((3, "H")) + 1
    solves.clear()
    hankel_singular_values(stable(500, drift=0), B, C)
    assert set(solves[:-1]) == {(5, "N")}


@pytest.mark.parametrize("n", [30, 500])
@pytest.mark.parametrize("growth", [1e-4, 5.0])
def test_an_unstable_system_is_refused(comm, n, growth):
    need_direct_solver(comm)
    A = sp.block_diag([stable(n - 1), [[growth]]])
    with pytest.raises(InputError, match="not stable"):
        hankel_singular_values(A, np.ones(n), np.ones(n), comm=comm)


@pytest.mark.parametrize("method", ["auto", "adi"])
def test_systems_without_a_response(method):
    A = sp.block_diag([stable(5), stable(5)])
    for B, C in ((np.zeros(10), np.ones(10)), (unit(10, 0), unit(10, 9).T)):
        assert not hankel_singular_values(A, B, C, method=method).any()
        assert balanced_truncation(A, B, C, order=2, method=method).order == 0


def test_a_system_as_one_object(comm):
    A, B, C = butterworth(4, 1000)
    for system in (scipy.signal.StateSpace(A, B, C, 0), System(A, B, C), System(2 * A, 2 * B, C, E=2 * np.eye(4))):
        np.testing.assert_allclose(hankel_singular_values(system, comm=comm), FOURTH_ORDER, atol=6e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda A, B, C: (A, B, C, np.zeros((1, 1))), "feed-through D"),
        (lambda A, B, C: (A, B, C, 0), "feed-through D"),
        (lambda A, B, C: (A, B, C, np.eye(3)), "E is 3×3"),
        (lambda A, B, C: (A, B), "A, B and C, or one object"),
        (lambda A, B, C: (scipy.signal.TransferFunction([1], [1, 1]),), "TransferFunction"),
        (lambda A, B, C: (System(A, B),), "has no C"),
        (lambda A, B, C: (System(A, B, C, E=A), None, None, A), "its own E"),
    ],
)
def test_mistakes_are_named(comm, arguments, message):
    with pytest.raises(InputError, match=message):
        hankel_singular_values(*arguments(*butterworth(4, 1)), comm=comm)


def test_a_stopped_run_continues_from_its_checkpoints(comm, shared_path):
    system = in_random_units(second_difference(60) - sp.eye(60), random_block(60, 1), random_block(1, 60), None, 0)
    options = {"method": "restarted", "mem_max": 24, "checkpoint": shared_path / "c", "comm": comm}
    with pytest.raises(ConvergenceError) as failure:
        hankel_singular_values(*system, callback=lambda progress: progress.iteration == 3, **options)
    assert failure.value.solution.reason is Reason.CALLBACK and failure.value.solution.checkpointed
    expected = hankel_singular_values(*system)
    for _ in range(2):
        assert largest_difference(hankel_singular_values(*system, **options), expected) <= 1e-6 * expected[0]
