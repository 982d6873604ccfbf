"""Tables and declarations that could be taken for something else than their writer meant."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import optdesign as od
from optdesign.errors import InputError, NotEstimable
from optdesign.files.problem_files import read_design_for
from tests.groups.oracles import crossover_rows, d_loss, of_a_sequence, wedge_rows
from tests.groups.test_choice_sets import GUESS, SHELF, TASTE, survey

SUBJECTS = od.Sequences("period", [1, 2, 3], varying="arm")
CROSSOVER = od.Model.glm("C(period) + arm + previous(arm)"), {"arm": ["A", "B"]}
TWO_ORDERS = od.Design({"arm": [tuple("ABB"), tuple("BAA")]}, counts=[4, 4])
PAIRS = od.Design(
    {"brand": [("a", "b"), ("b", "c"), ("a", "c")], "price": [(1, 2), (3, 1), (2, 2)]}
)


def test_the_rows_of_a_run_sheet_never_pass_silently_for_whole_groups():
    problem = od.Problem(*CROSSOVER, structure=SUBJECTS)
    sheet = problem.evaluate(TWO_ORDERS).design.runs()
    with pytest.raises(InputError, match="row for each period"):
        od.Problem(*CROSSOVER, structure=SUBJECTS, existing=od.Design(sheet))
    with pytest.warns(UserWarning, match="subject that never changes"):
        problem.loss(od.Design(sheet[["arm"]]))
    with pytest.raises(InputError, match="one profile, not a choice set"):
        survey().evaluate(od.Design({"brand": ["a", "b"], "price": [1, 2]}))


@pytest.mark.parametrize("price", [[1, 2, 3], (1, 3)])
def test_what_the_alternatives_have_in_common_cannot_be_estimated(price):
    region = od.Region({"brand": SHELF["brand"], "price": price}, ["price_1 == price_2"])
    with pytest.raises(NotEstimable):
        od.Problem(TASTE, region, GUESS, structure=od.ChoiceSets(2)).solve(n=6)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("log(previous(dose))", np.log),
        ("I((previous(dose) - 15)^2)", lambda dose: (dose - 15) ** 2),
        ("I(previous(dose) < 15)", lambda dose: dose < 15),
    ],
)
@pytest.mark.parametrize("doses", [[10, 20, 30], (10, 30)])
def test_a_column_that_looks_back_is_0_in_the_first_period(term, column, doses, tmp_path):
    kind = od.Sequences("period", [1, 2, 3], varying="dose")
    problem = od.Problem(od.Model.glm(f"dose + {term}"), {"dose": doses}, structure=kind)
    orders = np.array([(10, 30, 20), (30, 10, 10), (20, 20, 30)])
    rows = [np.c_[np.ones(3), each, np.r_[0, column(each[:-1])]] for each in orders]
    result = problem.evaluate(od.Design({"dose": list(map(tuple, orders))}, counts=[3, 3, 3]))
    expected = d_loss(np.mean([of_a_sequence(each, kind) for each in rows], 0))
    result.save(tmp_path / "result.json")
    assert od.load(tmp_path / "result.json").problem.loss(result) == pytest.approx(expected)
    sheet = result.design.runs()
    earlier = sheet.groupby("subject")["dose"].shift(fill_value=1)
    truth = 1 + 0.1 * sheet["dose"] + 2 * column(earlier) * (sheet["period"] > 1)
    sheet["y"] = truth + np.random.default_rng(0).normal(0, 1e-3, len(sheet))
    assert problem.fit(sheet).predict(sheet)["mean"].tolist() == pytest.approx(truth, abs=5e-3)


def test_a_fit_predicts_at_its_own_sheet():
    problem = od.Problem(*CROSSOVER, structure=SUBJECTS)
    sheet = problem.evaluate(TWO_ORDERS).design.runs()
    sheet["y"] = np.random.default_rng(0).normal(size=len(sheet))
    fit = problem.fit(sheet)
    rows = np.vstack([crossover_rows(arms, "AB") for _, arms in sheet.groupby("subject")["arm"]])
    found = fit.predict(sheet.sample(frac=1, random_state=0))["mean"].sort_index()
    assert found.tolist() == pytest.approx(rows @ list(fit.theta.values()))


@pytest.mark.parametrize(("family", "held"), [("gaussian", "mean"), ("poisson", "total")])
def test_one_row_for_a_cluster_and_period_stands_for_all_its_people(family, held):
    kind, rng = od.Sequences("period", [1, 2], rising="treated", size=50), np.random.default_rng(0)
    steps = rng.permutation([[0, 0], [0, 1], [1, 1]] * 20)
    mean = np.exp(np.vstack(list(map(wedge_rows, steps))) @ [1, 0.1, 0.3])
    draws = rng.poisson(mean, (50, 120)) if held == "total" else rng.normal(mean, 2, (50, 120))
    sheet = pd.DataFrame(
        {"cluster": np.arange(120) // 2, "period": [1, 2] * 60, "treated": steps.ravel()}
    ).assign(y=draws.sum(0) if held == "total" else draws.mean(0))
    with pytest.warns(UserWarning, match=f"the {held} of its 50"):
        fit = od.fit(od.Model.glm("C(period) + treated", family), sheet, structure=kind)
    if held == "mean":  # with 58 degrees of freedom, the estimate of σ has a 9% error
        assert fit.sigma == pytest.approx(2, rel=0.25)
    else:
        assert fit.theta["Intercept"] == pytest.approx(1, abs=0.05)


def test_answers_that_are_codes_or_prices_that_are_text_are_not_fitted_silently():
    sheet = survey().evaluate(PAIRS.round(3)).design.runs().assign(y=[1, 2, 2, 1, 1, 2])
    with pytest.warns(UserWarning, match="If they are codes"):
        survey().fit(sheet)
    sheet["price"] = sheet["price"].map("${:g}".format)
    with pytest.raises(InputError, match=r"'price' is a number in the region, but .* '\$"):
        survey().fit(sheet.assign(y=10 * sheet["y"]))


def test_levels_rise_in_the_order_of_a_table_of_candidates():
    kind = od.Sequences("period", [1, 2, 3], rising="care")
    region = pd.DataFrame({"care": ["usual", "new"]})
    design = od.Problem(od.Model.glm("C(period) + care"), region, structure=kind).solve().design
    steps = {pair for row in design.points["care"] for pair in pairwise(row)}
    assert steps == {("usual", "usual"), ("usual", "new"), ("new", "new")}


def test_a_factor_that_should_vary_or_should_name_its_period_is_pointed_out():
    with pytest.warns(UserWarning, match="varying='arm'"):
        od.Problem(*CROSSOVER, structure=od.Sequences("period", [1, 2, 3]))
    with pytest.raises(InputError, match="from arm_1 to arm_3"):
        od.Problem(*CROSSOVER, structure=SUBJECTS, allocation=od.Share("arm == 'A'", at_least=0.5))


def test_the_headings_of_places_may_be_in_capitals(tmp_path):
    problem, file = survey(), tmp_path / "sets.csv"
    PAIRS.write(file)
    head, _, rest = file.read_text("utf-8-sig").partition("\n")
    file.write_text(f"{head.upper()}\n{rest}")
    found = read_design_for(file, problem.model, problem.region, {}, problem.structure)
    assert problem.loss(found) == pytest.approx(problem.loss(PAIRS))


def test_the_means_of_clusters_without_random_effects_give_ordinary_least_squares():
    kind = od.Sequences("period", [1, 2], rising="treated", size=25, variance_ratio=0)
    treated, y = np.array([0, 0, 0, 1, 1, 1] * 2), np.random.default_rng(0).normal(size=12)
    sheet = {"cluster": np.arange(12) // 2, "period": [1, 2] * 6, "treated": treated, "y": y}
    with pytest.warns(UserWarning, match="the mean of its 25"):
        fit = od.fit(od.Model.glm("y ~ treated"), sheet, structure=kind)
    variance = (y[treated == 0].var(ddof=1) + y[treated == 1].var(ddof=1)) / 2
    assert fit.sigma == pytest.approx(np.sqrt(25 * variance))
    row = fit.estimates().loc["treated"]
    assert (row["se"], row["df"]) == pytest.approx((np.sqrt(variance / 3), 10))


def test_a_fit_speaks_of_subjects_and_looks_back_alike_for_its_predictions():
    problem = od.Problem(*CROSSOVER, structure=SUBJECTS)
    sheet = problem.evaluate(TWO_ORDERS).design.runs()
    fit = problem.fit(sheet.assign(y=np.random.default_rng(0).normal(sheet["subject"])))
    assert all(words in fit.summary() for words in ("24 observations", "8 subjects"))
    assert "block" not in fit.summary()
    assert fit.predict(sheet.to_dict("list")).equals(fit.predict(sheet))
    with pytest.raises(InputError, match=r"Row 1 of the points needs previous\(arm\)"):
        fit.predict(sheet[1:])
    with pytest.raises(InputError, match="differs in 'arm'"):
        fit.predict(pd.concat([sheet, sheet.assign(arm="A")]))


def test_the_categories_of_a_simulated_cluster_are_drawn_one_by_one():
    model = od.Model(["y ~ a - b*x", "c - b*x"], factors=["x"], family="cumulative")
    kind = od.Sequences("period", [1, 2], size=20, variance_ratio=0)
    problem = od.Problem(model, {"x": (0, 1)}, {"a": 0, "b": 1, "c": 1}, structure=kind)
    table = od.simulate(problem, od.Design({"x": [0, 1]}, counts=[5, 5]), replicates=9).table
    assert (table["bias"].abs() < table["predicted_se"]).all()  # three standard errors of a mean
