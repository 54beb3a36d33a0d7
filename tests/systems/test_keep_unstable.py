"""Modes that do not decay are kept exactly, and the rest is reduced: against dense eigenvalues and responses."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from constrained_models import flow, on_null_space
from models import largest_difference, neumann, reference_values
from scipy.sparse.linalg import aslinearoperator, eigsh
from support import dense, mass, need_direct_solver, need_multigrid, random_block, relative_error, stable, star

from distkrylov import (
    ConvergenceError,
    InputError,
    balanced_truncation,
    frequency_response,
    heat_model,
    read_system,
    second_order_system,
    solve_riccati,
)


def assert_holds(rom, A, B, C, E, frequencies):
    E = sp.identity(A.shape[0]) if E is None else E
    points = np.exp(1j * frequencies * rom.dt) if rom.dt else 1j * frequencies
    full = np.array([C @ sp.linalg.splu(sp.csc_matrix(s * E - A)).solve(dense(B)) for s in points])
    assert np.linalg.norm(full - frequency_response(rom, frequencies), 2, axis=(1, 2)).max() <= rom.error_bound
    assert rom.order == rom.kept or rom.dt or la.eigvals(rom.A[rom.kept :, rom.kept :]).real.max() < 0


def assert_keeps(rom, values, tol=1e-9):
    distances = abs(la.eigvals(rom.A[: rom.kept, : rom.kept])[:, None] - values)
    assert rom.kept == len(values) and max(distances.min(axis=0).max(), distances.min(axis=1).max()) < tol


def with_modes(n, modes, dtype=float):
    """A stable chain that these modes both drive and follow, so that their left and right vectors differ."""
    k = len(modes)
    A = sp.bmat([[stable(n - k, dtype), sp.eye(n - k, k, -3)], [None, sp.csr_matrix(modes)]], "csr")
    mixing = sp.identity(n) + 0.4 * sp.eye(n, k=-7)
    return (
        mass(n, dtype) @ mixing @ A,
        random_block(n, 2, dtype),
        random_block(2, n, dtype, seed=1),
        mass(n, dtype) @ mixing,
    )


@pytest.mark.parametrize(("n", "method"), [(40, "auto"), (40, "restarted"), (420, "auto")])
def test_growing_and_undamped_modes(comm, dtype, n, method):
    need_direct_solver(comm)
    modes = la.block_diag([[0.3, 1], [-1, 0.3]], [[0, 2], [-2, 0]], 0.7)
    A, B, C, E = with_modes(n, modes, dtype)
    rom = balanced_truncation(A, B, C, E, order=12, keep_unstable=True, method=method, comm=comm)
    assert_keeps(rom, la.eigvals(modes))
    assert_holds(rom, A, B, C, E, np.array([0, 0.5, 1, 1.99, 3, 50]))
    assert rom.order == 12 and rom.error_bound < 3 * rom.hsv[7:].sum() and np.isrealobj(rom.A) == (dtype is float)
    assert relative_error(star(rom.left) @ (A @ rom.right), rom.A) < 1e-6
    assert any("3 unstable modes" in note and "2 undamped modes" in note for note in rom.notes)


def test_an_unstable_flow(comm):
    need_direct_solver(comm)
    A, E, k = flow(18, 9, wind=10.0)
    B, C = random_block(A.shape[0], 2) * (np.arange(A.shape[0]) < k)[:, None], random_block(2, A.shape[0], seed=1)
    small = on_null_space(A, B, C, E, k)
    values, vectors = la.eig(small[0])
    shift = -np.mean(np.unique(values.real.round(6))[-3:-1])
    rom = balanced_truncation(A + shift * E, B, C, E, order=14, keep_unstable=True, comm=comm)
    decays = values.real + shift < 0
    assert_keeps(rom, values[~decays] + shift, 1e-7)
    assert_holds(rom, A + shift * E, B, C, E, np.array([0, 3, 30, 1e4]))
    rest = np.diag(values[decays] + shift), la.solve(vectors, small[1])[decays], small[2] @ vectors[:, decays]
    assert largest_difference(rom.hsv, reference_values(*rest)) < 2e-6 * rom.hsv[0]
    with pytest.raises(InputError, match=rf"not stable.* it has {rom.kept} unstable modes .*keep_unstable"):
        balanced_truncation(A + shift * E, B, C, E, order=14, comm=comm)


def test_multigrid_keeps_a_mode_that_no_input_drives(comm):
    need_multigrid(comm)
    model = heat_model(9)
    system, options = (model.A + 14 * model.E, model.B, model.C, model.E), {"pc": "multigrid", "comm": comm}
    rom = balanced_truncation(*system, order=9, keep_unstable=True, **options)
    assert_keeps(rom, 14 + eigsh(model.A, 3, model.E, sigma=0)[0])
    assert_holds(rom, *system, np.array([0, 5, 500]))
    with pytest.raises(InputError, match="it has 3 unstable modes"):
        balanced_truncation(*system, order=9, **options)
    if comm is None:
        B = np.c_[model.B, random_block(9**3, 1) / 100]
        K = solve_riccati(system[0], B, *system[2:], **options).feedback
        assert la.eigvals(la.solve(model.E.toarray(), system[0].toarray() - B @ K)).real.max() < 0


def test_an_eigenvalue_that_is_repeated_more_often_than_there_are_probes():
    A = sp.block_diag([stable(110) + 0.0 * sp.identity(110)] * 4, "lil")
    A[np.arange(0, 440, 110), np.arange(0, 440, 110)] = 1.0
    system = A.tocsr(), random_block(440, 2), random_block(2, 440, seed=1), None
    rom = balanced_truncation(*system, order=10, keep_unstable=True)
    assert_keeps(rom, np.repeat(la.eigvals(A[:110, :110].toarray()).real.max(), 4))
    assert_holds(rom, *system, np.array([0, 1, 10]))


@pytest.mark.parametrize("n", [30, 420])
def test_integrators(n):
    system = with_modes(n, np.array([[0.0, 1], [0, 0]]))
    rom = balanced_truncation(*system, max_error=1e-2, keep_unstable=True)
    assert_keeps(rom, np.zeros(2), 1e-6)
    low = float(next(note for note in rom.notes if "at rest" in note).split()[-3])
    assert_holds(rom, *system, np.geomspace(1.01 * low, 100, 6))
    assert rom.error_bound <= 1e-2


def test_an_insulated_plate_counts_its_mode_at_rest():
    system = neumann(21), random_block(441, 1), random_block(1, 441, seed=1), None
    with pytest.raises(ConvergenceError, match=r"1 undamped mode: keep_unstable"):
        balanced_truncation(*system, order=6)
    rom = balanced_truncation(*system, order=6, keep_unstable=True)
    assert_keeps(rom, np.zeros(1))
    assert_holds(rom, *system, np.geomspace(1e-3, 10, 5))


@pytest.mark.parametrize("n", [30, 420])
def test_discrete_time(n):
    A, B, C, E = with_modes(n, np.array([[0.3, 1], [-1, 0.3]]))
    rom = balanced_truncation(E + 0.2 * A, B, C, E, dt=0.1, order=8, keep_unstable=True)
    assert_keeps(rom, 1.06 + np.array([0.2j, -0.2j]))
    assert_holds(rom, E + 0.2 * A, B, C, E, np.linspace(0, 31, 7))


def test_shaping_truncating_and_saving_leave_the_kept_modes(tmp_path):
    system, frequencies = with_modes(30, np.array([[0.3, 1], [-1, 0.3]])), np.array([0, 0.3, 1])
    for wishes in ({}, {"match_dc": True}, {"band": (0, 1)}):
        rom = balanced_truncation(*system, order=8, keep_unstable=True, **wishes)
        bare = balanced_truncation(*system, order=2, keep_unstable=True, **wishes)
        for model, order in ((rom, 8), (rom.truncated(4), 4), (rom.truncated(2), 2), (bare, 2)):
            assert_keeps(model, np.array([0.3 + 1j, 0.3 - 1j]))
            assert_holds(model, *system, frequencies)
            assert model.order == order == model.right.shape[1]
            assert not model.match_dc or np.allclose(frequency_response(model, 0), frequency_response(rom, 0))
    rom.save(tmp_path / "rom.mat")
    np.testing.assert_array_equal(dense(read_system(tmp_path / "rom.mat").A), rom.A)
    with pytest.raises(InputError, match="must be kept"):
        rom.truncated(1)
    with pytest.raises(InputError, match=r"2 unstable modes.*order=1 has no room"):
        balanced_truncation(*system, order=1, keep_unstable=True)


def test_systems_with_nothing_or_everything_to_keep():
    A, B, C = stable(20), random_block(20, 1), random_block(1, 20)
    plain, kept = (balanced_truncation(A, B, C, order=4, keep_unstable=flag) for flag in (False, True))
    assert kept.kept == 0 and kept.error_bound == plain.error_bound
    rom = balanced_truncation(aslinearoperator(-A), B, C, max_error=1e-6, keep_unstable=True)
    assert rom.order == rom.kept == 20
    assert_holds(rom, -A, B, C, None, np.array([0.0, 1.0]))
    with pytest.raises(InputError, match=r"20 unstable modes.*try -A"):
        balanced_truncation(-A, B, C, order=4)


def test_structures():
    K, b = -stable(6, drift=0.0), np.ones(6)
    undamped = second_order_system(np.eye(6), None, K, b, b)
    with pytest.raises(InputError, match=r"has 6 undamped modes.*keep_unstable"):
        balanced_truncation(undamped, order=4)
    with pytest.raises(InputError, match="two states for each"):
        balanced_truncation(undamped, order=4, keep_unstable=True)
    assert_keeps(balanced_truncation(undamped, order=12, keep_unstable=True), la.eigvals(dense(undamped.A)))
    buckled = second_order_system(np.eye(6), 0.3 * np.eye(6), K - 1.2 * np.eye(6), b, b)
    with pytest.raises(InputError, match=r"not stable.*1 unstable .*keep_unstable"):
        balanced_truncation(buckled, order=4)
    rom = balanced_truncation(buckled, order=3, keep_unstable=True)
    assert_keeps(rom, [la.eigvals(dense(buckled.A)).real.max()])
    assert_holds(rom, buckled.A, buckled.B, buckled.C, buckled.E, np.array([0, 1, 1.5]))


def test_a_search_that_is_stopped_and_a_checkpoint(tmp_path):
    system, wishes = with_modes(420, np.array([[0.3]])), {"order": 6, "keep_unstable": True}
    with pytest.raises(ConvergenceError, match="time limit"):
        balanced_truncation(*system, **wishes, max_time=1e-9)
    with pytest.raises(ConvergenceError):
        balanced_truncation(*system, **wishes, checkpoint=tmp_path, callback=lambda record: record.iteration > 4)
    seen = []
    rom = balanced_truncation(
        *system, **wishes, checkpoint=tmp_path, callback=lambda record: seen.append(record.iteration)
    )
    assert seen[0] > 5
    assert_holds(rom, *system, np.array([0.0, 1.0]))
