"""BLAS's threads during a solve, and after it."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import stable
from threadpoolctl import threadpool_info, threadpool_limits

from distkrylov import solve_lyapunov
from distkrylov.runtime import machine


def blas():
    return [pool for pool in threadpool_info() if pool["user_api"] == "blas"]


def threads():
    return {pool["num_threads"] for pool in blas()}


def solve(callback):
    solve_lyapunov(stable(20), np.ones(20), callback=callback)


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    """As in a process whose BLAS has paid no heed to the variables."""
    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if k not in machine.THREAD_VARIABLES})
    monkeypatch.setattr(machine, "_ours", {})
    with threadpool_limits(3, "blas"):
        if threads() != {3} or {pool["internal_api"] for pool in blas()} != {"openblas"}:
            pytest.skip("it takes an OpenBLAS with threads")
        yield


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"MKL": "1"}, 1),
        ({"MKL": "2"}, 1),
        ({"OPENBLAS": "1"}, 1),
        ({"OPENBLAS": "2", "OMP": "1"}, 2),
        ({"OMP": "2,1"}, 2),
        ({"OMP": "8"}, 3),
        ({"OMP": "all"}, 1),
    ],
    ids=str,
)
def test_only_a_variable_that_is_meant_for_this_blas_gives_it_threads(variables, expected):
    os.environ.update({f"{name}_NUM_THREADS": value for name, value in variables.items()})
    seen = set()
    solve(lambda _: seen.update(threads()))
    assert seen == {expected} and threads() == {3}


@pytest.mark.parametrize(("name", "expected"), [("MKL", ["1", "1", "4", "1"]), ("OMP", ["4"] * 4)])
def test_the_command_line_sets_the_variables_that_the_user_has_not(name, expected):
    os.environ[f"{name}_NUM_THREADS"] = "4"
    machine.keep_blas_to_one_thread()
    assert [os.environ[name] for name in machine.THREAD_VARIABLES] == expected and machine.usable_threads() == 4


def test_solves_that_overlap_leave_no_limit_behind():
    second_began, first_ended, seen, others = threading.Event(), threading.Event(), set(), []

    def second(_):
        if not first_ended.is_set():
            seen.update(threads())
        second_began.set()
        assert first_ended.wait(30)

    def first(_):
        if not others:
            others.append(pool.submit(solve, second))
        assert second_began.wait(30)
        seen.update(threads())

    with ThreadPoolExecutor(1) as pool:
        solve(first)
        first_ended.set()
        others[0].result()
    assert seen == {1} and threads() == {3}
