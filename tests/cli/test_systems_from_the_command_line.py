import json
import re

import numpy as np
import pytest
import scipy.io
from models import butterworth, chain_in_si_units, frequencies_for, reference_values, response, sampled_error
from support import mass, python, random_block, run, run_json, second_difference, stable

from distkrylov import heat_model, load_solution, read_system
from distkrylov.cli import display
from distkrylov.cli.display import values_text
from distkrylov.run import main

A, E, B, C = stable(450, shift=0.05), mass(450), random_block(450, 2), random_block(3, 450)


@pytest.fixture(params=[None, 2])
def ranks(request):
    if request.param:
        request.getfixturevalue("launcher")
    return request.param


@pytest.fixture
def files(tmp_path):
    scipy.io.savemat(tmp_path / "model.mat", {"A": A, "M": E, "B": B, "C": C, "D": np.ones((3, 2)), "x0": B})
    scipy.io.savemat(tmp_path / "small.mat", {"A": stable(9), "B": B[:9], "C": C[:, :9]})
    scipy.io.mmwrite(tmp_path / "e.mtx", mass(9))
    return tmp_path


def printed_values(text):
    return re.findall(r"(?m)^  (\d\.?\d*e[-+]\d+)$", text)


def assert_digits_hold(words, expected):
    for word, value in zip(words, expected, strict=False):
        digits, exponent = word.replace(".", "").split("e")
        assert abs(float(word) - value) <= 10.0 ** (int(exponent) - len(digits) + 1)


def test_only_digits_that_hold_are_printed(data, ranks):
    system = read_system(data / "rail" / "rail_371_c60")
    expected = reference_values(system.A, system.B, system.C, system.E)
    done = run("--system", data / "rail" / "rail_371_c60", "--hsv", "--method", "adi", ranks=ranks)
    if ranks and "MUMPS or SuperLU_DIST" in done.stderr:
        pytest.skip("this PETSc has no parallel direct solver")
    words = printed_values(done.stdout)
    assert done.returncode == 0 and "each to within" in done.stdout and len(words) > 30 and len(words[-1]) == 5
    assert_digits_hold(words, expected)


def test_the_digits_follow_the_error():
    assert printed_values(values_text([1.23456, 0.0456, 0.0012], 4e-3)) == ["1.23e+00", "5e-02"]


def test_values_with_their_error_and_both_gramians(files, ranks):
    result = run_json("--system", "model.mat", "--hsv", "--out", "out", cwd=files, ranks=ranks)
    expected = reference_values(A, B, C, E)[: len(result["hsv"])]
    assert abs(result["hsv"] - expected).max() <= result["hsv_error"] <= 1e-6 * expected[0]
    assert "M (450×450) as the mass matrix E" in result["notes"][0] and "left unused: x0" in result["notes"][0]
    X = load_solution(files / "out" / "observability").to_dense()
    residual = np.linalg.norm(A.T @ X @ E + E.T @ X @ A + C.T @ C) / np.linalg.norm(C @ C.T)
    assert residual == pytest.approx(result["observability"]["residual"], rel=1e-2) and residual <= 1e-6


@pytest.mark.parametrize("system", [lambda: butterworth(8, 6283), lambda: chain_in_si_units(300)], ids=["filter", "SI"])
def test_badly_scaled_systems(tmp_path, ranks, system):
    scipy.io.savemat(tmp_path / "m.mat", dict(zip("ABC", system(), strict=True)))
    result = run_json("--system", "m.mat", "--hsv", "--out", "out", cwd=tmp_path, ranks=ranks)
    assert result["converged"] and result["hsv_converged"] and result["hsv"][0] > 1e-2


def test_values_that_miss_the_tolerance_are_status_3(files):
    result = run_json("--system", "small.mat", "--hsv", "--tol", 1e-18, status=3, cwd=files)
    assert not result["hsv_converged"] and result["hsv_error"] < 1e-11 and "error of up to" in " ".join(result["notes"])


@pytest.mark.parametrize("flags", ["--reduce 6", "--max-error 1e-3"])
def test_reduction_to_matlab(files, ranks, flags):
    result = run_json("--system", "model.mat", *flags.split(), "--out", "rom.mat", cwd=files, ranks=ranks)
    stored, model = scipy.io.loadmat(files / "rom.mat"), read_system(files / "rom.mat")
    model.order = result["order"]
    assert stored["A"].shape == (model.order,) * 2 and stored["D"].all() and stored["left"].shape == (450, model.order)
    assert model.order == 6 if "reduce" in flags else result["error_bound"] <= 1e-3
    frequencies = frequencies_for(model)
    assert sampled_error(model, frequencies, response(frequencies, A, B, C, E)) <= result["error_bound"]
    assert result["converged"] and result["hsv_error"] <= 1e-6 * result["hsv"][0]


def test_the_built_in_system_is_the_one_of_python(ranks):
    system = heat_model(6)
    result = run_json("--problem", "heat", "--n", 6, "--hsv", ranks=ranks)
    expected = reference_values(system.A, system.B, system.C, system.E)
    np.testing.assert_allclose(result["hsv"][:9], expected[:9], atol=1e-6 * expected[0])


