"""The examples in the docs run as they stand."""

import re
from pathlib import Path

import pytest
from support import python

ROOT = Path(__file__).parents[2]


def run_example(page, index, **keywords):
    code = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)[index]
    done = python("-W", "error::UserWarning:__main__", "-c", code, **keywords)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_readme():
    assert run_example("README.md", 0).startswith("(10, 10) ")
    assert "converged" in run_example("README.md", 1)


@pytest.mark.parametrize("index", range(4))
def test_reduction(index):
    run_example("docs/reduction.md", index)


def test_first_call():
    assert "converged" in run_example("docs/python.md", 0)


def test_shifted_solver():
    assert "auto chose adi: a shifted_solver was given" in run_example("docs/python.md", 1)


def test_controller():
    assert "the closed loop is stable" in run_example("docs/control.md", 0)


def test_controller_in_discrete_time():
    assert not run_example("docs/control.md", 1)


def test_scipy_matrix():
    assert "auto chose adi" in run_example("docs/tutorial.md", 0)


def test_matrix_free_operator_under_mpi(launcher):
    assert run_example("docs/tutorial.md", 1, ranks=2).count("restarted converged") == 1


def test_structure_from_scikit_fem(tmp_path):
    pytest.importorskip("skfem")
    run_example("docs/tutorial.md", 2, cwd=tmp_path)
    assert (tmp_path / "bode.png").stat().st_size


def test_regulator_from_a_reduced_model():
    assert "with the regulator" in run_example("docs/tutorial.md", 3)


def test_constraints():
    assert not run_example("docs/constraints.md", 0)


@pytest.mark.parametrize("page", ["docs/terms.md", "docs/time.md"])
def test_terms_and_time(page):
    assert run_example(page, 0)


def test_structures():
    assert not run_example("docs/structures.md", 0)


def test_balanced_truncation_with_pymor():
    pytest.importorskip("pymor")
    run_example("docs/tutorial.md", 4)
