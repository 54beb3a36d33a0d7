"""Results and checkpoints: whole after any failure."""

import errno
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import (
    can_factor,
    command,
    environment,
    factored_residual,
    random_block,
    run_json,
    stable,
)

from distkrylov import InputError, Reason, load_solution, solve_lyapunov, solve_sylvester
from distkrylov.backends.serial.backend import SerialBackend
from distkrylov.store.folder import Store

SAMPLES = Path(__file__).parents[1] / "samples"
A, C = stable(150, shift=0.05), random_block(150, 2)
RESTARTED = {"method": "restarted", "mem_max": 30, "checkpoint_every": 0}


def contents(folder):
    return {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}


def interrupted(folder, **options):
    return solve_lyapunov(A, C, checkpoint=folder, max_restarts=2, check=False, **RESTARTED | options)


@pytest.mark.parametrize("name", ["out", "out.mat"])
@pytest.mark.parametrize("block", [C * 1j, C * 0])
def test_round_trip_and_replacement(tmp_path, name, block):
    solve_sylvester(A, A, C, C).save(tmp_path / name)
    x = solve_lyapunov(A, block)
    x.save(tmp_path / name)
    loaded = load_solution(tmp_path / name)
    np.testing.assert_array_equal(loaded.to_dense(), x.to_dense())
    assert loaded.right is loaded.left and not (tmp_path / "out" / "right.npy").exists()
    assert (loaded.reason, loaded.stats, loaded.history, loaded.notes) == (x.reason, x.stats, x.history, x.notes)


def test_a_result_too_large_for_matlab_goes_to_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("distkrylov.store.mat_file.VARIABLE_LIMIT", 100)
    with pytest.raises(OSError, match="x-factors"):
        solve_lyapunov(A, C).save(tmp_path / "x.mat")
    assert load_solution(tmp_path / "x-factors").converged


def test_a_newer_format_is_named(tmp_path):
    shutil.copytree(SAMPLES / "v1" / "result", tmp_path / "r")
    report = tmp_path / "r" / "report.json"
    report.write_text(json.dumps(json.loads(report.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="version 99.*upgrade"):
        load_solution(tmp_path / "r")


@pytest.mark.parametrize("method", ["restarted", "restarted-eksm", "two-pass", "adi", "auto"])
def test_a_stopped_solve_continues(comm, dtype, shared_path, method):
    block = random_block(150, 2, dtype)
    iterates = comm is not None and (method == "restarted-eksm" or (method == "adi" and not can_factor(comm)))
    inner = {"inner": "iterative", "pc": "ilu"} if iterates else {}
    options = RESTARTED | {"method": method, "checkpoint": shared_path / "c", "comm": comm} | inner
    first = solve_lyapunov(A, block, callback=lambda record: record.iteration == 3, check=False, **options)
    second = solve_lyapunov(A, block, **options)
    assert first.checkpointed and second.resumed_from == 3 and second.history.residuals[:3] == first.history.residuals
    assert factored_residual(A, A.T, block, block, second) <= 1e-6
    assert solve_lyapunov(A, block, **options).stats.iterations == second.stats.iterations
    assert factored_residual(A, A.T, block, block, solve_lyapunov(A, block, tol=1e-9, **options)) <= 1e-9


@pytest.mark.parametrize("change", ["A", "C", "sign", "size", "trans", "E"])
def test_a_checkpoint_of_another_equation_is_refused_and_kept(tmp_path, change):
    interrupted(tmp_path)
    before, nudged = contents(tmp_path), A.copy()
    nudged[7, 7] *= 1 + 1e-7
    equation = {"A": A, "C": C} | {
        "A": {"A": nudged},
        "C": {"C": C * [1, 1 + 1e-7]},
        "sign": {"S": -np.eye(2)},
        "size": {"A": stable(149), "C": C[1:]},
        "trans": {"trans": True},
        "E": {"E": 2 * np.eye(150)},
    }[change]
    with pytest.raises(InputError, match="different equation"):
        solve_lyapunov(**equation, checkpoint=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("damage", ["flip", "cut", "delete"])
@pytest.mark.parametrize("name", ["left.npy", "residual_core.npy", "checkpoint.json"])
def test_a_damaged_checkpoint_is_refused_and_kept(tmp_path, name, damage):
    interrupted(tmp_path)
    data = bytearray((tmp_path / name).read_bytes())
    data[-5] ^= damage == "flip"
    (tmp_path / name).write_bytes(data[: -9 if damage == "cut" else None])
    if damage == "delete":
        (tmp_path / name).unlink()
    before = contents(tmp_path)
    with pytest.raises(InputError, match="damaged|holds other files"):
        interrupted(tmp_path)
    assert contents(tmp_path) == before


def test_a_live_job_keeps_its_checkpoint_to_itself(tmp_path):
    with SerialBackend() as other_job:
        Store(other_job, tmp_path, "checkpoint")
        with pytest.raises(InputError, match="another live job"):
            interrupted(tmp_path)
    assert interrupted(tmp_path).checkpointed


def test_a_full_disk_on_one_rank_keeps_the_old_checkpoint_and_the_solve(comm, shared_path, monkeypatch):
    def full(_descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    interrupted(shared_path, comm=comm)
    before = contents(shared_path)
    if comm is None or comm.rank == comm.size - 1:
        monkeypatch.setattr(os, "fsync", full)
    x = solve_lyapunov(A, C, checkpoint=shared_path, comm=comm, **RESTARTED)
    assert x.converged and not x.checkpointed and "No space left" in x.notes[-1]
    assert contents(shared_path) == before


@pytest.mark.parametrize("survived", range(5))
def test_a_crash_between_any_two_renames_leaves_a_whole_result(tmp_path, monkeypatch, survived):
    old, new = (solve_sylvester(A, A, C, factor * C) for factor in (1, 2))
    old.save(tmp_path)
    renames = iter(range(survived))

    def crashing(real):
        def rename(path, target):
            if next(renames, None) is None:
                raise SystemExit
            return real(path, target)

        return rename

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        for name in ("rename", "replace"):
            patch.setattr(Path, name, crashing(getattr(Path, name)))
        new.save(tmp_path)
    np.testing.assert_array_equal(load_solution(tmp_path).core, (new if survived else old).core)
    old.save(tmp_path)
    assert len(list(tmp_path.iterdir())) == 4


def test_max_time_stops_with_a_checkpoint(tmp_path):
    x = solve_lyapunov(A, C, checkpoint=tmp_path, max_time=1e-9, check=False, **RESTARTED)
    assert x.reason is Reason.TIME_LIMIT and x.checkpointed
    assert run_json("--n", 6, "--max-time", 1e-9, "--checkpoint", tmp_path / "c", status=75)["checkpointed"]


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGTERM, 75), (signal.SIGUSR1, 75), (signal.SIGINT, 3), (signal.SIGKILL, -9)]
)
def test_a_signalled_job_continues_on_another_rank_count(tmp_path, number, status):
    flags = ["--problem", "laplace", "--n", 60, "--checkpoint", tmp_path, "--checkpoint-every", 0]
    with subprocess.Popen(
        command("-m", "distkrylov.run", *flags, "--mem-max", 30),  # too little to finish before the signal
        env=environment(),
        stderr=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as job:
        next(line for line in job.stderr if "restarts  2" in line)
        job.send_signal(number)
        assert job.wait(60) == status
    has_petsc = run_json("--n", 2)["backend"] == "petsc"
    result = run_json(*flags, ranks=2 if has_petsc else None)
    assert result["converged"] and 0 < result["resumed_from"] < result["iterations"]
