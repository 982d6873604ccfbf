"""What `Problem.after` learns, against SciPy and closed forms, and the simulation of that loop."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import curve_fit

import optdesign as od
from optdesign.cli import main

ENZYME, REGION = od.Model("rate ~ vmax * s / (km + s)", factors=["s"]), {"s": (0, 200)}
GUESS = {"vmax": 50, "km": 20}


def rates(s, vmax=75, km=125):
    return vmax * s / (km + s)


def assay(s, seed=0):
    s = np.array(s, float)
    return pd.DataFrame(
        {"s": s, "rate": rates(s) + np.random.default_rng(seed).normal(size=len(s))}
    )


FIRST, SECOND = assay([17, 17, 17, 200, 200, 200]), assay([50, 50, 200], 1)
BOTH = pd.concat([FIRST, SECOND])


def least_squares(data):
    return curve_fit(rates, data["s"], data["rate"], [70, 100])


def test_a_guess_becomes_the_estimates():
    following = od.Problem(ENZYME, REGION, GUESS, criterion="A").after(FIRST)
    values = dict(zip(GUESS, least_squares(FIRST)[0], strict=True))
    by_hand = od.Problem(ENZYME, REGION, values, criterion="A", existing=od.Design(FIRST[["s"]]))
    assert following.theta == pytest.approx(values, rel=1e-5)
    assert following.solve(n=4).loss == pytest.approx(by_hand.solve(n=4).loss, rel=1e-4)


@pytest.mark.parametrize("theta", [GUESS, od.Bayes({"vmax": (40, 120), "km": (10, 300)})])
def test_the_new_results_alone_or_all_of_them_give_one_problem(theta):
    first = od.Problem(ENZYME, REGION, theta)
    second = first.after(FIRST)
    ways = [
        first.after(BOTH),
        first.after([FIRST, SECOND]),
        second.after(SECOND),
        second.after(BOTH),
    ]
    ways += [second.after(BOTH[::-1]), pickle.loads(pickle.dumps(second)).after(SECOND)]
    design = od.Design({"s": [60, 200]})
    assert [each.existing.counts.sum() for each in ways] == [9] * len(ways)
    assert [each.loss(design) for each in ways] == pytest.approx(
        [ways[0].loss(design)] * len(ways), 1e-6
    )
    assert list(second.fit(SECOND).theta.values()) == pytest.approx(
        least_squares(BOTH)[0], rel=1e-5
    )


def test_a_sheet_is_known_by_most_of_its_rows():
    third = assay([5, 90], 2)
    problem = od.Problem(ENZYME, REGION, GUESS).after(FIRST).after(SECOND)
    whole = od.fit(ENZYME, [FIRST, SECOND, third], GUESS).theta
    for sheets in (third, [FIRST, third], [SECOND, third], pd.concat([third, BOTH])):
        assert problem.fit(sheets).theta == pytest.approx(whole, rel=1e-6)
    mended = [FIRST.assign(rate=np.r_[9, FIRST["rate"][1:]]).drop(3), SECOND]
    assert problem.fit(mended).theta == pytest.approx(od.fit(ENZYME, mended, GUESS).theta, rel=1e-6)
    assert problem.fit(FIRST, new=False).design.counts.sum() == 6
    assert problem.fit(FIRST, new=True).design.counts.sum() == 15


def test_counts_recur_by_chance_and_so_their_reading_is_told():
    problem = od.Problem(od.Model.glm("x", "poisson"), {"x": (0, 1)}, {"Intercept": 0, "x": 1})
    first = pd.DataFrame({"x": [0, 0, 1], "y": [1, 2, 5]})
    second, whole = problem.after(first), pd.concat([first, first[:1]])
    for data, taken, runs in ((whole, "all the", 4), (whole[::-1], "new", 7), (first, "new", 6)):
        with pytest.warns(UserWarning, match=f"taken as {taken}.*new=True"):
            assert second.after(data).existing.counts.sum() == runs


def test_other_responses_and_the_bounds_are_remembered_too():
    problem = od.Problem(ENZYME, REGION, GUESS)
    second = problem.after(FIRST.assign(twice=2 * FIRST["rate"]), bounds={"km": (0, 60)})
    fit = second.fit(SECOND.assign(twice=2 * SECOND["rate"]), response="twice")
    assert (fit.design.counts.sum(), fit.theta["km"]) == (9, 60)
    with pytest.raises(od.OptDesignError, match=r"cannot be read for other.* new=False"):
        second.fit(SECOND.assign(other=1), response="other")


def test_as_many_runs_as_parameters_mend_a_guess():
    exact = {"s": [20, 200], "rate": rates(np.array([20, 200]))}
    following = od.Problem(ENZYME, REGION, GUESS).after(exact)
    assert following.theta == pytest.approx({"vmax": 75, "km": 125})


def test_existing_runs_without_results_stay():
    problem = od.Problem(ENZYME, REGION, GUESS, existing=od.Design(FIRST[["s"]]))
    assert [problem.after(data).existing.counts.sum() for data in (SECOND, BOTH)] == [9, 9]


def test_a_box_becomes_its_overlap_with_the_confidence_box():
    (vmax, km), covariance = least_squares(FIRST)
    reach = stats.t.ppf(0.975, 4) * covariance[1, 1] ** 0.5
    found = (
        od.Problem(ENZYME, REGION, od.Hurwicz({"vmax": 50, "km": (10, km)}, 0.3)).after(FIRST).theta
    )
    assert found.optimism == 0.3
    assert [found.box["vmax"], *found.box["km"]] == pytest.approx([vmax, km - reach, km], rel=1e-4)
    with pytest.warns(UserWarning, match="put km outside its range"):
        found = od.Problem(ENZYME, REGION, od.Regret({"vmax": 50, "km": (1, 5)})).after(FIRST).theta
    assert found.box["km"] == pytest.approx((km - reach, km + reach), rel=1e-4)
    scenarios = od.Minimax(pd.DataFrame({"vmax": 75, "km": [10, km, 900]}))
    assert od.Problem(ENZYME, REGION, scenarios).after(FIRST).theta.box["km"].tolist() == [km]


def test_draws_are_weighted_by_their_likelihood():
    draws = pd.DataFrame({"Intercept": [0, 0.5, -1], "x": [1, 0.5, 2]})
    problem = od.Problem(od.Model.glm("x", "binomial"), {"x": (-2, 2)}, od.Bayes(draws, [1, 2, 3]))
    x, y = np.array([-1, 0, 2]), np.array([2, 5, 8])
    chances = 1 / (1 + np.exp(-draws.to_numpy() @ [x**0, x]))
    expected = [1, 2, 3] * stats.binom.pmf(y, 10, chances).prod(1)
    assert problem.after({"x": x, "y": y}, trials=10).theta.weights == pytest.approx(
        expected / expected.sum()
    )


@pytest.mark.parametrize("vmax", [(40, 120), 50])
def test_distributions_become_draws_from_the_posterior(vmax):
    # A single value is a guess, which the data may overrule.
    v, k = np.meshgrid(np.linspace(40, 120, 400), np.linspace(10, 300, 400))
    squares = (
        (BOTH["rate"].to_numpy() - rates(BOTH["s"].to_numpy(), v[..., None], k[..., None])) ** 2
    ).sum(-1)
    density = stats.lognorm.pdf(k, 1, scale=30) * squares ** (-len(BOTH) / 2)
    mean = np.average(k, weights=density)
    spread = np.average((k - mean) ** 2, weights=density) ** 0.5
    prior = od.Bayes({"vmax": vmax, "km": stats.lognorm(1, scale=30)})
    draws = od.Problem(ENZYME, REGION, prior).after(BOTH).theta.prior["km"]
    assert draws.mean() == pytest.approx(mean, abs=0.2 * spread)  # four errors of 500 draws
    assert draws.std() == pytest.approx(spread, rel=0.2)


def test_the_weights_of_models_become_those_of_akaike():
    def aic(degree):
        squares = np.polyfit(BOTH["s"], BOTH["rate"], degree, full=True)[1][0]
        return 9 * np.log(squares) + 2 * degree

    line, curve = (od.Problem(od.Model.glm(f), REGION) for f in ("rate ~ s", "rate ~ s + I(s^2)"))
    both = od.Problem.average({"line": (0.9, line), "curve": (0.1, curve)})
    table = both.after(BOTH).solve(n=3).efficiencies()
    odds = 9 * np.exp((aic(2) - aic(1)) / 2)
    assert table["weight"].tolist() == pytest.approx([odds / (1 + odds), 1 / (1 + odds)])
    assert list(both.fit(BOTH)) == ["line", "curve"]


def test_a_screen_that_cannot_be_fitted_is_still_augmented_in_new_blocks():
    screen = {"a": [-1, -1, 1, 1], "b": [-1, 1, -1, 1], "y": [1, 2, 4, 3.5]}
    days = od.Blocks([4, 4], variance_ratio=1)
    problem = od.Problem(
        od.Model.glm("quad(a, b)"), {name: [-1, 0, 1] for name in "ab"}, structure=days
    )
    runs = (following := problem.after(screen)).solve().design.runs()
    assert sorted(set(runs["block"])) == [2, 3]
    fit = following.fit(runs.assign(y=np.sin(runs["run"])))
    assert fit.design.to_frame().groupby("block")["count"].sum().to_dict() == {1: 4, 2: 4, 3: 4}


def test_without_an_estimate_the_values_stay():
    problem = od.Problem(od.Model.glm("x", "binomial"), {"x": (-2, 2)}, {"Intercept": 0, "x": 1})
    with pytest.warns(UserWarning, match="stay as they were. The data are separated"):
        following = problem.after({"x": [-1, -1, 1, 1], "y": [0, 0, 1, 1]})
    assert (following.theta, following.existing.counts.sum()) == (problem.theta, 4)


def test_a_target_dose_is_averaged_over_the_curves_that_reach_it(tmp_path):
    def posed(prior):
        target = od.criteria.TD(0.3)
        return od.Problem(
            od.models.emax(), {"dose": [0, 10, 30, 100]}, od.Bayes(prior), criterion=target
        )

    draws = pd.DataFrame({"e0": 0, "emax": [0.01, 0.5, 0.7, 1, 0.3], "ed50": [10, 10, 20, 30, 5]})
    result = posed(draws).solve()
    assert result.loss == pytest.approx(posed(draws[1:4]).solve().loss)
    assert "40% of the prior never reaches TD(0.3)" in " ".join(result.summary().split())
    result.save(tmp_path / "saved.json")
    assert len(od.load(tmp_path / "saved.json").problem.theta.prior) == 5
    # The curve reaches 0.3 where emax × 100 / 110 does, which is above 0.33.
    whole, part = (posed({"e0": 0, "emax": (low, 1), "ed50": 10}) for low in (0, 0.33))
    assert whole.loss(result) == pytest.approx(part.loss(result), rel=0.03)
    assert posed({"e0": 0, "emax": stats.norm(1, 0.1), "ed50": 10}).solve().converged
    with pytest.raises(od.OptDesignError, match="never reaches"):
        posed(draws[:1]).solve()


DECAY = od.Model("exp(-b * t)", factors=["t"])


def test_stages_move_the_runs_to_where_the_truth_wants_them():
    problem = od.Problem(DECAY, {"t": [0.5, 1, 2, 5, 10]}, {"b": 1})
    options = {"stages": [4, 3, 3], "sigma": 0.01, "replicates": 40}
    found = od.simulate(problem, theta={"b": 0.2}, **options)
    assert found.allocation.to_dict() == {1: 4, 5: 6}  # the best time is 1 / b
    error = 0.01 / np.sqrt(4 * np.exp(-0.4) + 6 * 25 * np.exp(-2))
    assert found.table.loc["b", ["predicted_se", "empirical_se"]].tolist() == pytest.approx(
        [error] * 2, rel=0.3
    )
    again = od.simulate(problem, truth=od.Problem(DECAY, {"t": (0, 1)}, {"b": 0.2}), **options)
    assert again.estimates.equals(found.estimates)
    assert again.table.equals(found.table)


def test_a_stage_without_a_fit_keeps_its_values_and_is_counted(capsys):
    problem = od.Problem(od.Model.glm("x", "binomial"), {"x": (-3, 3)}, {"Intercept": 0, "x": 1})
    found = od.simulate(problem, stages=[2, 200], replicates=4, progress=True)
    # Two outcomes are always separated, so the optimum for the guess is taken again.
    assert (found.failed_stages, found.failed) == (4, 0)
    assert np.abs(found.allocation.index.to_numpy()) == pytest.approx(1.5434, abs=1e-3)
    assert "0 of 4 simulated" in capsys.readouterr().err


def test_under_another_model_only_a_target_dose_has_a_true_value():
    doses, target = [0, 25, 50, 100], od.criteria.TD(0.4)
    truth = od.models.candidate("emax", doses, max_effect=0.8, ed50=25)
    line = od.models.candidate("linear", doses, criterion=target)
    ends = od.Design({"dose": [0, 100]}, counts=[5, 5])
    table = od.simulate(line, ends, truth=truth, sigma=1e-4, replicates=10).table
    assert table["bias"]["TD(0.4)"] == pytest.approx(50 - 50 / 3, abs=0.01)
    assert table.loc["slope", ["bias", "coverage"]].isna().all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "Give an exact design"),
        ({"stages": [4, 0]}, "Each of the stages"),
        ({"stages": 4}, "stages lists"),
        ({"design": od.Design({"t": [1, 2]}), "stages": [4]}, r"Write stages=\[2, 4\]"),
        ({"stages": [4], "truth": {"b": 2}}, "theta= is enough"),
    ],
)
def test_bad_stages_are_refused(options, cause):
    with pytest.raises(od.OptDesignError, match=cause):
        od.simulate(od.Problem(DECAY, {"t": (0, 10)}, {"b": 1}), **options)


@pytest.mark.slow
def test_workers_change_nothing_and_adaptive_intervals_cover():
    problem = od.Problem(od.models.michaelis_menten(), REGION, GUESS)
    options = {"stages": [6, 6], "theta": {"vmax": 75, "km": 125}, "replicates": 300}
    alone, together = (od.simulate(problem, n_jobs=jobs, **options) for jobs in (1, 2))
    assert alone.estimates.equals(together.estimates)
    assert alone.table["coverage"].tolist() == pytest.approx([0.95] * 2, abs=0.04)  # three errors


OVEN = """
model = { formula = "y ~ oven + time + I(time^2)" }
region = { oven = { levels = [-1, 1] }, time = { interval = [-1, 1] } }
structure = { blocks = [3, 3, 3, 3, 3, 3], variance_ratio = 1, hard_to_change = ["oven"] }
"""


def test_the_loop_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text(OVEN)
    assert main(["solve", "p.toml", "--runs", "runs.csv"]) == 0
    sheet = pd.read_csv("runs.csv")
    loads = np.sin(sheet["block"])
    y = 3 * sheet["oven"] - (sheet["time"] - 0.25) ** 2 + loads + 1e-3 * np.cos(sheet["run"])
    sheet.assign(y=y, cost=sheet["time"] + 1e-3 * np.cos(sheet["run"])).to_csv(
        "runs.csv", index=False
    )
    capsys.readouterr()
    assert main(["fit", "p.toml", "runs.csv", "--maximize", "--report", "fit.html"]) == 0
    lines = capsys.readouterr().out.splitlines()
    means = pd.DataFrame({"oven": sheet["oven"], "load": loads}).drop_duplicates()
    error = (means.groupby("oven")["load"].var().mean() / 6) ** 0.5
    assert float(next(v for v in lines if v.startswith("oven ")).split()[2]) == pytest.approx(
        error, 0.01
    )
    best = next(line for line in lines if line.startswith("Best settings: oven = 1, time = "))
    assert float(best.split()[-1]) == pytest.approx(0.25, abs=0.01)
    assert (
        main(["next", "p.toml", "runs.csv", "--n", "6", "--runs", "more.csv", "--minimize", "cost"])
        == 0
    )
    assert "time = -1" in capsys.readouterr().out
    assert sorted(pd.read_csv("more.csv")["block"]) == [7] * 3 + [8] * 3
    assert main(["next", "p.toml", "runs.csv", "--runs", "runs.csv"]) == 2
    assert "is an input" in capsys.readouterr().err
    assert main(["simulate", "p.toml", "--stages", "18,6", "--replicates", "2"]) == 0
    assert "18 + 6 runs" in capsys.readouterr().out
