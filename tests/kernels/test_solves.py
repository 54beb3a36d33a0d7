"""Whole solves with and without the compiled loops, and on threads."""

import threading

import numpy as np
import pytest
import scipy.sparse as sp
from support import factored_residual, lyapunov_residual, need_multigrid, python, random_block, run_json, stable

from distkrylov import InputError, heat_model, solve_lyapunov, solve_sylvester
from distkrylov.backends.group import Group
from distkrylov.kernels import library, team
from distkrylov.linalg.tsqr import tsqr
from distkrylov.problems.stencils import convection_diffusion_rows, wind_a, wind_b
from distkrylov.runtime.machine import THREAD_VARIABLES, usable_threads

A, B = (convection_diffusion_rows(21, wind, 0, 21**3) for wind in (wind_a, wind_b))
C, D = random_block(21**3, 2), random_block(21**3, 2, seed=1)


@pytest.fixture(params=dict.fromkeys([library.available()[0], library.NUMPY]))
def form(request, monkeypatch):
    monkeypatch.setenv(library.VARIABLE, request.param)


@pytest.mark.parametrize("method", ["two-pass", "restarted", "restarted-eksm"])
def test_the_tolerance_is_met_in_either_form(comm, form, method):
    x = solve_sylvester(A, B, C, D, method=method, mem_max=160, comm=comm, pc="ilu" if "eksm" in method else None)
    assert factored_residual(A, B, C, D, x) == pytest.approx(x.residual, rel=1e-4) and x.residual <= 1e-6


@pytest.mark.parametrize("flow", [0, 1], ids=["symmetric", "with a flow"])
def test_multigrid_takes_the_same_steps_in_either_form(comm, flow, monkeypatch):
    need_multigrid(comm)
    model, solutions = heat_model(14), []
    M = sp.csr_matrix(model.A + 0.01 * flow * sp.diags([1.0, -1.0], [1, -1], model.A.shape))
    for name in (library.available()[0], library.NUMPY):
        monkeypatch.setenv(library.VARIABLE, name)
        solutions.append(solve_lyapunov(M, model.B, E=model.E, method="adi", pc="multigrid", comm=comm))
        assert lyapunov_residual(M, model.B, model.E, solutions[-1]) <= 1e-6
    assert solutions[0].stats.a_matvecs == pytest.approx(solutions[1].stats.a_matvecs, rel=0.05)


def test_the_same_threads_give_the_same_bits_and_then_end(monkeypatch):
    monkeypatch.setattr(team, "LEAST_SHARE", 1000)
    before, seen = threading.active_count(), set()
    first, second = (
        solve_sylvester(A, B, C, D, method="two-pass", threads=3, callback=lambda _: seen.add(threading.active_count()))
        for _ in range(2)
    )
    assert np.array_equal(first.left, second.left) and np.array_equal(first.core, second.core)
    assert factored_residual(A, B, C, D, first) <= 1e-6 and threading.active_count() == before
    assert max(seen) > before or library.chosen() == library.NUMPY


def test_threads_follow_the_usual_variables(monkeypatch):
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    assert 1 <= usable_threads() <= 8
    monkeypatch.setenv("OMP_NUM_THREADS", "11,2")
    assert usable_threads() == 11


@pytest.mark.mpi
def test_threads_are_refused_under_mpi(world):
    with pytest.raises(InputError, match="more ranks"):
        solve_lyapunov(stable(30), np.ones(30), threads=2, comm=world)


@pytest.mark.parametrize("size", [1e-170, 0.0, 1e170])
def test_columns_whose_squares_leave_the_range_are_factored_too(size):
    X = np.asfortranarray(random_block(3000, 2))
    with team.teamed(library.available()[0], 1):
        R = tsqr(Group(), [X[:, :1], size * X[:, 1:]])
    np.testing.assert_allclose(abs(R), abs(np.linalg.qr(X, mode="r")) * [1, size], rtol=1e-12)


def test_the_report_and_the_version_name_the_kernels():
    assert run_json("--n", 4)["kernels"] == library.chosen()
    assert run_json("--n", 4, DISTKRYLOV_KERNELS="numpy")["kernels"] == "numpy"
    assert f"kernels: {library.chosen()}" in python("-m", "distkrylov.run", "--version").stderr
    refused = python("-m", "distkrylov.run", "--n", 4, DISTKRYLOV_KERNELS="neon")
    assert refused.returncode == 2 and "DISTKRYLOV_KERNELS is 'neon'" in refused.stderr


def test_the_command_line_keeps_blas_to_one_thread_but_not_the_loops():
    program = (
        "from distkrylov.runtime import machine; import os; cores = machine.usable_threads(); "
        "machine.keep_blas_to_one_thread(); print(cores, machine.usable_threads(), os.environ['OMP_NUM_THREADS'])"
    )
    before, after, blas = python("-c", program, **dict.fromkeys(THREAD_VARIABLES, "")).stdout.split()
    assert (after, blas) == (before, "1")
