import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import distorted
from pyscf import lib
from threadpoolctl import threadpool_info, threadpool_limits

from ncenter_torch.chemistry.coarse_scf.calculation import coarse_matrices
from ncenter_torch.chemistry.coarse_scf.response import Response
from ncenter_torch.chemistry.solvers.accelerated import accelerated
from ncenter_torch.chemistry.solvers.scf import plain_solver
from ncenter_torch.chemistry.theory import Theory
from ncenter_torch.chemistry.threads import serial_blas, threaded_map


@pytest.fixture
def three_threads():
    with lib.with_omp_threads(3):
        if lib.num_threads() != 3:
            pytest.skip("PySCF was built without OpenMP")
        yield


def blas_threads():
    return max(own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas")


def test_items_run_side_by_side_and_keep_their_order(three_threads):
    together = threading.Barrier(3, timeout=60)

    def work(item):
        together.wait()
        return item, lib.num_threads()

    with threaded_map() as each:
        assert list(each(work, range(30))) == [(item, 1) for item in range(30)]
    assert lib.num_threads() == 3


def test_only_a_few_items_are_taken_ahead(three_threads):
    items = iter(range(100))
    with threaded_map() as each:
        assert next(each(str, items)) == "0"
    assert next(items) == 6


def test_the_callers_threads_come_back_after_an_error(three_threads):
    with threadpool_limits(2, "blas"):
        with pytest.raises(ZeroDivisionError), threaded_map() as each:
            assert blas_threads() == 1
            list(each(lambda item: 1 / item, [1, 0, 2]))
        assert blas_threads() == 2


def test_threads_that_overlap_leave_no_limit_behind(three_threads):
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1, initializer=lib.num_threads, initargs=(3,)) as other:
        first, second = serial_blas(), serial_blas()
        first.__enter__(), other.submit(second.__enter__).result()
        assert blas_threads() == 1
        first.__exit__(None, None, None), other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == 2


def test_the_coarse_scf_does_not_depend_on_the_threads(three_threads):
    atoms, theory = distorted("CH3OH", 0, 0.04), Theory("def2-svp", "b3lyp")
    threaded = coarse_matrices(Response(atoms, theory))
    with lib.with_omp_threads(1):
        np.testing.assert_allclose(threaded, coarse_matrices(Response(atoms, theory)), atol=1e-9, rtol=0)


@pytest.mark.parametrize(("name", "spin", "method"), [("H2O", 0, "camb3lyp"), ("CH3", 1, "tpssh")])
def test_a_threaded_scf_ends_where_pyscf_does(three_threads, name, spin, method):
    atoms, theory = distorted(name, 0, 0.04), Theory("6-31g", method, density_fit=True, grid_level=1)
    atoms.info["spin"] = spin
    with lib.with_omp_threads(1):
        expected = plain_solver(atoms, theory).kernel()
    assert accelerated(plain_solver(atoms, theory), None).kernel() == pytest.approx(expected, abs=1e-8)
