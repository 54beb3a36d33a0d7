"""Results and checkpoints on mocks of NFS, GPFS and Cray's DVS."""

import errno
import fcntl
import os
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
from support import command, environment, python, random_block, stable

from distkrylov import InputError, load_solution, solve_lyapunov
from distkrylov.backends.serial.backend import SerialBackend
from distkrylov.run import main
from distkrylov.store import mat_file, tall
from distkrylov.store.folder import Store

A, C = stable(150, shift=0.05), random_block(150, 2)
RESTARTED = {"method": "restarted", "mem_max": 30, "checkpoint_every": 0}
PAGE = 4096


class NfsFile:
    """As `nfs_can_extend_write` in Linux's fs/nfs/write.c: without O_DSYNC, a write sends its whole cached pages."""

    def __init__(self, descriptor, cache, honours_sync):
        self.descriptor, self.cache = descriptor, cache
        self.extends = not (honours_sync and fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_DSYNC)

    def seek(self, place):
        self.place = place

    def write(self, data):
        start, stop = self.place, self.place + len(data)
        self.cache[start:stop] = data
        if self.extends:
            start, stop = start - start % PAGE, stop + -stop % PAGE
        os.pwrite(self.descriptor, self.cache[start:stop], start)

    def flush(self):
        pass

    def fileno(self):
        return self.descriptor


def give_each_rank_a_node(monkeypatch, comm, honours_sync):
    cache, real = bytearray(), tall.write_rows

    def write_rows(path, *others):
        cache[:] = path.read_bytes()
        comm.Barrier()  # the worst order: every node reads the pages before any writes
        return real(path, *others)

    @contextmanager
    def nfs_open(file, mode):
        with open(file, mode) as stream:
            yield NfsFile(file, cache, honours_sync) if isinstance(file, int) else stream

    monkeypatch.setattr(tall, "open", nfs_open, raising=False)
    for module in (tall, mat_file):
        monkeypatch.setattr(module, "write_rows", write_rows)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("name", ["out", "out.mat"])
def test_nodes_keep_to_their_rows_and_damage_is_never_committed(world, tmp_path, monkeypatch, capsys, name):
    folder = world.bcast(tmp_path)

    def solve(out, seed):
        return main(["--n", "6", "--seed", str(seed), "--quiet", "--out", str(folder / out)])

    assert solve("local", 1) == 0
    with monkeypatch.context() as patch:
        give_each_rank_a_node(patch, world, honours_sync=True)
        assert solve(name, 1) == 0
    give_each_rank_a_node(monkeypatch, world, honours_sync=False)
    assert solve(name, 2) == 1 and (world.rank or "has not stored what was written" in capsys.readouterr().err)
    np.testing.assert_allclose(*(load_solution(folder / out).to_dense() for out in (name, "local")), atol=1e-12)


# As `nfs_neg_need_reval` in fs/nfs/dir.c: a miss is trusted until the folder above is seen to have changed.
# Opening that folder asks the server, and a stat does not.
REMEMBERED_MISSES = """
import errno, os, sys
from mpi4py import MPI
from distkrylov.run import main

misses, real = set(), {name: getattr(os, name) for name in ("stat", "lstat", "access", "open", "scandir")}

def is_hidden(path):
    walked = ""
    for part in [] if isinstance(path, int) else os.path.abspath(path).split("/")[1:]:
        walked += "/" + part
        if walked in misses or not real["access"](walked, os.F_OK):
            misses.add(walked)
            return True
    return False

def through_the_cache(name):
    def call(path=".", *others, **keywords):
        if not isinstance(path, int) and os.path.abspath(path).startswith(os.getcwd()) and is_hidden(path):
            if name == "access":
                return False
            raise FileNotFoundError(errno.ENOENT, "No such file or directory", path)
        if name == "scandir":
            misses.difference_update([miss for miss in misses if os.path.dirname(miss) == os.path.abspath(path)])
        return real[name](path, *others, **keywords)
    return call

if MPI.COMM_WORLD.rank:
    for name in real:
        setattr(os, name, through_the_cache(name))
    assert not os.path.exists("new") and misses
MPI.COMM_WORLD.Barrier()
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize("flags", ["--out new/result --checkpoint new/checkpoint", "--out new/result.mat"])
def test_a_node_that_remembers_a_folder_as_missing_still_writes_there(launcher, tmp_path, flags):
    done = python("-c", REMEMBERED_MISSES, "--n", 4, *flags.split(), ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert load_solution(tmp_path / flags.split()[1]).converged


def refusing(number):
    def lock(*_):
        raise OSError(number, os.strerror(number))

    return lock


@pytest.mark.parametrize("number", [524, errno.ENOSYS, errno.ENOLCK], ids=["DVS", "Lustre", "NFS without lockd"])
def test_without_locks_a_job_runs_and_yields_to_a_later_one(tmp_path, monkeypatch, number):
    def start_a_second_job(record):
        if record.restarts == 1 and not taken:
            taken.append((tmp_path / "checkpoint.json").read_bytes())
            (tmp_path / ".distkrylov-partial-other").mkdir()
            (tmp_path / ".distkrylov-lock").write_text("another job's token")

    taken = []
    for name in ("flock", "lockf"):
        monkeypatch.setattr(fcntl, name, refusing(number))
    x = solve_lyapunov(A, C, checkpoint=tmp_path, callback=start_a_second_job, **RESTARTED)
    assert x.converged and "another job has taken the folder over" in x.notes[-1]
    assert (tmp_path / ".distkrylov-partial-other").exists() and [(tmp_path / "checkpoint.json").read_bytes()] == taken


@pytest.mark.parametrize(
    "holder",
    [
        "fcntl.flock = lambda *_: None; held = Store(SerialBackend(), sys.argv[1], 'checkpoint')",
        "fcntl.flock = Mock(side_effect=OSError(524, '')); held = Store(SerialBackend(), sys.argv[1], 'checkpoint')",
        "held = open(sys.argv[1] + '/.distkrylov-lock', 'w'); fcntl.flock(held, fcntl.LOCK_EX)",
    ],
    ids=["on another node of GPFS, where flock does not reach", "on DVS", "of the first release, which has only flock"],
)
def test_a_live_job_keeps_its_folder_until_it_is_killed(tmp_path, holder):
    imports = "import fcntl, sys; from unittest.mock import Mock; "
    imports += "from distkrylov.backends.serial.backend import SerialBackend; "
    code = f"{imports}from distkrylov.store.folder import Store; {holder}; print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command("-c", code, tmp_path), env=environment(), **pipes) as job, SerialBackend() as backend:
        job.stdout.readline()
        with pytest.raises(InputError, match="another live job"):
            Store(backend, tmp_path, "checkpoint")
        job.kill()
    assert solve_lyapunov(A, C, checkpoint=tmp_path, **RESTARTED).checkpointed
