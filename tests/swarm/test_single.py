import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from optdesign.errors import InputError
from optdesign.swarm import minimize

pytestmark = pytest.mark.filterwarnings("error")
BOUNDS = [(-5, 10), (0, 15)]


def branin(x):
    a, b = x.T
    valley = b - 5.1 * a * a / (4 * np.pi**2) + 5 * a / np.pi - 6
    return valley * valley + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def test_every_method_finds_the_minimum_of_branin(method):
    result = minimize(branin, BOUNDS, method=method, seed=0, max_evaluations=2e4, vectorized=True)
    assert result.success
    assert result.fun == pytest.approx(5 / (4 * np.pi), abs=0.02)
    assert result.fun == branin(result.x)


def test_a_seed_fixes_the_run_however_the_function_is_called(method):
    def spoiling(x):
        value = branin(x)
        x[...] = np.nan
        return value

    first, *others = (
        minimize(fun, BOUNDS, method=method, seed=seed, max_evaluations=300, vectorized=rows)
        for fun, seed, rows in [
            (branin, 3, False),
            (spoiling, np.random.default_rng(3), False),
            (spoiling, 3, True),
        ]
    )
    for other in others:
        assert_array_equal(other.x, first.x)
    assert minimize(branin, BOUNDS, method=method, seed=4, max_evaluations=300).fun != first.fun


def test_a_function_with_no_finite_value_runs_to_the_budget(method):
    result = minimize(lambda x: np.nan, BOUNDS, method=method, seed=0, max_evaluations=333)
    assert (result.success, result.fun, result.nfev) == (False, np.inf, 333)
    assert "finite" in result.message


@pytest.mark.parametrize("by_raising", [False, True])
def test_the_callback_sees_each_iteration_and_can_stop_the_run(method, by_raising):
    seen = []

    def callback(step):
        seen.append((step.nit, step.nfev, step.fun))
        assert step.fun == branin(step.x)
        if step.nit == 3 and by_raising:
            raise StopIteration
        return step.nit == 3

    result = minimize(branin, BOUNDS, method=method, seed=0, callback=callback)
    assert seen == list(result.history.iloc[1:].itertuples())
    assert seen[-1] == (3, result.nfev, result.fun)
    assert not result.success
    assert "callback" in result.message


@pytest.mark.parametrize("kind", [ValueError, TypeError, StopIteration, KeyboardInterrupt])
@pytest.mark.parametrize("good_calls", [0, 150])
def test_errors_of_the_function_arrive_unchanged(method, kind, good_calls):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) > good_calls:
            raise kind("mine")
        return branin(x)

    with pytest.raises(kind, match="mine"):
        minimize(fun, BOUNDS, method=method, seed=0)


def test_a_box_far_from_the_origin_is_searched_as_well_as_one_around_it():
    near, far = (
        minimize(lambda x, c=c: abs(x[0] - c), [(c - 1, c + 2)], method="pso-civ", seed=0)
        for c in (0, 1000)
    )
    assert_allclose(far.x - 1000, near.x, atol=1e-9)


@pytest.mark.parametrize("wrap", [int, np.float32, np.array, lambda value: [value]])
def test_any_kind_of_number_may_be_returned(wrap):
    assert minimize(lambda x: wrap(round(x[0])), [(0, 9)], method="de", seed=0).fun == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fun": "x**2"}, "fun must be a function"),
        ({"fun": lambda x: None}, "it returned None"),
        ({"fun": lambda x: "1"}, "real numbers"),
        ({"fun": lambda x: 1j}, "real numbers"),
        ({"fun": lambda x: x}, "one number"),
        ({"fun": np.sum, "vectorized": True}, "each of its 20 rows"),
        ({"max_evaluations": 0}, "at least 1"),
        ({"max_evaluations": 10.5}, "integer"),
        ({"seed": -1}, "seed"),
        ({"seed": "one"}, "seed"),
        ({"callback": 3}, "callback"),
        ({"snapshots": 3}, r"as in \[0, 10\]"),
        ({"snapshots": [-1]}, "at least 0"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(InputError, match=message):
        minimize(**{"fun": branin, "bounds": BOUNDS, "method": "de"} | changes)
