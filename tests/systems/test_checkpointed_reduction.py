"""ADI on both Gramians saves its factors, and goes on from them."""

import json
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
from models import in_random_units, largest_difference, reference_values
from support import command, environment, mass, need_direct_solver, need_multigrid, random_block, run_json, stable

from distkrylov import ConvergenceError, InputError, Reason, balanced_truncation, heat_model, solve_riccati

pytestmark = pytest.mark.filterwarnings("error::distkrylov.AccuracyWarning")


def small_system(dtype=float):
    return stable(450, dtype, 0.9, 0.05), random_block(450, 2, dtype), random_block(1, 450, dtype), mass(450, dtype)


def stop_at(iteration, *system, **options):
    with pytest.raises(ConvergenceError) as failure:
        balanced_truncation(*system, order=4, callback=lambda record: record.iteration >= iteration, **options)
    assert failure.value.solution.reason is Reason.CALLBACK and failure.value.solution.checkpointed


def test_a_checkpoint_changes_nothing_and_a_rerun_takes_no_step(comm, dtype, shared_path):
    need_direct_solver(comm)
    system, steps = small_system(dtype), []
    plain = balanced_truncation(*system, order=4, comm=comm)
    for taken in (True, False):
        steps.clear()
        model = balanced_truncation(*system, order=4, checkpoint=shared_path / "c", callback=steps.append, comm=comm)
        assert model.error_bound == pytest.approx(plain.error_bound, rel=1e-7) and bool(steps) == taken
        assert all(record.solution_rank for record in steps)


@pytest.mark.parametrize("then", ["adi", "eksm again", "one save behind"])
def test_a_stopped_reduction_goes_on_in_any_units(tmp_path, then):
    system, options = (M[:60, :60] for M in small_system()), {"checkpoint": tmp_path / "c"}
    expected = reference_values(*(system := list(system)))
    system, steps = in_random_units(*system, seed=0), []
    stop_at(4, *system, **options)
    shutil.copytree(tmp_path / "c" / "observability", tmp_path / "early")
    stop_at(8, *system, **options)
    if then == "one save behind":
        shutil.copytree(tmp_path / "early", tmp_path / "c" / "observability", dirs_exist_ok=True)
    method = "restarted-eksm" if then == "eksm again" else "auto"
    model = balanced_truncation(*system, order=4, method=method, callback=steps.append, **options)
    assert steps[0].iteration > 8 and any("continuing" in note for note in model.notes)
    assert largest_difference(model.hsv, expected) <= model.hsv_error + 1e-11 * expected[0] <= 1e-6 * expected[0]


def test_a_tighter_tolerance_goes_on_from_multigrid_factors(tmp_path):
    need_multigrid(None)
    system, options = heat_model(9), {"pc": "multigrid", "checkpoint": tmp_path}
    exact = balanced_truncation(system, order=4, inner="direct", tol=1e-11).hsv
    stop_at(5, system, **options)
    for tol in (1e-4, 1e-9):
        model = balanced_truncation(system, order=4, tol=tol, **options)
        assert largest_difference(model.hsv, exact) <= model.hsv_error <= tol * exact[0]


def test_the_checkpoint_of_another_system_is_refused_and_kept(tmp_path):
    A, B, C, E = small_system()
    stop_at(2, A, B, C, E, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(InputError, match="different equation"):
        balanced_truncation(A, B, 2 * C, E, order=4, checkpoint=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_a_killed_job_goes_on_with_other_ranks(launcher, tmp_path):
    flags = f"--problem heat --n 18 --reduce 6 --pc multigrid --checkpoint {tmp_path} --checkpoint-every 0".split()
    manifest, deadline = tmp_path / "observability" / "checkpoint.json", time.monotonic() + 60
    with subprocess.Popen(command("-m", "distkrylov.run", *flags, "--quiet"), env=environment()) as job:
        while not manifest.exists() and job.poll() is None and time.monotonic() < deadline:
            time.sleep(0.01)
        job.send_signal(signal.SIGKILL)
    saved = json.loads(manifest.read_text())["stats"]["iterations"]
    summary = run_json(*flags, ranks=2)
    assert job.returncode == -signal.SIGKILL and saved <= summary["resumed_from"] < summary["iterations"]
    plain = balanced_truncation(heat_model(18), order=6, inner="direct")
    assert largest_difference(np.array(summary["hsv"]), plain.hsv) <= summary["hsv_error"] <= 1e-6 * plain.hsv[0]


def test_a_finished_regulator_comes_back_at_once(comm, shared_path):
    need_multigrid(comm)
    system, options = heat_model(14), {"pc": "multigrid", "checkpoint": shared_path / "c", "comm": comm}
    first, again = (solve_riccati(system.A, system.B, system.C, system.E, **options) for _ in range(2))
    assert again.resumed_from == again.stats.iterations == first.stats.iterations
    np.testing.assert_allclose(again.feedback, first.feedback, atol=1e-5 * abs(first.feedback).max())
