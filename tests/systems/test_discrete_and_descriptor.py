"""Systems in discrete time and with algebraic equations, against their dense and eliminated forms."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
import scipy.sparse as sp
from models import in_random_units, largest_difference, reference_values, response, sampled_error
from scipy.sparse.linalg import aslinearoperator
from support import dense, dense_regulator, mass, need_direct_solver, random_block, relative_error, stable, star

from distkrylov import (
    InputError,
    balanced_truncation,
    hankel_singular_values,
    read_system,
    solve_lyapunov,
    solve_riccati,
)


def discrete_system(n, dtype=float):
    E = mass(n, dtype)
    return sp.csr_matrix(E + 0.4 * stable(n, dtype)), random_block(n, 2, dtype), random_block(1, n, dtype), E


def discrete_values(A, B, C, E):
    """Those of the bilinear transform to continuous time."""
    A, B = la.solve(dense(E), dense(A)), la.solve(dense(E), B)
    inverse = la.inv(A + np.eye(len(A)))
    return reference_values(inverse @ (A - np.eye(len(A))), 2 * inverse @ B, C @ inverse)


def on_the_circle(A, B, C, E):
    return np.array([C @ la.solve(z * dense(E) - dense(A), B) for z in np.exp(1j * np.linspace(-np.pi, np.pi, 15))])


@pytest.mark.parametrize("method", ["auto", "adi", "restarted"])
def test_discrete_values_and_reduction(comm, dtype, method):
    need_direct_solver(comm)
    system = discrete_system(50, dtype)
    rom = balanced_truncation(*system, D=[[1, 2]], dt=0.1, order=4, method=method, comm=comm)
    expected = discrete_values(*system)
    assert largest_difference(rom.hsv, expected) <= 1e-6 * expected[0] and rom.dt == 0.1
    difference = on_the_circle(*system) - on_the_circle(rom.A, rom.B, rom.C, np.eye(4))
    assert np.linalg.norm(difference, 2, axis=(1, 2)).max() <= rom.error_bound < 2.3 * expected[4:].sum()
    assert abs(la.eigvals(rom.A)).max() < 1 and rom.D.tolist() == [[1, 2]]
    np.testing.assert_allclose(star(rom.left) @ system[0] @ rom.right, rom.A, atol=1e-9)


@pytest.mark.parametrize("method", ["auto", "adi"])
def test_a_finite_impulse_response_has_the_values_of_its_hankel_matrix(method):
    taps = np.cos(np.arange(12.0))
    system = scipy.signal.StateSpace(np.eye(12, k=-1), np.eye(12, 1), taps[None], 0, dt=True)
    assert largest_difference(hankel_singular_values(system, method=method), la.svdvals(la.hankel(taps))) < 1e-5


def test_discrete_values_in_bad_units_and_matrix_free():
    for n, method in (50, "adi"), (20, "two-pass"):
        A, B, C, E = system = discrete_system(n)
        case = in_random_units(*system, seed=0) if method == "adi" else (aslinearoperator(A), B, C, E)
        expected = discrete_values(*system)
        assert largest_difference(hankel_singular_values(*case, dt=1, method=method), expected) <= 1e-6 * expected[0]


@pytest.mark.parametrize("name", ["rom", "rom.mat"])
def test_a_stored_model_keeps_its_sampling_time(tmp_path, name):
    balanced_truncation(*discrete_system(20), dt=0.25, order=3).save(tmp_path / name)
    assert read_system(tmp_path / name).dt == 0.25


@pytest.mark.parametrize("method", ["auto", "adi"])
def test_discrete_mistakes_are_named(method):
    A, B, C, _ = discrete_system(20)
    with pytest.raises(InputError, match=r"not stable.*inside the unit circle"):
        hankel_singular_values(stable(20), B, C, dt=0.1, method=method)
    with pytest.raises(InputError, match="dt must be a sampling time"):
        hankel_singular_values(A, B, C, dt=-0.5)
    with pytest.raises(InputError, match=r"sampling time 0\.1, and dt=0\.2"):
        hankel_singular_values(scipy.signal.StateSpace(A.toarray(), B, C, [[0, 0]], dt=0.1), dt=0.2)


def descriptor_system(n, dtype=float, shuffled=True):
    """It, its eliminated form with the feed-through, and where its differential states are."""
    k, rng = n // 3, np.random.default_rng(0)
    A12, A21 = 0.3 * sp.eye(n, k, -2), 0.4 * sp.eye(k, n, 1)
    A22, B, C = 1e3 * stable(k, dtype), random_block(n + k, 2, dtype), random_block(3, n + k, dtype, seed=1)
    A = sp.bmat([[stable(n, dtype), A12], [1e3 * A21, A22]], "csr")
    E = sp.block_diag([mass(n, dtype), sp.csr_matrix((k, k))], "csr")
    states, inputs = la.solve(A22.toarray(), 1e3 * A21.toarray()), la.solve(A22.toarray(), B[n:])
    eliminated = stable(n, dtype) - A12 @ states, B[:n] - A12 @ inputs, C[:, :n] - C[:, n:] @ states, mass(n, dtype)
    rows, columns = (rng.permutation(n + k) if shuffled else np.arange(n + k) for _ in range(2))
    system = A[rows][:, columns], B[rows], C[:, columns], E[rows][:, columns]
    return (
        system,
        [np.asarray(M) if i == 0 else M for i, M in enumerate(eliminated)],
        -C[:, n:] @ inputs,
        np.argsort(columns)[:n],
    )


@pytest.mark.parametrize("method", ["auto", "adi", "restarted"])
def test_descriptor_values_and_reduction(comm, dtype, method):
    need_direct_solver(comm)
    system, eliminated, through, _ = descriptor_system(45, dtype)
    rom = balanced_truncation(*system, D=np.ones((3, 2)), order=5, method=method, comm=comm)
    expected = reference_values(*eliminated)
    assert largest_difference(rom.hsv, expected) <= 1e-6 * expected[0] and "index 1, with 15" in rom.notes[0]
    np.testing.assert_allclose(rom.D, 1 + through, atol=1e-12)
    frequencies = np.geomspace(1e-2, 1e6, 9)
    assert sampled_error(rom, frequencies, response(frequencies, *system) + 1 - rom.D) <= rom.error_bound


@pytest.mark.parametrize(("method", "n"), [("auto", 30), ("auto", 81), ("restarted", 45), ("eksm", 45)])
def test_descriptor_regulator(comm, dtype, method, n):
    need_direct_solver(comm)
    system, eliminated, _, differential = descriptor_system(n, dtype)
    x = solve_riccati(*system, R=[1, 2], tol=1e-9, method=method, comm=comm)
    expected = np.zeros_like(x.feedback)
    expected[:, differential] = dense_regulator(*eliminated, np.diag([1.0, 2.0]))[1]
    assert relative_error(x.feedback, expected) < 1e-7 and np.count_nonzero(x.feedback) == 2 * n
    assert any("straight to the output" in note for note in x.notes)


def test_a_matrix_free_descriptor_system():
    (A, B, C, E), eliminated, _, _ = descriptor_system(24, shuffled=False)
    values = hankel_singular_values(aslinearoperator(A), B, C, aslinearoperator(E))
    assert largest_difference(values, reference_values(*eliminated)) <= 1e-6 * values[0]


def test_a_descriptor_system_in_discrete_time():
    (A, B, C, E), (A1, B1, C1, E1), _, _ = descriptor_system(24)
    values = hankel_singular_values(E + 0.2 * A, 0.2 * B, C, E, dt=1)
    assert largest_difference(values, discrete_values(E1.toarray() + 0.2 * A1, 0.2 * B1, C1, E1)) <= 1e-6 * values[0]


def test_a_lyapunov_equation_needs_a_regular_mass(comm):
    need_direct_solver(comm)
    G = sp.eye(30, 5)
    A, E = sp.bmat([[stable(30), G], [G.T, None]]), sp.diags(1.0 * (np.arange(35) < 30))
    with pytest.raises(InputError, match=r"E is singular.*descriptor system of index 1"):
        solve_lyapunov(A, np.ones(35), E=E, comm=comm)


def test_the_power_system(data):
    model = read_system(data / "bips98_606.mat")
    system = model.A - 0.05 * model.E, model.B, model.C, model.E
    rom, frequencies = balanced_truncation(*system, order=40), np.geomspace(1e-2, 1e2, 12)
    np.testing.assert_allclose(rom.hsv[:4], [78.2624, 77.6875, 67.4411, 66.4263], atol=1e-4)
    assert rom.hsv_error < 1e-6 * rom.hsv[0]
    assert sampled_error(rom, frequencies, response(frequencies, *system) - rom.D) <= rom.error_bound
