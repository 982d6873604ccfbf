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
    results = exact, regret, *study, long_proof(n_jobs), long_schedule(n_jobs)
    return [(r.design, r.loss, r.certificate.proved_bound) for r in results], sizes.to_dict()


def long_proof(n_jobs):
    model = od.Model.glm("quad(a, b, c, d, e)")
    region = od.Region(dict.fromkeys("abcde", (-1, 1)), ["a + b <= 1"])
    return od.Problem(model, region).solve(prove=True, n_jobs=n_jobs)


def long_schedule(n_jobs):
    curve = od.Model.ode({"c": "-k*c"}, {"c": "c0"}, "c")
    model = curve.population({"k": 0.1}, {"additive": 0.1})
    return od.Problem(model, {"t": od.Samples(12, (0, 9))}, {"k": 0.5, "c0": 5}).solve(
        n_jobs=n_jobs
    )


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
