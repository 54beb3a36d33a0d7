"""A reduced model gives every lower order."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
from models import frequencies_for, response, sampled_error
from support import dense, mass, random_block, stable, star

from distkrylov import InputError, balanced_truncation


def test_each_lower_order_is_what_a_new_solve_gives(comm, dtype):
    system = stable(40, dtype), random_block(40, 2, dtype), random_block(3, 40, dtype), mass(40, dtype)
    model = balanced_truncation(*system, D=np.ones((3, 2)), order=9, comm=comm)
    for order in (1, 4, 9):
        smaller, direct = model.truncated(order), balanced_truncation(*system, order=order)
        frequencies = frequencies_for(smaller, count=15)
        assert sampled_error(smaller, frequencies, response(frequencies, *system)) <= smaller.error_bound
        assert smaller.error_bound == pytest.approx(direct.error_bound, rel=1e-6) and smaller.D.all()
        np.testing.assert_allclose(star(smaller.left) @ system[0] @ smaller.right, smaller.A, atol=1e-9)
        assert model.truncated(max_error=smaller.error_bound * 1.001).order == order
        assert not np.shares_memory(smaller.A, model.A)


def test_discrete_time():
    A, B, C = dense(stable(30)).real / 5.6, random_block(30, 1), random_block(1, 30)
    smaller = balanced_truncation(A, B, C, dt=0.1, order=8).truncated(3)
    for z in np.exp(1j * np.linspace(0, np.pi, 30)):
        full, reduced = (
            c @ la.solve(z * np.eye(len(a)) - a, b) for a, b, c in ((A, B, C), (smaller.A, smaller.B, smaller.C))
        )
        assert abs(full - reduced) <= smaller.error_bound
    assert smaller.dt == 0.1 and smaller.error_bound < 1.01 * balanced_truncation(A, B, C, dt=0.1, order=3).error_bound


def test_a_cut_between_equal_values_stays_stable():
    poles = np.poly([-1, -2, -1 + 3j, -1 - 3j]).real
    model = balanced_truncation(*scipy.signal.tf2ss([1, *(poles[1:] * [-1, 1, -1, 1])], poles)[:3], order=4)
    for order in (1, 2, 3):
        smaller = model.truncated(order)
        assert la.eigvals(smaller.A).real.max(initial=-1) < 0 and smaller.error_bound >= 1.99 * (4 - smaller.order)


@pytest.mark.parametrize(
    ("request_", "message"),
    [({}, "either order"), ({"order": 0}, "positive whole"), ({"order": 4}, "again"), ({"max_error": 1e-30}, "again")],
)
def test_what_it_cannot_give_is_refused(request_, message):
    with pytest.raises(InputError, match=message):
        balanced_truncation(stable(20), np.ones(20), np.ones(20), order=3).truncated(**request_)


@pytest.mark.mpi
def test_distributed_bases_are_its_own(world):
    from petsc4py import PETSc

    b = PETSc.Vec().createMPI(20, comm=world)
    b.set(1)
    with balanced_truncation(stable(20), b, b, order=4) as model:
        smaller = model.truncated(2)
    with smaller:
        assert smaller.left.getSizes()[1] == smaller.right.getSizes()[1] == 2 and not model.left.handle
    b.destroy()
