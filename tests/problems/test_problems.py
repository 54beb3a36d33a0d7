"""The paper's problems, against constructions from their definitions, and the paper's counts."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import factored_residual, run_json, second_difference

from distkrylov import heat_model, load_solution
from distkrylov.problems.heat import conduction_rows
from distkrylov.problems.right_hand_sides import kernel_rows, random_rows
from distkrylov.problems.stencils import convection_diffusion_rows, laplacian_rows, wind_a, wind_b


def convdiff(n, wind):
    points = np.indices((n, n, n)).reshape(3, -1)[::-1]
    centred = sp.diags([-0.5, 0.5], [-1, 1], (n, n)) * (n + 1)
    total = -0.01 * (n + 1) ** 2 * sp.kronsum(sp.kronsum(*[second_difference(n)] * 2), second_difference(n))
    for axis, speed in enumerate(wind(*(points + 1) / (n + 1))):
        total += sp.diags(speed) @ sp.kron(sp.eye(n ** (2 - axis)), sp.kron(centred, sp.eye(n**axis)))
    return total


def convdiff_equation(n):
    A = convdiff(n, lambda x, y, z: [x * np.sin(x), y * np.cos(y), np.exp(z**2 - 1)])
    B = convdiff(n, lambda x, y, z: [y * z * (1 - x**2), np.zeros_like(x), np.exp(z)])
    return A, B, *np.random.default_rng(0).standard_normal((2, n**3, 3))


def laplace_equation(n, C=None):
    A = (n + 1) ** 2 * sp.kronsum(second_difference(n), second_difference(n))
    C = np.random.default_rng(0).standard_normal((n * n, 3)) if C is None else C
    return A, A, C, C


def solved(tmp_path, equation, *flags, ranks=None):
    result = run_json(*flags, "--out", tmp_path / "out", ranks=ranks)
    A, B, C, D = equation
    scale = 1 if "--unnormalized" in flags else np.trace((C.T @ C) @ (D.T @ D)) ** 0.5
    x = load_solution(tmp_path / "out")
    assert factored_residual(A, B, C / scale, D, x) == pytest.approx(result["residual"], rel=1e-3)
    assert result["residual"] <= 1e-6 and result["peak_vectors"] <= x.settings["mem_max"]
    return result


@pytest.mark.parametrize("rows", [slice(0, 125), slice(31, 77), slice(9, 9)])
def test_rows_do_not_depend_on_the_split(rows):
    A, B, C, D = convdiff_equation(5)
    for wind, M in ((wind_a, A), (wind_b, B)):
        part = convection_diffusion_rows(5, wind, rows.start, rows.stop)
        np.testing.assert_allclose(part.toarray(), M.toarray()[rows], atol=1e-13)
    np.testing.assert_array_equal(random_rows(0, 2, 125, 3, rows.start, rows.stop), [C[rows], D[rows]])
    np.testing.assert_allclose(
        laplacian_rows(12, rows.start, rows.stop).toarray(), laplace_equation(12)[0].toarray()[rows]
    )


def test_rows_beyond_32_bits():
    n, row = 1400, 1400**3 - 2
    part = convection_diffusion_rows(n, wind_a, row, row + 1)
    assert part.indices.tolist() == [row - n * n, row - n, row - 1, row, row + 1]


@pytest.mark.parametrize("n", [7, 44])
def test_kernel_block_is_the_dominant_part(n):
    squares = np.add.outer(*[np.linspace(-1, 1, n) ** 2] * 2).ravel()
    values, vectors = la.eigh(np.exp(np.sqrt(squares[:, None] + squares)))
    leading = np.argsort(-abs(values))[:25]
    C = kernel_rows(n, 25, 0, n * n)
    assert la.norm(C @ C.T - vectors[:, leading] * abs(values[leading]) @ vectors[:, leading].T) < 1e-9 * values.max()


def test_convdiff_needs_no_more_than_the_paper(tmp_path):
    result = solved(tmp_path, convdiff_equation(25))
    assert result["iterations"] <= 100 and max(result["a_matvecs"], result["b_matvecs"]) <= 450 and result["rank"] <= 60
    assert result["reductions"] <= 2 * (result["a_calls"] + result["b_calls"])


def test_laplace_needs_no_more_than_the_paper(tmp_path):
    result = solved(tmp_path, laplace_equation(100), "--problem", "laplace")
    assert result["iterations"] <= 190 and result["a_matvecs"] <= 1845 and result["rank"] <= 53
    solved(tmp_path, laplace_equation(100), "--problem", "laplace", "--unnormalized", "--psd")
    assert np.load(tmp_path / "out" / "core.npy").diagonal().real.min() > 0


@pytest.mark.parametrize("method", ["restarted", "two-pass", "restarted-eksm"])
def test_laplace_exp_within_its_budget(tmp_path, method):
    equation = laplace_equation(100, kernel_rows(100, 25, 0, 10_000))
    assert solved(tmp_path, equation, "--problem", "laplace-exp", "--method", method)["peak_vectors"] <= 250


@pytest.mark.parametrize("ranks", [1, 2])
def test_eksm_needs_no_more_than_the_paper(launcher, tmp_path, ranks):
    from distkrylov.backends.petsc.direct import parallel_package

    if ranks > 1 and not parallel_package():
        pytest.skip("this PETSc has no parallel direct solver")
    laplace = solved(tmp_path, laplace_equation(100), "--problem", "laplace", "--method", "eksm", ranks=ranks)
    assert laplace["iterations"] <= 16
    assert solved(tmp_path, convdiff_equation(25), "--method", "eksm", ranks=ranks)["iterations"] <= 21


def test_the_heat_model_integrates_what_linear_elements_can():
    n, system = 7, heat_model(7)
    x, y, z = np.indices((n, n, n)).reshape(3, -1)[::-1] / (n - 1)
    one, u = np.ones(n**3), x + 2 * y - z
    assert one @ system.E @ one == pytest.approx(1) and x @ system.E @ y == pytest.approx(1 / 4)
    assert x @ system.E @ x == pytest.approx(1 / 3) and abs(system.A - system.A.T).max() < 1e-15
    assert -u @ system.A @ u == pytest.approx(6 + 5 * 2 / 3)  # the gradient inside, and u² on the top face
    np.testing.assert_allclose([*one @ system.B, *system.C @ one], [0.09, 0.09, 1, 1])
    np.testing.assert_array_equal(conduction_rows(n, 50, 190).toarray(), system.A[50:190].toarray())
