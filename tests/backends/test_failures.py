"""No rank is left waiting, and nothing leaks. These tests start mpiexec themselves."""

import re

import pytest
from support import python

PRELUDE = """
import numpy as np, scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
import distkrylov

comm, n = MPI.COMM_WORLD, 60
A = sp.diags([1.0, -2.5, 1.2], [-1, 0, 1], (n, n), format="csr")

def fail():
    if comm.rank == FAILING:
        raise ArithmeticError("the " + "cause")

class Shell:
    calls = 0

    def mult(self, mat, x, y):
        self.calls += 1
        if self.calls == 9:
            fail()
        y.setArray((A @ np.concatenate(comm.allgather(x.array_r)))[slice(*y.getOwnershipRange())])

shell = PETSc.Mat().createPython((n, n), Shell(), comm=comm)
shell.setUp()
"""

CALLS = {
    "callback": "distkrylov.solve_lyapunov(A, np.ones(n), method='restarted', comm=comm, callback=lambda _: fail())",
    "shell": "distkrylov.solve_lyapunov(shell, np.ones(n), method='restarted')",
}


@pytest.mark.parametrize(("where", "rank"), [("callback", 0), ("callback", 2), ("shell", 1)])
def test_an_exception_on_one_rank_ends_the_job_with_one_traceback(launcher, where, rank):
    done = python("-c", f"FAILING = {rank}\n{PRELUDE}\n{CALLS[where]}", ranks=3, timeout=60)
    assert done.returncode != 0
    assert done.stderr.count("the cause") == 1 and f"rank {rank} failed" in done.stderr


def test_an_exception_on_every_rank_can_be_caught(launcher):
    code = f"{PRELUDE}\nFAILING = comm.rank\ntry:\n    {CALLS['callback']}\nexcept ArithmeticError:\n    FAILING = -1\n"
    done = python("-c", f"{code}print({CALLS['callback']}.converged)", ranks=2, timeout=60)
    assert done.returncode == 0 and done.stdout.count("True") == 2


def test_every_petsc_object_is_destroyed(launcher):
    """With the garbage collector off and every wrapper kept alive, only explicit destruction counts."""
    code = f"""
import petsc4py; petsc4py.init(["-", "-objects_dump", "all"])
FAILING = -1
{PRELUDE}
for method in "auto restarted two-pass eksm adi".split():
    for coefficient, E in ((shell, None), (A, sp.eye(n) * 2)):
        x = distkrylov.solve_lyapunov(coefficient, np.ones(n), E=E, method=method, comm=comm, inner="iterative")
        x.destroy()
shell.destroy()
heat = distkrylov.heat_model(13)
for A in (heat.A, heat.A + 0.01 * (sp.eye(2197, k=1) - sp.eye(2197, k=-1))):
    distkrylov.solve_lyapunov(A, heat.B, E=heat.E, method="adi", pc="multigrid", comm=comm)
    distkrylov.balanced_truncation(A, heat.B, heat.C, heat.E, order=3, method="adi", pc="multigrid", comm=comm)
"""
    done = python("-c", code, ranks=2)
    assert done.returncode == 0, done.stderr
    assert not re.findall(r"\] (Mat|Vec|BV|KSP|PC|PetscSF) ", done.stdout)
