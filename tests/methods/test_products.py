"""Solving by products alone: far from normal, and with a wide right-hand side."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import (
    dense_regulator,
    factored_residual,
    lyapunov_residual,
    random_block,
    relative_error,
    second_difference,
    stable,
)

from distkrylov import Reason, solve_lyapunov, solve_riccati, solve_sylvester
from distkrylov.krylov import short
from distkrylov.krylov.sketch import Sketch


def swirl(n, viscosity, dtype=float):
    """A flow along circles, on which a window of two blocks alone does not converge."""
    x, slope = sp.diags(np.linspace(-1, 1, n)), sp.diags([-0.5, 0.5], [-1, 1], (n, n))
    A = viscosity * sp.kronsum(second_difference(n), second_difference(n)) + sp.kron(x, slope) - sp.kron(slope, x)
    return sp.csr_matrix(A * (np.exp(0.001j) if dtype is complex else 1))


@pytest.fixture
def narrow_start(monkeypatch):
    """As on a large problem, where a wide window is not free."""
    monkeypatch.setattr(short, "FREE_ENTRIES", 0)


def test_a_sketch_keeps_angles_and_does_not_depend_on_the_split(backend, dtype):
    layout, V = backend.even_layout(9001), np.linalg.qr(random_block(9001, 12, dtype))[0]
    sketch, rows = Sketch(layout, 12), np.array(V[layout.start : layout.stop], backend.dtype, order="F")
    sketch.combine([rows], np.eye(12), np.empty_like(rows))
    signs = np.concatenate(backend.group.allgather(sketch._signs))
    S = sp.vstack([sp.csr_matrix((signs, (np.arange(9001) % p, np.arange(9001)))) for p in sketch._periods]) / 2**0.5
    SV = backend.group.sum(sketch.pop())
    assert relative_error(SV, S @ V) < 1e-14 and np.linalg.cond(SV) < 1.25


@pytest.mark.parametrize("with_mass", [False, True])
def test_two_pass_takes_the_steps_of_full_arnoldi_in_less_memory(comm, dtype, with_mass, narrow_start):
    if with_mass and comm is not None and comm.size > 1:
        pytest.skip("its thousand solves with E are slow on several ranks, and one takes the same path")
    A, C = swirl(40, 0.3, dtype), random_block(1600, 1, dtype)
    E = sp.diags(np.linspace(1, 1.5, 1600), format="csr") if with_mass else None
    x, full = (solve_lyapunov(A, C, E=E, method=m, mem_max=600, comm=comm) for m in ("two-pass", "sksm"))
    assert lyapunov_residual(A, C, E, x) <= 1e-6 and full.stats.iterations > 150
    assert x.stats.iterations <= 1.3 * full.stats.iterations and x.stats.peak_vectors < full.stats.iterations / 3


def test_two_pass_on_two_flows_in_blocks(comm, narrow_start):
    A, B = swirl(40, 0.4), swirl(30, 0.3).T
    C, D = random_block(1600, 2), random_block(900, 2, seed=1)
    x = solve_sylvester(A, B, C, D, method="two-pass", comm=comm)
    assert factored_residual(A, B, C, D, x) <= 1e-6 and not x.stats.restarts


def test_two_pass_finds_a_flows_feedback(comm, narrow_start):
    A, B, C = swirl(14, 0.2), random_block(196, 2), random_block(196, 1, seed=1).T
    x = solve_riccati(A, B, C, method="two-pass", comm=comm)
    assert x.method == "two-pass"
    assert relative_error(x.feedback, dense_regulator(A, B, C)[1]) <= x.feedback_error < 1e-3


@pytest.mark.parametrize("method", ["two-pass", "restarted"])
@pytest.mark.parametrize("drift", [0, 0.4])
def test_a_wide_right_hand_side_costs_products_in_proportion(comm, dtype, method, drift, narrow_start):
    A, C, S = stable(2500, dtype, drift), random_block(2500, 24, dtype), np.diag([1.0, -1.0] * 12)
    narrow, wide = (solve_lyapunov(A, C[:, :s], S=S[:s, :s], method=method, comm=comm) for s in (6, 24))
    assert factored_residual(A, A.conj().T, C @ S, C, wide) <= 1e-6
    assert wide.stats.a_matvecs <= 1.25 * 4 * narrow.stats.a_matvecs


def test_the_parts_that_wait_are_in_a_checkpoint(comm, shared_path):
    A, C = stable(2500), random_block(2500, 24)
    options = {"method": "restarted", "mem_max": 400, "comm": comm}
    whole = solve_lyapunov(A, C, **options).stats.iterations
    options |= {"checkpoint": shared_path / "c"}
    first = solve_lyapunov(A, C, callback=lambda record: record.iteration >= whole // 2, check=False, **options)
    x = solve_lyapunov(A, C, **options)
    assert first.reason is Reason.CALLBACK and 0.1 < first.residual < 0.9
    assert lyapunov_residual(A, C, None, x) <= 1e-6 and x.stats.iterations < 1.4 * whole
