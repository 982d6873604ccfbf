"""The number of workers, and where they run, never changes a result."""

import os

import joblib
import pytest
from threadpoolctl import threadpool_info

import optdesign as od
from optdesign._util.parallel import spread
from tests.known import problem


def jobs(n_jobs):
    exact = problem("logistic-exact-6-a").solve(7, seed=1, n_jobs=n_jobs)
    regret = problem("mm-regret").solve(seed=1, n_jobs=n_jobs)
    sizes = problem("arrhenius-I").efficiency_by_n([3, 4, 5], n_jobs=n_jobs).table
    study = od.solve_all([problem("arrhenius-D"), problem("probit-D")], n_jobs=n_jobs)
    return [(r.design, r.loss) for r in (exact, regret, *study)], sizes.to_dict()


def whereabouts():
    return os.getpid(), {
        pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"
    }


def test_jobs_that_have_proved_small_stay_in_this_process():
    assert spread(abs, [(-k,) for k in range(8)], 2) == list(range(8))
    spread(os.getpid, [()] * 2, 2)
    assert spread(os.getpid, [()] * 8, 2) == [os.getpid()] * 8


@pytest.mark.slow
def test_worker_processes_give_the_same_results_on_one_thread_each(workers):
    alone = jobs(1)
    assert jobs(2) == alone
    pid, threads = spread(whereabouts, [()] * 3, 2)[-1]
    assert (pid != os.getpid(), threads) == (True, {1})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_gives_the_same_results():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster):
        with joblib.parallel_config(backend="dask"):
            assert spread(whereabouts, [()] * 2, -1)[0][0] != os.getpid()
            there = jobs(-1)
        assert there == jobs(1)
