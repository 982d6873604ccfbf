"""The three things that a likelihood states agree, and a user's own is one class."""

import numpy as np
import pytest
import sympy as sp
from scipy import optimize, stats

import optdesign as od
from optdesign.extend import Likelihood
from optdesign.symbolic import likelihood_of


class Exponential(Likelihood):
    mean_range = (0, np.inf)

    def information(self, mu):
        return sp.exp(-2 * sp.log(mu))

    def draw(self, rng, mu):
        return rng.exponential(mu)

    def log_likelihood(self, y, mu):
        return stats.expon.logpdf(y, scale=mu)


class Laplace(Likelihood):
    def information(self, mu):
        return 1

    def draw(self, rng, mu):
        return rng.laplace(mu)

    def log_likelihood(self, y, mu):
        return -np.abs(y - mu)


OF_A_MEAN = ["gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "negative_binomial"]


@pytest.mark.parametrize(
    "family", [*OF_A_MEAN, Exponential(), Laplace()], ids=[*OF_A_MEAN, "own", "kinked"]
)
def test_the_information_is_the_variance_of_the_score(family):
    dispersion = 0.7 if family == "negative_binomial" else None
    model = od.Model("m * x", factors=["x"], family=family, dispersion=dispersion)
    likelihood, mu = likelihood_of(model), np.full(400_000, 0.3)
    y = likelihood.draw(np.random.default_rng(1), mu)
    score = (
        likelihood.log_likelihood(y, mu + 1e-6) - likelihood.log_likelihood(y, mu - 1e-6)
    ) / 2e-6
    assert score.mean() == pytest.approx(0, abs=0.01 * score.std())
    assert model.lambdify("information")(1, 0.3).item() == pytest.approx(score.var(), rel=0.03)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_an_own_exponential_likelihood_has_the_designs_and_the_fit_of_the_gamma_family(link):
    models = [od.Model.glm("x", family, link) for family in (Exponential(), "gamma")]
    theta = {"Intercept": 1, "x": 0.5}
    own, gamma = (od.Problem(model, {"x": (0, 3)}, theta).solve() for model in models)
    assert own.loss == pytest.approx(gamma.loss, abs=1e-9)
    data = {"x": [0, 0, 1, 1, 2, 3, 3], "y": [0.6, 1.9, 1.1, 2.5, 1.2, 4.4, 2.0]}
    own, gamma = (od.fit(model, data, theta) for model in models)
    assert own.theta == pytest.approx(gamma.theta, abs=2e-4)
    assert np.allclose(own.covariance, gamma.covariance / gamma.sigma**2, rtol=1e-3)


def test_a_likelihood_with_kinks_is_fitted_as_least_absolute_deviations():
    x = np.arange(9.0)
    y = 1 + 2 * x + 3 * np.sin(7 * x)
    model = od.Model("a + b*x", factors=["x"], family=Laplace())
    found = od.fit(model, {"x": x, "y": y}, {"a": 0, "b": 0}).theta
    rows = np.column_stack([np.ones(9), x, np.eye(9), -np.eye(9)])
    bounds = [(None, None)] * 2 + [(0, None)] * 18
    least = optimize.linprog([0, 0] + [1] * 18, A_eq=rows, b_eq=y, bounds=bounds).fun
    assert np.abs(y - found["a"] - found["b"] * x).sum() == pytest.approx(least, abs=1e-3)


def test_an_own_likelihood_is_simulated_and_reported_but_not_saved(tmp_path):
    model = od.Model("a + b*x", factors=["x"], family=Exponential(), link="log")
    problem = od.Problem(model, {"x": (-1, 1)}, {"a": 0, "b": 1})
    result = problem.solve(n=100)
    table = od.simulate(problem, result, replicates=200).table
    assert table["predicted_se"].tolist() == pytest.approx([0.1, 0.1])
    assert table["empirical_se"].tolist() == pytest.approx([0.1, 0.1], rel=0.15)
    result.report(tmp_path / "report.md")
    assert "put the family Exponential" in (tmp_path / "report.md").read_text(encoding="utf-8")
    with pytest.raises(od.OptDesignError, match="the family Exponential"):
        result.save(tmp_path / "result.json")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": Exponential}, r"Call the family: Exponential\(\)"),
        ({"family": Exponential(), "variance": "mu"}, "variance= cannot be used"),
        ({"family": Exponential(), "dispersion": 2}, "takes no dispersion"),
        ({"family": Exponential()}, r"at x = -1 .* outside \(0, inf\)"),
    ],
)
def test_misuse_is_refused(options, message):
    with pytest.raises(od.OptDesignError, match=message):
        od.Problem(od.Model("b * x", factors=["x"], **options), {"x": [-1, 1, 2]}, {"b": 1})


class Beta(Likelihood):
    """With the mean mu and the precision 5 (Ferrari and Cribari-Neto, 2004)."""

    mean_range = (0, 1)

    def information(self, mu):
        return 25 * (sp.trigamma(5 * mu) + sp.trigamma(5 * (1 - mu)))

    def draw(self, rng, mu):
        return rng.beta(5 * mu, 5 * (1 - mu))

    def log_likelihood(self, y, mu):
        return stats.beta.logpdf(y, 5 * mu, 5 * (1 - mu))


def test_the_information_of_a_beta_response_is_the_variance_of_its_score():
    model = od.Model("b * x", factors=["x"], family=Beta())
    loss = od.Problem(model, {"x": [1]}, {"b": 0.4}).solve().loss
    score = stats.beta(2, 3).expect(lambda y: 5 * np.log(y / (1 - y)))
    square = stats.beta(2, 3).expect(lambda y: (5 * np.log(y / (1 - y))) ** 2)
    assert np.exp(-loss) == pytest.approx(square - score**2)


def test_a_summed_log_likelihood_is_refused():
    class Summed(Exponential):
        def log_likelihood(self, y, mu):
            return super().log_likelihood(y, mu).sum()

    problem = od.Problem(od.Model("b * x", factors=["x"], family=Summed()), {"x": (1, 2)}, {"b": 1})
    with pytest.raises(od.OptDesignError, match="Do not sum"):
        od.simulate(problem, problem.solve(n=10), replicates=5)


def test_numpy_on_the_symbol_is_explained():
    class Numeric(Exponential):
        def information(self, mu):
            return np.exp(-mu)

    with pytest.raises(od.OptDesignError, match="not numpy"):
        od.Problem(od.Model("b * x", factors=["x"], family=Numeric()), {"x": (1, 2)}, {"b": 1})
