"""Means over regions and priors agree with closed forms."""

import numpy as np
import pytest
from scipy import stats

import optdesign as od

PLANE = od.Model("a + b*x1 + c*x2", factors=["x1", "x2"])
CORNERS = od.Design({"x1": [-1, -1, 1, 1], "x2": [-1, 1, -1, 1]})  # its information is the identity
SQUARE = {"x1": (-1, 1), "x2": (-1, 1)}
DECAY = od.Model("exp(-b*x)", factors=["x"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("region", "mean_square", "accuracy"),
    [
        (SQUARE, 2 / 3, 1e-12),
        ({"x1": [-1, 0, 1]}, 1, 1e-12),
        (od.Region(SQUARE, ["x1 >= 0", "x2 >= 0", "x1 + x2 <= 1"]), 1 / 3, 1e-12),
        (od.Region(SQUARE, ["x1 + x2 == 1"]), 2 / 3, 1e-12),
        (od.Region(SQUARE, ["x1^2 + x2^2 <= 1"]), 1 / 2, 2e-5),
        (od.Region(SQUARE, ["x1^2 + (x2 - 0.04)^2/0.05^2 <= 1"]), 0.2516 + 0.05**2 / 4, 1e-4),
    ],
)
def test_the_mean_variance_over_a_region(region, mean_square, accuracy):
    loss = od.Problem(PLANE, SQUARE, criterion=od.criteria.I(region)).loss(CORNERS)
    assert loss == pytest.approx(1 + mean_square, abs=accuracy)


def test_a_tiny_prediction_region_still_needs_every_parameter():
    """The Lagrange polynomials on three even points have the mean squares 2, 8 and 2 over 15."""
    quadratic = od.Model("a + b*x + c*x^2", factors=["x"])
    problem = od.Problem(quadratic, {"x": (-1, 1)}, criterion=od.criteria.I({"x": (-1e-4, 1e-4)}))
    assert problem.loss(od.Design({"x": [-1e-4, 0, 1e-4]})) == pytest.approx(2.4, rel=1e-5)
    assert problem.loss(od.Design({"x": [-1e-4, 1e-4]})) == np.inf


def test_the_mean_over_a_simplex_of_six_components():
    names = [f"x{i}" for i in range(6)]
    region = od.Region(dict.fromkeys(names, (0, 1)), [" + ".join(names) + " == 1"])
    problem = od.Problem(od.Model.glm(" + ".join(names) + " - 1"), region, criterion="I")
    assert problem.loss(od.Design(dict(zip(names, np.eye(6), strict=True)))) == pytest.approx(
        12 / 7
    )


@pytest.mark.parametrize(
    "prior",
    [
        stats.uniform(0.5, 2),
        stats.norm(2, 0.3),
        stats.lognorm(0.6),
        stats.gamma(3, scale=0.5),
        stats.beta(0.5, 2, loc=1),
        stats.triang(0.2, 1, 3),
        stats.truncnorm(-1, 3, loc=1, scale=0.5),
        stats.binom(4, 0.3, loc=1),
        stats.rv_discrete(values=([1, 2, 5], [0.2, 0.5, 0.3])),
        stats.Normal(mu=2, sigma=0.3),
    ],
)
def test_the_bayesian_time_of_a_decay_is_one_over_the_mean_rate(prior):
    """The loss is 2 b x − 2 log x, which is linear in b."""
    problem = od.Problem(DECAY, {"x": (0, 1 / prior.mean())}, od.Bayes({"b": prior}))
    loss = problem.loss(od.Design({"x": [1 / prior.mean()]}))
    assert loss == pytest.approx(2 + 2 * np.log(prior.mean()), abs=2e-6)


@pytest.mark.parametrize("size", [2, pytest.param(8, marks=pytest.mark.slow)])
def test_a_multivariate_normal_prior_has_its_moment_generating_function(size):
    """For a Poisson mean exp(θ·x), run i alone measures θᵢ, with variance exp(−θᵢ)."""
    names = [f"x{i}" for i in range(size)]
    model = od.Model.glm(" + ".join(names) + " - 1", family="poisson")
    covariance = 0.02 * (np.eye(size) + 1)
    prior = od.Bayes(stats.multivariate_normal(np.ones(size), covariance))
    problem = od.Problem(model, dict.fromkeys(names, od.Levels([0, 1])), prior, criterion="A")
    result = problem.verify(od.Design(dict(zip(names, np.eye(size), strict=True)), np.ones(size)))
    error = abs(result.loss - size**2 * np.exp(-1 + 0.02))
    assert error < 1e-4 * result.loss
    assert error < 10 * result.certificate.integration_error + 1e-9


@pytest.mark.parametrize("share", [0.48, 0.1])
def test_a_mixture_with_a_gap_has_its_mean(share):
    parts = [stats.Uniform(a=1, b=2), stats.Uniform(a=10, b=20)]
    prior = od.Bayes({"k": stats.Mixture(parts, weights=[share, 1 - share])})
    problem = od.Problem(od.Model("exp(-k * t)", factors=["t"]), {"t": (0, 1)}, prior)
    mean = share * 1.5 + (1 - share) * 15  # the loss at t = 1 is 2k
    assert problem.loss(od.Design({"t": [1]})) == pytest.approx(2 * mean, abs=1e-7)