def test_matrices_join_a_system(files, ranks):
    result = run_json("--system", "small.mat", "--E", "e.mtx", "--hsv", cwd=files, ranks=ranks)
    np.testing.assert_allclose(result["hsv"][:4], reference_values(stable(9), B[:9], C[:, :9], mass(9))[:4])
    scipy.io.savemat(files / "chain.mat", {"M": mass(9), "K": -second_difference(9), "D": mass(9)})
    flags = "--system chain.mat --B small.mat:B --C small.mat:C --reduce 4"
    assert "18 states are the positions" in run_json(*flags.split(), cwd=files, ranks=ranks)["notes"][1]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--reduce 2", "need --system"),
        ("--system small.mat --reduce 0", "positive whole"),
        ("--system small.mat --reduce 2 --max-error 1", "either order"),
        ("--system small.mat --reduce 2 --gramian observability", "both Gramians"),
        ("--system small.mat --D e.mtx --reduce 2", "does not fit"),
        ("--system small.mat --reduce 2 --out model.mat", "not a distkrylov result"),
        ("--problem heat --seed 1", "heat has none"),
    ],
)
def test_refusals(files, flags, cause):
    done = run(*flags.split(), cwd=files)
    assert (done.returncode, done.stdout) == (2, "") and cause in done.stderr


def test_a_reduction_that_runs_out_of_time_continues(files):
    flags = ["--system", "model.mat", "--reduce", 4, "--checkpoint", "c", "--out", "rom"]
    assert run_json(*flags, "--max-time", 1e-9, status=75, cwd=files)["reason"] == "time_limit"
    assert run_json(*flags, cwd=files)["order"] == 4


def test_plots_of_a_reduced_model(files):
    pytest.importorskip("matplotlib")
    run_json("--system", "small.mat", "--reduce", 3, "--out", "rom.mat", cwd=files)

    def drawn(*words):
        done = python("-m", "distkrylov.plot", "rom.mat", "--out", "p.svg", *words, cwd=files)
        assert done.returncode == 0, done.stderr
        return done.stderr + (files / "p.svg").read_text()

    picture = drawn()
    assert all(label in picture for label in ("their error", "full model", "order 3", "difference", "bound"))
    (files / "small.mat").rename(files / "moved.mat")
    assert "difference" in drawn("--system", "moved.mat")
    assert "name it with --system" in (picture := drawn()) and "difference" not in picture


def test_compare_sets_eksm_with_multigrid_against_restarted(launcher):
    methods = ["restarted", "eksm:iterative:multigrid"]
    done = python(
        "-m", "distkrylov.compare", "--problem", "laplace", "--n", 30, "--json", "--methods", *methods, ranks=2
    )
    rows = json.loads(done.stdout)
    assert [row["method"] for row in rows if row["converged"]] == methods and rows[1]["inner_solves"]


def test_a_long_step_says_what_it_is_doing(monkeypatch, capsys):
    monkeypatch.setattr(display, "SILENT_SECONDS", 0.0)
    flags = ["--problem", "heat", "--n", "5", "--method", "adi", "--inner", "iterative", "--backend", "serial"]
    assert main(flags) == 0 and "still at work: inner solves" in capsys.readouterr().err
    assert main([*flags, "--quiet"]) == 0 and "still at work" not in capsys.readouterr().err


def test_an_unstable_system_is_reduced_verified_and_plotted(tmp_path, ranks):
    small = stable(30).toarray() + 0.9 * np.eye(30), B[:30], C[:, :30]
    scipy.io.savemat(tmp_path / "plant.mat", dict(zip("ABC", small, strict=True)))
    words, growing = ("--system", tmp_path / "plant.mat"), np.sum(np.linalg.eigvals(small[0]).real > 0)
    found = run_json(*words, "--reduce", 12, "--keep-unstable", "--verify", "--out", tmp_path / "rom", ranks=ranks)
    w, full = found["response"]["w"], np.array(found["response"]["real"]) + 1j * np.array(found["response"]["imag"])
    np.testing.assert_allclose(full, response(w, *small), rtol=1e-8)
    assert (
        found["kept"] == growing > 0
        and found["verified"]
        and max(found["response"]["differences"]) <= found["error_bound"]
    )
    if not ranks:
        stored = run_json("--system", tmp_path / "rom", "--response", w[0])["response"]
        assert abs(np.array(stored["real"]) - full[0].real).max() <= found["error_bound"]
        assert "u2 to y3" in run(*words, "--response", 0, 1).stdout
        assert "--keep-unstable" in run(*words, "--reduce", 12).stderr
        assert "needs --reduce" in run(*words, "--verify").stderr
        pytest.importorskip("matplotlib")
        (tmp_path / "plant.mat").unlink()
        drawn = python("-m", "distkrylov.plot", tmp_path / "rom", "--panels", "response", "--out", tmp_path / "rom.png")
        assert drawn.returncode == 0 and "only where it was verified" in drawn.stderr


def test_a_model_is_written_even_if_it_cannot_be_verified(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"A": np.diag([0.0, -1.0]), "B": np.ones((2, 1)), "C": np.ones((1, 2))})
    flags = "--reduce", 2, "--keep-unstable", "--response", 0, "--out", tmp_path / "rom"
    done = run("--system", tmp_path / "a.mat", *flags)
    assert done.returncode == 2 and "pole at w = 0" in done.stderr and read_system(tmp_path / "rom").A.shape == (2, 2)
