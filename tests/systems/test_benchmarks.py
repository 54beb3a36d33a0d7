"""Public model-reduction benchmarks, with no option but the tolerance."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from support import can_factor, dense, dense_lyapunov, mass, random_block, run_json, stable, star

from distkrylov import InputError, Reason, hankel_singular_values, read_system, solve_lyapunov

SLICOT = ["build", "CDplayer", "heat-cont", "iss", "pde"]


def assert_published(values, path):
    published = np.sort(scipy.io.loadmat(path)["hsv"].ravel())[::-1]
    leading = published[published > 1e-4 * published[0]]
    np.testing.assert_allclose(values[: len(leading)], leading, rtol=1e-4)


def true_residual(A, E, C, x):
    R = np.linalg.qr(np.c_[A @ x.left, E @ x.left, C], mode="r")
    core = la.block_diag(np.kron([[0, 1], [1, 0]], x.core), np.eye(C.shape[1]))
    return la.norm(R @ core @ star(R)) / la.norm(C.T @ C)


@pytest.mark.parametrize("name", SLICOT)
def test_published_hankel_singular_values(data, name):
    path = data / "slicot" / f"{name}.mat"
    model = scipy.io.loadmat(path)
    assert_published(hankel_singular_values(model["A"], model["B"], model["C"], tol=1e-8), path)


def test_hsv_from_the_command_line(data, tmp_path):
    path = data / "slicot" / "iss.mat"
    result = run_json("--system", path, "--hsv", "--tol", 1e-8, "--out", tmp_path)
    assert_published(result["hsv"], path)
    assert result["controllability"]["converged"] and (tmp_path / "observability" / "left.npy").exists()


@pytest.mark.parametrize("name", ["build", "CDplayer"])
def test_oscillatory_systems_in_little_memory(data, name):
    system = read_system(data / "slicot" / f"{name}.mat")
    x = solve_lyapunov(system.A, system.B, tol=1e-8, mem_max=40)
    assert true_residual(system.A, sp.eye(len(x.left)), dense(system.B), x) <= 1e-8 and x.stats.peak_vectors <= 40


def test_a_stalling_restart_ends_with_advice(data):
    system = read_system(data / "slicot" / "CDplayer.mat")
    x = solve_lyapunov(system.A, system.B, method="restarted", mem_max=40, check=False)
    assert not x.converged and "raise mem_max" in x.message and x.residual <= 1 + 1e-12


def test_the_rounding_floor_is_reported(data):
    system = read_system(data / "slicot" / "iss.mat")
    x = solve_lyapunov(system.A, system.C.T, trans=True, tol=1e-14, check=False)
    assert x.reason is Reason.ROUNDING and x.residual < 1e-8 and f"{x.residual:.1e}" in x.message


@pytest.mark.parametrize("trans", [False, True])
@pytest.mark.parametrize("name", ["rail_371_c60", "rail_5177.mat"])
def test_rail(data, comm, name, trans):
    if comm is not None and (comm.size > 2 or not can_factor(comm)):
        pytest.skip("run on one or two ranks, with a direct solver")
    system = read_system(data / "rail" / name)
    block = dense(system.C.T if trans else system.B).real
    x = solve_lyapunov(system.A, block, E=system.E, trans=trans, tol=1e-8, comm=comm)
    assert true_residual(system.A, system.E, block, x) <= 1e-8  # A and E are symmetric


def test_hankel_singular_values_of_a_complex_descriptor_system():
    A, E, B, C = stable(40), mass(40), random_block(40, 2), random_block(3, 40, complex)
    P, Q = dense_lyapunov(A, B, E=E), dense_lyapunov(A, star(C), E=E, trans=True)
    expected = np.sort(np.sqrt(abs(la.eigvals(P @ dense(E.T) @ Q @ dense(E)))))[::-1]
    np.testing.assert_allclose(hankel_singular_values(A, B, C, E, tol=1e-11)[:8], expected[:8], rtol=1e-7)
    with pytest.raises(InputError, match="wrong sign"):
        hankel_singular_values(-A, B, C, E)
