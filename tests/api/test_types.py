"""What a type checker, and so an editor, makes of the public calls."""

import inspect
import re
import typing
from dataclasses import fields
from pathlib import Path

import pytest

import distkrylov
from distkrylov.api.types import Method, SolveOptions
from distkrylov.runtime.options import METHODS, Options

PROGRAM = """
import numpy as np
import distkrylov as dk

A, b = -np.eye(3), np.ones(3)
x = dk.solve_lyapunov(A, b, tol=1e-8, method="adi", callback=lambda progress: progress.residual < 1)
left: np.ndarray = x.psd_factor()
dk.solve_sylvester([[-1.0]], [[-1.0]], [1.0], [1.0], norm="2", mem_max=None)
dk.solve_lyapunov(A, b, toll=1e-8)  # wrong
dk.solve_lyapunov(A, b, method="lanczos")  # wrong
dk.solve_sylvester(A, A, b, b, tol="small")  # wrong
dk.hankel_singular_values(A, b, b, mem_max=2.5)  # wrong
dk.solve_lyapunov(A, b, comm="world")  # wrong
dk.solve_lyapunov(None, b)  # wrong
dk.solve_lyapunow(A, b)  # wrong
x.residuum  # wrong
name: str = x.left  # wrong
"""


def test_mypy_flags_the_wrong_lines_and_no_others(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.chdir(Path(distkrylov.__file__).parents[1])
    (program := tmp_path / "program.py").write_text(PROGRAM)
    report = api.run(["--config-file=", "--ignore-missing-imports", "--follow-imports=silent", str(program)])[0]
    flagged = {int(line) for line in re.findall(r"program.py:(\d+): error", report)}
    assert flagged == {number for number, line in enumerate(PROGRAM.splitlines(), 1) if "# wrong" in line}, report


def test_the_typed_options_are_the_real_ones():
    assert list(SolveOptions.__annotations__) == [field.name for field in fields(Options)]
    assert typing.get_args(Method) == METHODS


@pytest.mark.parametrize("name", distkrylov.__all__)
def test_no_public_signature_says_any(name):
    item = getattr(distkrylov, name)
    members = [member for key, member in vars(item).items() if key == "__init__" or not key.startswith("_")]
    for part in [item, *filter(inspect.isfunction, members)]:
        assert not re.search(r"\bAny\b", str(getattr(part, "__annotations__", ""))), part
        typing.get_type_hints(part)  # tools that evaluate the annotations must be able to
