"""The regulator's equation, against SciPy's dense solver and closed forms."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from models import in_random_units, rod_with_far_ports, unit
from scipy.sparse.linalg import aslinearoperator
from support import (
    METHODS,
    dense,
    dense_regulator,
    mass,
    need_direct_solver,
    need_multigrid,
    random_block,
    relative_error,
    stable,
    star,
)

from distkrylov import InputError, Reason, heat_model, read_system, solve_riccati
from distkrylov.problems.stencils import convection_diffusion_rows, wind_a


def ports(n, dtype=float):
    return random_block(n, 2, dtype), star(random_block(n, 3, dtype, seed=1)) / n**0.5


def with_mode(n, value, dtype=float):
    """State 0 is a mode of its own."""
    return sp.block_diag([[[value]], stable(n - 1, dtype)], "csr")


def assert_regulates(x, A, B, C, E=None, R=None):
    """Only the stabilising solution has both a small residual and a stable closed loop."""
    A, X = dense(A), x.to_dense()
    E, R = np.eye(len(A)) if E is None else dense(E), np.eye(B.shape[1]) if R is None else R
    K = la.solve(R, star(B) @ X @ E)
    residual = relative_error(star(K) @ R @ K - star(A) @ X @ E - star(E) @ X @ A, star(C) @ C)
    assert x.converged and x.residual == pytest.approx(residual, rel=1e-3, abs=1e-11)
    assert relative_error(x.feedback, K) < 1e-9
    closed = la.solve(E, A - B @ K)
    assert la.eigvals(closed if closed.imag.any() else closed.real).real.max() < 0


@pytest.mark.parametrize(("method", "n"), [("auto", 40), *((method, 104) for method in METHODS)])
def test_an_unstable_system_with_a_mass_matrix_and_a_weight(comm, dtype, method, n):
    need_direct_solver(comm)
    A, E, (B, C) = with_mode(n, 0.5, dtype), mass(n, dtype), ports(n, dtype)
    R = np.array([[2.0, 0.5j], [-0.5j, 1.0]]) if dtype is complex else np.array([[2.0, 0.5], [0.5, 1.0]])
    mem_max = 72 if "restarted" in method else 100 if method == "auto" else None
    x = solve_riccati(A, B, C, E, R=R, tol=1e-9, method=method, mem_max=mem_max, comm=comm)
    X, K = dense_regulator(A, B, C, E, R)
    assert relative_error(x.to_dense(), X) < 1e-6 and (x.method == "dense") == (n == 40)
    assert relative_error(x.feedback, K) <= x.feedback_error < 1e-5
    assert_regulates(x, A, B, C, E, R)
    assert f"all {n} eigenvalues" in x.notes[-1] and x.equation == "riccati"


@pytest.mark.parametrize("a", [-3.0, 0.0, 2.0])
def test_one_state_has_a_closed_form(a):
    x = solve_riccati([[a]], [2.0], [3.0], R=4.0)
    assert x.to_dense().item() == pytest.approx(a + np.hypot(a, 3)) and x.feedback.shape == (1, 1)


def test_a_double_integrator_has_a_closed_form(comm):
    x = solve_riccati([[0.0, 1.0], [0.0, 0.0]], [0.0, 1.0], np.eye(2), comm=comm)
    np.testing.assert_allclose(x.feedback, [[1, 3**0.5]], atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "restarted", "adi"])
def test_matrix_free_input(method):
    A, (B, C) = with_mode(410, 0.2), ports(410)
    x = solve_riccati(aslinearoperator(A), 30 * B, C, method=method, mem_max=90)
    assert_regulates(x, A, 30 * B, C)
    assert "not shown to be stable, since products alone" in x.notes[-1]


def test_complex_shifts_on_real_data(comm):
    need_direct_solver(comm)
    A = sp.block_diag([w * np.array([[0, 1], [-1, -0.3]]) for w in np.geomspace(1, 30, 20)], "csr")
    x = solve_riccati(A, *ports(40), method="adi", tol=1e-10, comm=comm)
    assert relative_error(x.feedback, dense_regulator(A, *ports(40))[1]) < 1e-7


def test_restarts_and_two_passes_find_the_same_feedback(comm):
    A, (B, C) = -convection_diffusion_rows(22, wind_a, 0, 22**3), ports(22**3)
    first, second = (solve_riccati(A, B, C, method=m, mem_max=132, comm=comm) for m in ("restarted", "two-pass"))
    assert (
        first.stats.restarts
        and relative_error(first.feedback, second.feedback) <= first.feedback_error + second.feedback_error < 1e-3
    )


def test_multigrid_finds_the_feedback_of_the_factorisations(comm):
    need_multigrid(comm)
    model = heat_model(10)
    system = model.A + 3 * model.E, model.B, model.C, model.E
    x = solve_riccati(*system, R=1e-3, method="adi", pc="multigrid", comm=comm)
    expected = solve_riccati(*system, R=1e-3, method="adi", inner="direct", tol=1e-11)
    assert relative_error(x.feedback, expected.feedback) <= x.feedback_error < 1e-2 and not x.stats.factorizations


@pytest.mark.parametrize(("method", "n"), [("adi", 60), ("restarted", 60), ("adi", 410), ("two-pass", 410)])
def test_a_mode_that_is_not_seen_is_found_or_can_be_given(comm, method, n):
    need_direct_solver(comm)
    A, (B, C) = with_mode(n, 0.5), ports(n)
    C[:, 0], B[1:, 0], B[0] = 0, 0, [1, 0]
    options, K0 = {"method": method, "comm": comm}, np.outer([1, 0], unit(n, 0))
    assert_regulates(solve_riccati(A, B, C, **options), A, B, C)
    assert_regulates(solve_riccati(A, B, C, K0=3 * K0, **options), A, B, C)
    with pytest.raises(InputError, match=r"K0 does not stabilise.* 0\.25"):
        solve_riccati(A, B, C, K0=K0 / 4, **options)


@pytest.mark.parametrize("value", [0.5, 0.0])
@pytest.mark.parametrize(("method", "n"), [("auto", 40), ("auto", 410), ("restarted", 410)])
def test_a_pair_that_cannot_be_stabilised_ends_promptly(comm, method, n, value):
    need_direct_solver(comm)
    A, (B, C) = with_mode(n, value), ports(n)
    B[0] = 0
    x = solve_riccati(A, B, C, method=method, mem_max=90, check=False, comm=comm)
    assert x.reason is Reason.UNSTABLE and "cannot be stabilised" in x.message and x.stats.iterations < 150


@pytest.mark.parametrize("method", ["auto", "adi"])
def test_the_feedback_does_not_depend_on_the_units(method):
    A, E, (B, C) = stable(60), mass(60), ports(60)
    *system, scaled_mass = in_random_units(A, B, C, E, seed=0, decades=4)
    x = solve_riccati(*system, scaled_mass, method=method, tol=1e-8)
    units = system[2][0] / C[0]
    assert relative_error(x.feedback / units, dense_regulator(A, B, C, E)[1]) < 1e-6


def test_rail(data):
    system = read_system(data / "rail" / "rail_5177.mat")
    x, expected = (solve_riccati(system.A, system.B, system.C, system.E, tol=tol) for tol in (1e-6, 1e-11))
    assert x.rank <= 116 and relative_error(x.feedback, expected.feedback) <= x.feedback_error < 1e-2


@pytest.mark.parametrize("method", ["restarted", "adi"])
def test_a_stopped_solve_continues_as_itself(comm, shared_path, method):
    need_direct_solver(comm)
    A, (B, C) = with_mode(60, 0.5), ports(60)
    options = {"method": method, "mem_max": 60, "checkpoint": shared_path / "c", "comm": comm}
    assert solve_riccati(A, B, C, callback=lambda now: now.iteration >= 3, check=False, **options).checkpointed
    with pytest.raises(InputError, match="its B or R differs"):
        solve_riccati(A, B, C, R=2, **options)
    assert (x := solve_riccati(A, B, C, **options)).resumed_from
    assert_regulates(x, A, B, C)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"R": np.eye(3)}, "R must be 2×2"),
        ({"R": [[1, 2], [0, 1]]}, "R is not Hermitian"),
        ({"R": [1, -1]}, "positive definite, but it has the eigenvalue -1"),
        ({"R": np.nan}, "finite"),
        ({"K0": np.ones((3, 20))}, "K0 must be 2×20"),
        ({"K0": np.ones((20, 2))}, r"K0\* is 2×20.*transposed"),
        ({"B": np.ones((2, 20))}, "B is 2×20.*transposed"),
        ({"B": np.ones((20, 0))}, "solve_lyapunov"),
        ({"R": [[0.1, 0.3], [0.3, 0.9]]}, "singular, or only rounding"),
        ({"R": [1, -1], "dt": 1}, "semidefinite"),
        ({"Q": np.eye(2)}, "Q must be 3×3"),
        ({"C": None, "Q": np.eye(3)}, "Q must be 20×20"),
        ({"N": np.ones((20, 3))}, "N must be 20×2"),
        ({"E": np.eye(2)}, "size of R"),
        ({"dt": -2}, "sampling time"),
    ],
)
def test_bad_input_names_its_cause(comm, change, message):
    with pytest.raises(InputError, match=message):
        solve_riccati(**dict(zip("ABC", (stable(20), *ports(20)), strict=True)) | change, comm=comm)


def test_far_ports_get_their_feedback_although_the_residual_is_small_without_it():
    A, B, C = rod_with_far_ports(n := 300)
    values, V = la.eigh(A.toarray())
    # The feedback is so weak that X is the Gramian.
    expected = (B.T @ V) @ (V.T @ C.T @ C @ V / -np.add.outer(values, values)) @ V.T
    x = solve_riccati(A, B, C, method="adi")
    assert relative_error(x.feedback, expected) <= x.feedback_error < 1e-2 and x.feedback.shape == (1, n)
