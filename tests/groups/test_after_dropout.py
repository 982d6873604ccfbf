"""The next stage of a crossover counts each earlier subject with the periods that it completed."""

import numpy as np
import pandas as pd
import pytest

import optdesign as od

RATIO = 4
NEXT = od.Design({"arm": [("a", "b", "b")]})
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # which names the empty rows


def crossover(dropout, **options):
    subjects = od.Sequences(
        "period", [1, 2, 3], varying=["arm"], variance_ratio=RATIO, dropout=dropout
    )
    model = od.Model.glm("y ~ period + arm")
    return od.Problem(model, {"arm": ["a", "b"]}, structure=subjects, **options)


def results(completed):
    rng, orders = np.random.default_rng(0), ["aba", "bab", "abb"]
    rows = [
        (subject, period, arm, rng.normal() if period <= last else np.nan)
        for subject, last in enumerate(completed)
        for period, arm in enumerate(orders[subject % 3], 1)
    ]
    return pd.DataFrame(rows, columns=["subject", "period", "arm", "y"])


def information(arms):
    """By generalised least squares, of the first so many periods."""
    x = np.array([[1, arm == "b", period] for period, arm in enumerate(arms, 1)], float)
    return x.T @ np.linalg.solve(np.eye(len(x)) + RATIO, x)


def expected(arms, dropout):
    chances = -np.diff((1 - dropout) ** np.arange(3), append=0)
    return sum(chance * information(arms[:last]) for last, chance in enumerate(chances, 1))


def errors(problem):
    return problem.evaluate(NEXT).estimates()["se"][["Intercept", "arm[T.b]", "period"]]


@pytest.mark.parametrize("dropout", [0, 0.2])
@pytest.mark.parametrize("completed", [[3] * 6, [3, 3, 3, 1, 2, 1, 1, 3]])
def test_the_information_in_hand_is_that_of_the_observed_periods(dropout, completed, tmp_path):
    sheet = results(completed)
    made = sum(information(list(own["arm"])) for _, own in sheet.dropna().groupby("subject"))
    wanted = np.sqrt(np.linalg.inv(made + expected("abb", dropout)).diagonal())
    following = crossover(dropout).after(sheet)
    np.testing.assert_allclose(errors(following), wanted, rtol=1e-9)
    following.solve(2).save(tmp_path / "next.json")
    np.testing.assert_allclose(errors(od.load(tmp_path / "next.json").problem), wanted, rtol=1e-9)


def test_earlier_subjects_without_results_keep_the_planned_dropout():
    sheet = results([3, 3, 3, 1, 2, 3])
    first = od.Design({"arm": [("b", "b", "a")]}, counts=[2])
    made = sum(information(list(own["arm"])) for _, own in sheet.dropna().groupby("subject"))
    total = made + 2 * expected("bba", 0.2) + expected("abb", 0.2)
    found = errors(crossover(0.2, existing=first).after(sheet))
    np.testing.assert_allclose(found, np.sqrt(np.linalg.inv(total).diagonal()), rtol=1e-9)


def test_a_simulation_loses_the_same_periods():
    following = crossover(0).after(results([3, 3, 3, 3, 1, 1, 1, 1, 2, 2]))
    theta = {"Intercept": 0, "arm[T.b]": 1, "period": 0}
    row = od.simulate(following, NEXT, theta=theta, replicates=200).table.loc["period"]
    assert row["empirical_se"] == pytest.approx(errors(following)["period"], rel=0.15)


def test_a_mark_for_each_period_is_needed():
    made = od.Design({"arm": [("a", "b", "a")], "(observed)": [(1, 0)]})
    with pytest.raises(od.OptDesignError, match="each of the 3 periods"):
        crossover(0, existing=made)
