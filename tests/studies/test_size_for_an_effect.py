"""`sample_size(effect=)` needs no parameter values."""

import pytest
from scipy import stats

import optdesign as od


@pytest.mark.parametrize(("arms", "target"), [("ab", "arm"), ("ab", "arm[T.b]"), ("abc", "arm")])
def test_the_size_is_that_of_the_f_test_for_a_gap_between_the_two_smallest_arms(arms, target):
    def power(n):
        k = len(arms)
        noncentrality = (1.5 / 2) ** 2 / (1 / (n // k) + 1 / ((n + 1) // k))
        return stats.ncf.sf(stats.f.isf(0.05, k - 1, n - k), k - 1, n - k, noncentrality)

    problem = od.Problem(od.Model.glm("arm"), {"arm": list(arms)})
    size = problem.sample_size(target, power=0.9, sigma=2, effect=1.5)
    assert size.n == next(n for n in range(6, 999) if power(n) >= 0.9)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"effect": -1}, "positive"), ({"effect": 1, "standard_error": 1}, "is for a power")],
)
def test_a_senseless_effect_is_refused(options, message):
    with pytest.raises(od.OptDesignError, match=message):
        od.Problem(od.Model.glm("x"), {"x": (0, 1)}).sample_size("x", **options)
