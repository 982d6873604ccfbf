"""From the run sheets of sequences and choice sets to their fits and to the next runs."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from statsmodels.discrete.conditional_models import ConditionalLogit

import optdesign as od
from optdesign.errors import InputError
from tests.groups.oracles import covariance, crossover_rows
from tests.groups.test_choice_sets import GUESS, TASTE, rows_of, survey
from tests.groups.test_sequences import CARRY_OVER, crossover, parallel, wedge

WITH_OPT_OUT = {"Intercept": 1.5} | GUESS


def answers(opt_out=False, people=40):
    """A questionnaire that each respondent has answered by the utilities with Gumbel's noise."""
    theta = WITH_OPT_OUT if opt_out else GUESS
    problem, rng = survey(3, theta=theta, opt_out=opt_out), np.random.default_rng(1)
    brands = [("a", "b", "c"), ("a", "a", "c"), ("b", "c", "c"), ("a", "b", "b")]
    design = od.Design({"brand": brands, "price": [(1, 2, 3), (1, 3, 2), (1, 1, 3), (3, 1, 2)]})
    sheet = problem.evaluate(design).design.runs()
    data = pd.concat([sheet.assign(respondent=i) for i in range(people)], ignore_index=True)
    rows = np.array(rows_of(zip(data["brand"], data["price"], strict=True), opt_out), float)
    rows[data["brand"].isna()] = 0
    utility = pd.Series(rows @ list(theta.values()) + rng.gumbel(size=len(data)))
    question = data.groupby(["respondent", "set"]).ngroup()
    return problem, data.assign(y=1 * (utility == utility.groupby(question).transform("max"))), rows


@pytest.mark.parametrize("opt_out", [False, True])
def test_choices_are_fitted_as_a_conditional_logit(opt_out, tmp_path):
    problem, data, rows = answers(opt_out)
    questions = data.groupby(["respondent", "set"]).ngroup()
    theirs = ConditionalLogit(data["y"], rows, groups=questions).fit(method="newton", disp=False)
    data.to_csv(tmp_path / "answers.csv", index=False)
    counted = data.groupby(["set", "brand", "price"], dropna=False, as_index=False)["y"].sum()
    spellings = [
        data,
        tmp_path / "answers.csv",
        data.drop(columns="respondent").sample(frac=1, random_state=0),
        data.dropna().assign(y=lambda table: table["y"].map({0: "no", 1: "yes"})),
        counted,
        [data[data["respondent"] < 9], data[data["respondent"] >= 9]],
    ]
    for fit in [*map(problem.fit, spellings), od.fit(TASTE, data)]:
        assert fit.estimates()["value"].tolist() == pytest.approx(theirs.params.tolist(), abs=1e-5)
        assert fit.estimates()["se"].tolist() == pytest.approx(theirs.bse.tolist(), rel=1e-4)
        assert fit.aic == pytest.approx(2 * rows.shape[1] - 2 * theirs.llf)
        assert fit.r_squared == pytest.approx(1 + theirs.llf / (160 * np.log(3 + opt_out)))
        assert fit.design.counts.tolist() == [40] * 4
    assert "160 choices in 4 sets" in fit.summary()
    assert fit.anova()["df"].tolist() == [2, 1, 4 * (2 + opt_out) - rows.shape[1]]
    fit.report(tmp_path / "fit.html")


def test_the_next_choice_sets_start_from_the_answers():
    problem, data, _ = answers(opt_out=True)
    following = problem.after(data)
    assert following.theta == pytest.approx(dict(problem.fit(data).theta))
    assert following.existing.counts.sum() == 160
    assert following.solve(n=3).design.runs()["set"].min() == 161


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.assign(y=d["y"].mask(d.index < 3, 1)), "row 1 .* more than one"),
        (lambda d: d.assign(y=d["y"].mask(d.index.isin([3, 4, 5]), 0)), "row 4 .* no choice"),
        (lambda d: d.drop(index=4), "row 4 .* lacks an alternative"),
        (lambda d: d.assign(y=d["y"] / 2), "not whole"),
        (lambda d: d.assign(y=-d["y"]), "Row"),
        (lambda d: d.drop(columns="set"), "no column 'set'"),
        (
            lambda d: d.assign(y=1 * (d["price"] == d.groupby("set")["price"].transform("max"))),
            "separated",
        ),
    ],
)
def test_bad_answers_are_refused(spoil, message):
    problem, data, _ = answers(people=5)
    with pytest.raises(InputError, match=message):
        problem.fit(spoil(data))


def trial(kind, rng):
    """A crossover in which some responses are lost, and its model matrix."""
    problem = od.Problem(od.Model.glm(CARRY_OVER), {"arm": ["A", "B"]}, structure=kind)
    sequences = [tuple("ABBA"), tuple("BAAB"), tuple("AABB"), tuple("BBAB")]
    sheet = problem.evaluate(od.Design({"arm": sequences}, counts=[4] * 4)).design.runs()
    each = sheet.groupby("subject")["arm"].agg(tuple)
    rows = np.vstack([crossover_rows(arms, "AB") for arms in each])
    errors = rng.multivariate_normal(np.zeros(4), covariance(kind, np.ones(4)), 16).ravel()
    y = np.where(rng.random(64) < 0.1, np.nan, rows.sum(1) + errors)
    return problem, sheet.assign(y=y), rows


