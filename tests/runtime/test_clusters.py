"""Launchers, their signals and their memory limits. tests/tools/test_slurm.py has the real Slurm."""

import json
import os
import signal
import subprocess

import numpy as np
import pytest
from support import command, environment, python, run, stable

from distkrylov import InputError, solve_lyapunov
from distkrylov.runtime import launcher as launch
from distkrylov.runtime.machine import available_memory, memory_share

MIB = 2**20
# What `PetscPushSignalHandler` in src/sys/error/signal.c does, unless PETSc is built on Open MPI.
PETSC_TAKES_SIGTERM = """
import ctypes, os, signal, sys, petsc4py

handler, initialize = ctypes.CFUNCTYPE(None, ctypes.c_int)(lambda number: os._exit(59)), petsc4py.init

def init(*arguments):
    initialize(*arguments)
    ctypes.CDLL(None).signal(signal.SIGTERM, handler)
    if "EARLY" in os.environ:
        signal.raise_signal(signal.SIGTERM)

petsc4py.init = init
from distkrylov.run import main
sys.exit(main(sys.argv[1:]))
"""
LONG_JOB = ("--problem", "laplace", "--n", 120, "--mem-max", 60, "--checkpoint", "c", "--json")


@pytest.mark.parametrize(
    ("program", "ranks"), [(("-c", PETSC_TAKES_SIGTERM), None), (("-m", "distkrylov"), 2)], ids=["mock", "this MPI"]
)
def test_sigterm_to_every_rank_leaves_a_checkpoint(launcher, tmp_path, program, ranks):
    shell = ["sh", "-c", 'echo $$ >>ranks; exec "$@"', "sh", *command(*program, *LONG_JOB)]
    words = [*command(ranks=ranks)[:-1], *shell]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, env=environment(), cwd=tmp_path, text=True, **pipes) as job:
        next(line for line in job.stderr if "restarts  1" in line)
        for process in (tmp_path / "ranks").read_text().split():  # as Slurm does at the time limit
            os.kill(int(process), signal.SIGTERM)
        stopped = json.loads(job.communicate(timeout=60)[0])
    assert job.returncode == 75 and stopped["checkpointed"] and stopped["reason"] == "time_limit"
    assert json.loads(run(*LONG_JOB, cwd=tmp_path).stdout)["resumed_from"] == stopped["iterations"]


def test_a_signal_while_petsc_starts_waits_for_our_handler(launcher, tmp_path):
    assert python("-c", PETSC_TAKES_SIGTERM, *LONG_JOB, cwd=tmp_path, EARLY="1").returncode == 75


@pytest.fixture
def job(monkeypatch):
    """Sets a launcher's variables, in place of any that this test was started with."""

    def set_variables(**variables):
        for name in [name for name in os.environ if name.startswith(("SLURM_", "OMPI_COMM_", "PMI_", "MPI_LOCAL"))]:
            monkeypatch.delenv(name)
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    return set_variables


@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_ulimit_bounds_the_budget(flag):
    words = ["sh", "-c", f'ulimit {flag} 2000000; exec "$@"', "sh", *command("-m", "distkrylov", "--backend", "serial")]
    for size, cause in (("--n 300", "just to assemble"), ("--n 60 --mem-max 2000", "lower mem_max")):
        done = subprocess.run([*words, *size.split()], env=environment(), capture_output=True, text=True, timeout=60)
        assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    "variables", [{"SLURM_MEM_PER_NODE": 1500}, {"SLURM_MEM_PER_CPU": 500, "SLURM_CPUS_ON_NODE": 3}]
)
def test_slurms_limit_counts_without_a_cgroup(job, variables):
    job(**variables)
    assert available_memory() < 1500 * MIB
    with pytest.raises(InputError, match="lower mem_max"):
        solve_lyapunov(stable(100_000), np.ones(100_000), method="restarted", mem_max=2000)


@pytest.mark.parametrize(
    ("variables", "count"),
    [
        ({"SLURM_MEM_PER_NODE": 0}, 1),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": 8, "SLURM_STEP_TASKS_PER_NODE": "1(x2)"}, 8),
        ({"MPI_LOCALNRANKS": 6}, 6),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),3", "SLURM_NODEID": 1}, 4),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),3", "SLURM_NODEID": 2}, 3),
    ],
)
def test_a_solve_on_one_rank_leaves_the_others_their_share(job, variables, count):
    job()
    whole = available_memory()
    job(**variables)
    assert memory_share(1) == pytest.approx(whole / count, rel=0.12)


def test_a_shell_in_a_step_is_one_process_but_its_mpiexec_is_several(job):
    # As slurmstepd leaves them in the first task of srun -n 4 --pty.
    step = {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0, "PMI_SIZE": 4, "PMI_RANK": 0, "SLURM_PTY_PORT": 40001}
    job(**step)
    assert launch.launched() == (1, 0) and run("--n", 3, "--backend", "serial").returncode == 0
    job(**step, SLURM_TASK_PID=os.getpid())
    assert launch.launched() == (4, 0)
    job(**step, OMPI_COMM_WORLD_SIZE=2, OMPI_COMM_WORLD_RANK=1)
    assert launch.launched() == (2, 1)


@pytest.mark.mpi
def test_a_single_precision_petsc_is_refused_whatever_the_input(world, monkeypatch):
    from petsc4py import PETSc

    A = PETSc.Mat().createAIJ(9, nnz=1, comm=world)
    A.assemble()
    C = A.createVecLeft()
    monkeypatch.setattr(PETSc, "ScalarType", np.float32)
    for inputs in ((A, C), (stable(9), np.ones(9))):
        with pytest.raises(InputError, match="float32.*double-precision build"):
            solve_lyapunov(*inputs, comm=world)
    for item in (A, C):
        item.destroy()
