"""scripts/run, scripts/setup and slurm/submit, as a user calls them."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[2]
PETSC = all(find_spec(name) for name in ("mpi4py", "petsc4py", "slepc4py"))
SMALL = ("--problem", "convdiff", "--n", "6", "--json")

pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="the scripts need bash")
needs_petsc = pytest.mark.skipif(not PETSC, reason="needs PETSc")
needs_pip = pytest.mark.skipif(
    not os.environ.get("DISTKRYLOV_TEST_SETUP"), reason="installs with pip: run scripts/test real"
)


def environment(**settings):
    # From os.environ, not the process's own: an earlier test may have started MPI, which adds to that.
    inherited = {name: value for name, value in os.environ.items() if name not in ("RANKS", "MPIEXEC", "N")}
    return inherited | {"DISTKRYLOV_PYTHON": sys.executable, "DISTKRYLOV_NO_APT": "1"} | settings


def call(script, *arguments, cwd=None, **settings):
    command = [ROOT / script, *arguments]
    return subprocess.run(command, cwd=cwd, env=environment(**settings), capture_output=True, text=True)


@contextmanager
def solving(folder, *arguments):
    """scripts/run in mid-solve, leading a process group as it does at a terminal."""
    command = [ROOT / "scripts/run", "--problem", "convdiff", "--n", "50", "--json", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test run in the background ignores SIGINT, and bash could not undo that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = subprocess.Popen(command, cwd=folder, env=environment(), start_new_session=True, **pipes)
    finally:
        signal.signal(signal.SIGINT, before)
    with process:
        try:
            assert any(line.startswith("iteration") for line in process.stderr)
            yield process
        finally:
            process.kill()


def test_run_writes_where_it_was_called_and_prints_only_the_result(tmp_path):
    done = call("scripts/run", *SMALL, "--out", "my result", cwd=tmp_path, RANKS="3")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["converged"]
    assert (result["backend"], result["ranks"]) == (("petsc", 3) if PETSC else ("serial", 1))
    assert ("embedded back end" in done.stderr) == (not PETSC)
    assert (tmp_path / "my result/report.json").exists()


@needs_petsc
@pytest.mark.parametrize("choice", [("--backend", "serial"), ("--backend=serial",)])
def test_run_starts_the_serial_back_end_once(choice):
    result = json.loads(call("scripts/run", *SMALL, *choice, RANKS="2").stdout)
    assert (result["backend"], result["ranks"]) == ("serial", 1)


def test_run_passes_on_the_status_and_the_message_of_bad_input(tmp_path):
    done = call("scripts/run", "--A", "absent.mtx", "--C", "absent.npy", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert "absent" in done.stderr


def test_ctrl_c_keeps_the_best_solution(tmp_path):
    with solving(tmp_path, "--out", "result") as process:
        os.killpg(process.pid, signal.SIGINT)
        stdout, stderr = process.communicate()
    assert process.returncode == 3, stderr
    assert not json.loads(stdout)["converged"]
    assert len(np.load(tmp_path / "result/left.npy")) == 50**3


def test_second_ctrl_c_ends_the_run(tmp_path):
    with solving(tmp_path) as process:
        os.killpg(process.pid, signal.SIGINT)
        assert any("Ctrl-C again" in line for line in process.stderr)
        os.killpg(process.pid, signal.SIGINT)
        # The pipes close only when the last process that holds them has gone.
        process.communicate(timeout=30)
    assert process.returncode == 130


@pytest.mark.parametrize("name", ["SIGTERM", "SIGUSR1"])
def test_time_limit_signals_leave_a_checkpoint(tmp_path, name):
    with solving(tmp_path, "--checkpoint", "saved") as process:
        process.send_signal(getattr(signal, name))
        _, stderr = process.communicate()
    assert process.returncode == 75, stderr
    assert any((tmp_path / "saved").iterdir())


@pytest.mark.parametrize(
    ("command", "settings", "message"),
    [
        (["scripts/setup", "--extras", "plots"], {}, "unknown extra 'plots'"),
        (["scripts/setup", "--real"], {}, "unknown argument"),
        (["scripts/test", "everything"], {}, "unknown argument"),
        (["scripts/test", "--python", "absent/python"], {}, "absent/python"),
        (["scripts/slurm-local"], {}, "name a command"),
        (["slurm/submit", "all"], {}, "name a job"),
        (["slurm/submit", "strong"], {"RANKS": "1 two"}, "'two'"),
        (["slurm/submit", "solve"], {"RANKS": "1 2"}, "one number"),
        pytest.param(["scripts/run"], {"RANKS": "0"}, "positive integer", marks=needs_petsc),
    ],
)
def test_bad_usage_gets_one_line(tmp_path, command, settings, message):
    done = call(*command, cwd=tmp_path, **settings)
    assert (done.returncode, done.stdout) == (2, "")
    [line] = done.stderr.splitlines()
    assert message in line


@needs_pip
@needs_petsc
def test_setup_builds_on_the_petsc_at_hand_and_redoes_an_interrupted_run(tmp_path, quick_compiler):
    checkout = tmp_path / "a checkout"
    for folder in ("scripts", "distkrylov"):
        shutil.copytree(ROOT / folder, checkout / folder, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, checkout)
    # What an interruption leaves: an environment, but no word that it was finished.
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", checkout / ".venv"], check=True)
    active = {"VIRTUAL_ENV": sys.prefix, "CC": quick_compiler}

    done = call(checkout / "scripts/setup", **active)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    code = "import distkrylov, numpy, slepc4py.SLEPc; print(distkrylov.__file__); print(numpy.__file__)"
    bare = {"PATH": os.defpath}
    found = subprocess.check_output([checkout / ".venv/bin/python", "-c", code], cwd="/", env=bare, text=True)
    assert found.splitlines() == [str(checkout.resolve() / "distkrylov/__init__.py"), np.__file__]

    again = call(checkout / "scripts/setup", "--quiet", **active)
    assert (again.returncode, again.stderr) == (0, "")

    [kernels] = checkout.glob("distkrylov/kernels/_loops*.so")
    built = kernels.stat().st_mtime_ns
    assert call(checkout / "scripts/setup", "--extras", "hdf5", **active).returncode == 0
    assert kernels.stat().st_mtime_ns == built
    with (checkout / "distkrylov/kernels/c/relax.c").open("a") as source:
        source.write("int a_later_change;\n")
    assert call(checkout / "scripts/setup", **active).returncode == 0
    assert kernels.stat().st_mtime_ns > built