@pytest.mark.parametrize("decay", [1, 0.8])
@pytest.mark.filterwarnings("ignore:There is no response")
def test_sequences_are_fitted_by_reml(decay, tmp_path):
    kind = od.Sequences("period", [0, 1, 3, 4], varying="arm", variance_ratio=3, decay=decay)
    problem, data, rows = trial(kind, np.random.default_rng(3))
    seen = data["y"].notna().to_numpy()
    y, rows = data["y"][seen].to_numpy(), rows[seen]
    lasting = np.kron(np.eye(16), covariance(kind, np.full(4, np.inf)) / 3)[np.ix_(seen, seen)]

    def solved(logs):
        inverse = np.linalg.inv(np.exp(logs[0]) * lasting + np.exp(logs[1]) * np.eye(len(y)))
        information = rows.T @ inverse @ rows
        theta = np.linalg.solve(information, rows.T @ inverse @ y)
        sizes = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        return sizes + (y - rows @ theta) @ inverse @ (y - rows @ theta), theta, information

    logs = minimize(lambda logs: solved(logs)[0], [1, 0.5], method="Nelder-Mead", tol=1e-9).x
    _, theta, information = solved(logs)
    data.sample(frac=1, random_state=0).to_csv(tmp_path / "trial.csv", index=False)
    for fit in (
        problem.fit(data),
        od.fit(od.Model.glm(CARRY_OVER), tmp_path / "trial.csv", structure=kind),
    ):
        assert list(fit.theta.values()) == pytest.approx(theta, abs=1e-5)
        assert fit.covariance.to_numpy() == pytest.approx(np.linalg.inv(information), abs=1e-5)
        assert list(fit.variances.values()) == pytest.approx(np.exp(logs), rel=1e-4)
    assert problem.after(data).existing.counts.sum() == 16
    fit.report(tmp_path / "fit.html")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.drop(index=1), r"Row 2 .* needs previous\(arm\)"),
        (lambda d: d.assign(period=d["period"] + 1), "none of 1, 2, 3"),
        (lambda d: d.drop(columns="subject"), "no column 'subject'"),
        (
            lambda d: pd.concat([d, d[:1].assign(arm={"A": "B", "B": "A"}[d["arm"][0]])]),
            "differs in 'arm'",
        ),
    ],
)
def test_bad_sequences_are_refused(spoil, message):
    problem = crossover("AB", 3)
    sheet = problem.solve(n=6).design.runs()
    with pytest.raises(InputError, match=message):
        problem.fit(spoil(sheet.assign(y=np.sin(sheet.index))))


def test_a_parallel_trial_is_fitted_as_the_t_test_of_its_clusters():
    problem, rng = parallel(), np.random.default_rng(0)
    people = problem.solve(n=8).design.runs().loc[np.arange(8).repeat(20)]
    people["y"] = rng.normal(size=8).repeat(20) + rng.normal(size=160)
    means = people.groupby(["treated", "cluster"])["y"].mean()
    error = np.sqrt(means.groupby("treated").var().mean() / 2)
    found = problem.fit(people).estimates().loc["treated"]
    assert found[["value", "se", "df"]].tolist() == pytest.approx(
        [means[1].mean() - means[0].mean(), error, 6], rel=1e-3
    )


def test_a_simulation_shows_the_bias_of_ignoring_carry_over():
    guess = {"Intercept": 0, "C(period)[T.2]": 0, "arm[T.B]": 1}
    plain = crossover("AB", 2, "C(period) + arm", theta=guess)
    true = crossover("AB", 2, theta=guess | {"previous(arm)[T.B]": 0.6})
    found = od.simulate(plain, plain.solve(n=10), truth=true, sigma=0.01, replicates=3)
    assert found.estimates["arm[T.B]"].mean() == pytest.approx(1 - 0.6 / 2, abs=0.02)


def wedge_with(family, level, **kind):
    theta = {"Intercept": level, "C(period)[T.2]": 0.1, "C(period)[T.3]": 0.2, "treated": 0.3}
    return wedge(3, family=family, theta=theta, **kind)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "n"),
    [
        (lambda: wedge_with("gaussian", 0, decay=0.6, dropout=0.2, variance_ratio=2), 60),
        (lambda: wedge_with("binomial", -1, size=5000, variance_ratio=0.1, period_ratio=0.03), 10),
        (lambda: survey(3, theta=WITH_OPT_OUT, opt_out=True), 400),
    ],
)
def test_simulated_errors_and_power_are_as_predicted(make, n):
    problem = make()
    result = problem.evaluate(problem.solve().design.round(n))
    target = problem.model.parameters[-1]
    found = od.simulate(problem, result, replicates=300).table.loc[target]
    # Each is within three standard errors of 300 replicates.
    assert found["empirical_se"] == pytest.approx(result.estimates()["se"][target], rel=0.125)
    assert found["coverage"] == pytest.approx(0.95, abs=0.04)
    assert found["power"] == pytest.approx(result.power(target), abs=0.09)
