"""The examples in the docs run as they stand."""

import re
from pathlib import Path

import pytest
from support import python

ROOT = Path(__file__).parents[2]


def run_example(page, index, ranks=None):
    code = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)[index]
    done = python("-c", code, ranks=ranks)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_readme():
    assert "converged" in run_example("README.md", 0)


def test_scipy_matrix():
    assert "auto chose eksm" in run_example("docs/tutorial.md", 0)


def test_matrix_free_operator_under_mpi(launcher):
    assert run_example("docs/tutorial.md", 1, ranks=2).count("restarted converged") == 1


def test_balanced_truncation_with_pymor():
    pytest.importorskip("pymor")
    run_example("docs/tutorial.md", 2)
