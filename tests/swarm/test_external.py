from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import differential_evolution, dual_annealing, rosen

from optdesign.errors import InputError
from optdesign.swarm import minimize

BOUNDS = [(-2, 2)] * 2


def run(search, **options):
    return minimize(rosen, BOUNDS, method=SimpleNamespace(search=search), seed=0, **options)


def test_scipy_takes_the_same_path_as_when_called_directly():
    options = {"popsize": 6, "maxiter": 12, "strategy": "rand1bin"}
    ours = minimize(rosen, BOUNDS, method=partial(differential_evolution, **options), seed=5)
    rng = np.random.default_rng(5)
    direct = differential_evolution(
        rosen, BOUNDS, seed=rng, polish=False, updating="deferred", **options
    )
    assert_allclose(ours.x, direct.x)
    assert (ours.nfev, ours.nit) == (direct.nfev, direct.nit)


def test_scipy_may_polish():
    rough, polished = (
        minimize(rosen, BOUNDS, method=partial(differential_evolution, maxiter=2, polish=p), seed=0)
        for p in (False, True)
    )
    assert polished.fun < 1e-8 < rough.fun


def test_an_optimizer_may_evaluate_one_point_at_a_time():
    def search(fun, low, high, rng):
        dual_annealing(fun, np.column_stack([low, high]), seed=rng)

    result = run(search, max_evaluations=700)
    assert result.nfev == 700
    assert_allclose(result.x, 1, atol=1e-3)


def test_an_optimizer_that_swallows_exceptions_still_keeps_to_the_budget():
    def search(fun, low, high, rng):
        for _ in range(10):
            with suppress(BaseException):
                fun(rng.uniform(low, high, (4, 2)))

    assert run(search, max_evaluations=10).nfev == 10


@pytest.mark.parametrize(
    ("search", "message"),
    [
        (lambda fun, *_: None, "without calling fun"),
        (lambda fun, *_: fun(np.zeros((2, 5))), "one point a row"),
        (lambda fun, *_: fun([[0, np.nan]]), "NaN"),
    ],
)
def test_a_faulty_optimizer_is_told_its_fault(search, message):
    with pytest.raises(InputError, match=message):
        run(search)
