"""Each kind of SciPy distribution, as a prior, against its own moments."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import optdesign as od
from optdesign.quadrature.prior import Marginal

# SciPy finds the quantiles of these by integration and root finding, which takes seconds.
SLOW = {"argus", "gausshyper", "irwinhall", "kappa4", "ksone", "kstwo", "levy_stable"}
SLOW |= {"recipinvgauss", "studentized_range", "vonmises", "vonmises_line"}
NAMED = [
    pytest.param(getattr(stats, name)(*shapes, loc=0.4), id=name)
    for name, shapes in [*distdiscrete, *distcont]
    if isinstance(name, str) and name not in SLOW
]
NORMAL = stats.Normal(mu=0.5, sigma=0.3)
MODERN = [
    NORMAL,
    stats.Uniform(a=1, b=3),
    stats.truncate(NORMAL, lb=0.1),
    stats.truncate(NORMAL, 0.1, 2),
    stats.exp(NORMAL),
    stats.abs(NORMAL),
    stats.log(stats.Uniform(a=1, b=3)),
    2 * NORMAL + 1,
    stats.make_distribution(stats.gamma)(a=3),
    stats.order_statistic(NORMAL, r=2, n=5),
    stats.Mixture([NORMAL, stats.Normal(mu=1, sigma=0.3)], weights=[0.3, 0.7]),
    *([stats.Binomial(n=7, p=0.3)] if hasattr(stats, "Binomial") else []),
]
OTHERS = [
    stats.rv_discrete(values=([0.1, 0.7, 2.5], [0.2, 0.3, 0.5])),
    stats.rv_discrete(values=([0, 1, 5], [0.2, 0.3, 0.5]))(loc=0.4),
    stats.binom(5, 0.3, 0.1),
    stats.binom(n=5, p=0.3, loc=-0.7),
    stats.poisson(1e7),
    stats.geom(0.01),
    stats.beta(0.1, 30),
]


@pytest.mark.parametrize("distribution", NAMED + MODERN + OTHERS)
def test_a_rule_holds_the_whole_mass_and_the_moments(distribution):
    with np.errstate(all="ignore"):
        nodes, weights = Marginal(distribution).gauss(64)
    assert weights.sum() == pytest.approx(1, abs=1e-8)
    modern = hasattr(distribution, "icdf")
    variance = distribution.variance() if modern else distribution.var()
    quartile = (distribution.icdf if modern else distribution.ppf)(0.25)
    assert weights[nodes <= quartile + 1e-9].sum() >= 0.25 - weights.max()
    if np.ptp(nodes) ** 2 < 1e5 * variance < np.inf:  # else the far tail, which is cut, counts
        mean = distribution.mean()
        assert weights @ nodes == pytest.approx(mean, abs=1e-3 * np.sqrt(variance))
        assert weights @ (nodes - mean) ** 2 == pytest.approx(variance, rel=1e-2)


def test_a_shifted_discrete_prior_is_its_table_of_values():
    model, region = od.Model("a * exp(-b * t)", factors=["t"]), {"t": (0, 10)}
    result = od.Problem(
        model, region, od.Bayes({"a": 1, "b": stats.bernoulli(0.5, loc=0.4)})
    ).solve()
    assert result.design.points["t"].tolist() == pytest.approx([0, 1 / 0.9], rel=1e-5)
    table = od.Problem(model, region, od.Bayes(pd.DataFrame({"a": 1.0, "b": [0.4, 1.4]})))
    assert result.loss == pytest.approx(table.loss(result))


def test_a_transformed_prior_gives_the_design_for_its_mean():
    """Among two-point designs the mean loss is linear in b, so the best has t = 1 / E[b]."""
    prior = od.Bayes({"a": 1, "b": stats.exp(stats.Normal(mu=-0.7, sigma=0.2))})
    design = (
        od.Problem(od.Model("a * exp(-b * t)", factors=["t"]), {"t": (0, 10)}, prior).solve().design
    )
    assert design.points["t"].tolist() == pytest.approx([0, np.exp(0.68)], rel=1e-5)


def test_a_prior_that_cannot_be_held_whole_is_refused():
    class Leaky(stats.rv_continuous):
        def _ppf(self, q):
            return np.where(q < 0.9999, q, np.nan)

    with pytest.raises(ValueError, match="values in its tail"):
        Marginal(stats.zipf(2)).gauss(4)
    with pytest.raises(ValueError, match="cannot be integrated"):
        Marginal(Leaky(a=0)()).gauss(32)


@pytest.mark.parametrize("heading", ["Probability", "w", "Weight (%)", "posterior_prob"])
def test_an_ignored_column_that_may_weight_the_draws_is_reported(heading):
    draws = od.Bayes(pd.DataFrame({"b": [0.1, 1], heading: [0.9, 0.1]}))
    with pytest.warns(match="call it 'weight'"):
        draws.measure(["b"])


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (stats.rv_discrete(values=([1, 2], [0.5, 0.5]))(loc=3), "k ~ 2 values from 4 to 5"),
        (stats.rv_histogram(([1, 2], [0, 1, 2.0])), "k ~ a distribution on [0, 2]"),
    ],
)
def test_a_prior_without_a_name_is_told_by_its_range(prior, words):
    assert words in repr(od.Bayes({"k": prior}))
