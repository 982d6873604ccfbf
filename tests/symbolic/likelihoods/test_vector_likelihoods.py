"""Categories, survival times and normal responses with a spread, against scipy's distributions."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import optdesign as od


class Case(NamedTuple):
    formula: object
    options: dict
    theta: dict
    draw: object  # (rng, n, x, *theta) -> data
    log_density: object  # (data, x, *theta) -> one number a run

    @property
    def model(self):
        return od.Model(self.formula, factors=["x"], parameters=list(self.theta), **self.options)


def categories(formula, family, theta, chances):
    return Case(
        formula,
        {"family": family},
        theta,
        lambda rng, n, *at: rng.choice(len(chances(*at)), n, p=chances(*at)),
        lambda y, *at: np.log(chances(*at))[y],
    )


def continuous(formula, options, theta, law, end=lambda rng, n, x: np.full(n, np.inf), side=1):
    """A response that is hidden beyond `end`: above it, or below it for the side -1."""

    def draw(rng, n, x, *values):
        y, last = law(x, *values).rvs(n, random_state=rng), end(rng, n, x)
        seen = side * y < side * last
        return np.where(seen, y, last), seen

    def log_density(data, *at):
        hidden = law(*at).logsf if side == 1 else law(*at).logcdf
        return np.where(data[1], law(*at).logpdf(data[0]), hidden(data[0]))

    return Case(formula, options, theta, draw, log_density)


def stages(x, a, b, c, d):
    first, second = special.expit([a + b * x, c + d * x])
    return np.array([first, (1 - first) * second, (1 - first) * (1 - second)])


def hazard(x, a, b):
    return stats.expon(scale=np.exp(-a - b * x))


def weibull(x, a, b, scale):
    return stats.weibull_min(1 / scale, scale=np.exp(a + b * x))


def power_of_the_mean(x, a, b, s, p):
    return stats.norm(a + b * x, s * (a + b * x) ** p)


def fixed(value):
    return lambda rng, n, x: np.full(n, value)


TWO, LINES = ["a + b*x", "c + d*x"], {"a": -0.5, "b": 1.0, "c": 0.4, "d": -0.6}
LINE, SPREAD = {"a": -0.5, "b": 1.0}, {"a": 1.0, "b": 2.0, "s": 0.5, "p": 0.7}
CASES = {
    "multinomial": categories(
        TWO,
        "multinomial",
        LINES,
        lambda x, a, b, c, d: special.softmax([a + b * x, c + d * x, 0]),
    ),
    "cumulative": categories(
        ["a - b*x", "c - b*x", "d - b*x"],
        "cumulative",
        {"a": -1.0, "b": 1.5, "c": 0.3, "d": 1.2},
        lambda x, a, b, c, d: np.diff([0, *special.expit(np.array([a, c, d]) - b * x), 1]),
    ),
    "continuation": categories(TWO, "continuation", LINES, stages),
    "exponential": continuous("a + b*x", {"family": "exponential"}, LINE, hazard),
    "exponential, censored": continuous(
        "a + b*x", {"family": "exponential", "censor": 0.8}, LINE, hazard, fixed(0.8)
    ),
    "exponential, censored by dose": continuous(
        "a + b*x",
        {"family": "exponential", "censor": "0.3 + x"},
        LINE,
        hazard,
        lambda rng, n, x: np.full(n, 0.3 + x),
    ),
    "exponential, staggered": continuous(
        "a + b*x",
        {"family": "exponential", "censor": (0.2, 2)},
        LINE,
        hazard,
        lambda rng, n, x: rng.uniform(0.2, 2, n),
    ),
    "weibull": continuous("a + b*x", {"family": "weibull"}, LINE | {"scale": 0.6}, weibull),
    "weibull, censored": continuous(
        "a + b*x", {"family": "weibull", "censor": 1.1}, LINE | {"scale": 0.6}, weibull, fixed(1.1)
    ),
    "spread": continuous("a + b*x", {"sd": "s * mu^p"}, SPREAD, power_of_the_mean),
    "spread, limit": continuous(
        "a + b*x",
        {"sd": "s * mu^p", "quantification_limit": 1.5},
        SPREAD,
        power_of_the_mean,
        fixed(1.5),
        side=-1,
    ),
    "known spread, limit": continuous(
        "a + b*x",
        {"sd": 0.7, "quantification_limit": 0},
        LINE,
        lambda x, a, b: stats.norm(a + b * x, 0.7),
        fixed(0.0),
        side=-1,
    ),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def variance_of_scores(case, x, rng, n=200_000):
    theta = np.array(list(case.theta.values()))
    data = case.draw(rng, n, x, *theta)
    scores = [
        (case.log_density(data, x, *(theta + h)) - case.log_density(data, x, *(theta - h))) / 2e-6
        for h in 1e-6 * np.eye(len(theta))
    ]
    return np.cov(scores)


@every_case
@pytest.mark.parametrize("x", [0.1, 0.9])
def test_the_information_is_the_variance_of_simulated_scores(case, x):
    expected = variance_of_scores(case, x, np.random.default_rng(3))
    found = case.model.lambdify("information")(x, *case.theta.values()).reshape(expected.shape)
    size = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.abs((found - expected) / size).max() < 0.04


@every_case
def test_the_loss_of_the_optimum_is_that_of_simulated_scores(case):
    result = od.Problem(case.model, {"x": (0, 1)}, case.theta).solve()
    rng, design = np.random.default_rng(4), result.design
    information = sum(
        weight * variance_of_scores(case, x, rng, 100_000)
        for x, weight in zip(design.points["x"], design.weights, strict=True)
    )
    assert result.loss == pytest.approx(-np.linalg.slogdet(information)[1], abs=0.06)
    assert result.certificate.efficiency_bound > 0.9999


@every_case
@pytest.mark.slow
def test_simulated_experiments_vary_as_the_information_predicts(case):
    problem = od.Problem(case.model, {"x": (0, 1)}, case.theta)
    design = od.Design({"x": [0, 0.5, 1]}, counts=[300, 300, 300])
    table = od.simulate(problem, design, replicates=60).table
    assert table["empirical_se"].tolist() == pytest.approx(table["predicted_se"].tolist(), rel=0.3)
    assert (table["bias"].abs() < 0.5 * table["predicted_se"]).all()


@every_case
def test_a_result_is_saved_and_reported(case, tmp_path):
    result = od.Problem(case.model, {"x": [0, 0.5, 1]}, case.theta).solve(n=12)
    result.save(tmp_path / "result.json")
    again = od.load(tmp_path / "result.json")
    assert again.problem.loss(result.design) == pytest.approx(result.loss, abs=1e-9)
    result.report(tmp_path / "report.md")
    text = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert all(f"{key}=" in text for key in case.options)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(-25, 25), st.sampled_from(["multinomial", "cumulative", "continuation"]))
def test_two_categories_are_a_logistic_regression(logit, family):
    information = od.Model(["a * x"], factors=["x"], family=family).lambdify("information")
    expected = special.expit(logit) * special.expit(-logit)
    assert information(1, logit).item() == pytest.approx(expected, rel=1e-9)


def test_a_sample_size_counts_the_spread_once():
    problem = od.Problem(od.Model("a + b*x", factors=["x"], sd=2), {"x": (0, 1)}, LINE)
    assert problem.sample_size("b", 0.5).n == 64
    with pytest.raises(od.OptDesignError, match="its own spread"):
        problem.sample_size("b", 0.5, sigma=2)


def test_a_limit_far_below_the_mean_changes_nothing():
    def loss(**options):
        model = od.Model("a + b*x", factors=["x"], sd="s * mu^p", **options)
        return od.Problem(model, {"x": (0, 1)}, SPREAD).solve().loss

    assert loss(quantification_limit=-30) == pytest.approx(loss(), abs=1e-9)


@pytest.mark.parametrize(
    "options", [{"family": "exponential", "censor": 2}, {"sd": "s * exp(g*x)"}]
)
def test_every_way_to_declare_a_model_gives_one_answer(options):
    own = {"s": 0.5, "g": 0.4} if "sd" in options else {}
    line = {"a": 0.2, "b": -1.5} | own
    problems = [
        (od.Model("a + b*x", factors=["x"], **options), line),
        (od.Model.glm("x", **options), {"Intercept": 0.2, "x": -1.5} | own),
        (od.Model.ode({"y": "b"}, {"y": "a"}, "y", time="x", **options), line),
    ]
    losses = [od.Problem(model, {"x": (0, 3)}, theta).solve().loss for model, theta in problems]
    assert losses == pytest.approx([losses[0]] * 3, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "theta", "message"),
    [
        (TWO, {"family": "cumulative"}, LINES, r"x = .* cut-points are out of order"),
        ("a + b*x", {"sd": "s * mu"}, LINE | {"s": 1}, r"x = 0\b.* standard deviation is -0\.5"),
        ("a + b*x", {"family": "weibull"}, LINE | {"scale": -1}, "scale is -1"),
        ("a + b*x", {"family": "exponential", "censor": "x - 0.5"}, LINE, "censoring time"),
        ("a + b*x", {"family": "exponential", "censor": (3, 1)}, LINE, "censoring times"),
        ("a + b*x", {"family": "exponential", "censor": "a"}, LINE, "known beforehand"),
        ("a + b*x", {"family": "weibull", "censor": (1, 2)}, LINE, "one censoring time"),
        ("a + b*x", {"censor": 2}, LINE, "censor"),
        ("a + b*x", {"family": "poisson", "sd": 2}, LINE, "sd"),
        ("a + b*x", {"sd": 2, "variance": 4}, LINE, "not both"),
        ("a + b*x", {"sd": 0}, LINE, "must be positive"),
        (TWO, {"family": "cumulative", "link": "probit"}, LINES, "link"),
    ],
)
def test_a_distribution_that_does_not_exist_is_refused(formula, options, theta, message):
    with pytest.raises(od.OptDesignError, match=message):
        od.Problem(od.Model(formula, factors=["x"], **options), {"x": (0, 1)}, theta).solve()
