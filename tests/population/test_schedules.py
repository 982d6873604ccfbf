"""Searches over schedules: their optima, their rules, and their files."""

import itertools
import re

import joblib
import numpy as np
import pandas as pd
import pytest

import optdesign as od
from optdesign.errors import InputError
from optdesign.files.problem_files import read_problem_file
from optdesign.solve.compiled import compiled_of

TIMES = [0.5, 1, 2, 4, 6, 8, 12, 24, 36, 48, 72, 96, 120]
FEW = [0.5, 4, 12, 120]


def log_det(result, n=32):
    return 7 * np.log(n) - result.loss


@pytest.mark.parametrize(("spacing", "expected"), [(None, 48.5344), (0.1, 48.5156)])
def test_sparse_sampling_is_certified_over_all_schedules(warfarin, spacing, expected):
    result = warfarin.problem(od.Samples(3, TIMES, spacing=spacing)).solve()
    assert log_det(result) == pytest.approx(expected, abs=1e-4)
    assert result.certificate.proved
    groups = zip(result.design.points["t"], result.design.weights, strict=True)
    inverse = np.linalg.inv(sum(w * warfarin.information(t) for t, w in groups))
    choose = itertools.combinations if spacing else itertools.combinations_with_replacement
    peak = max(np.sum(inverse * warfarin.information(t)) for t in choose(TIMES, 3))
    assert 0.9999 < result.certificate.efficiency_bound <= 7 / peak + 1e-9


@pytest.mark.slow
def test_whole_subjects_in_few_groups(warfarin):
    result = warfarin.problem(od.Samples(3, TIMES)).solve(n=32, support=4)
    assert log_det(result) == pytest.approx(48.5335, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_eight_samples_on_an_interval(warfarin, seed):
    model = warfarin.individual.population(warfarin.omega, {"proportional": 0.01, "additive": 0.25})
    result = warfarin.problem(od.Samples(8, (0, 120)), model=model).solve(32, support=1, seed=seed)
    assert 8 * np.log(32) - result.loss == pytest.approx(56.7172, abs=1e-4)


RULES = {
    "spacing": (od.Samples(3, (0.5, 120), spacing=10), lambda t: min(np.diff(t)) >= 10 - 1e-9),
    "fixed": (od.Samples(3, (0.5, 120), fixed=[3]), lambda t: len(t) == 3 and 3 in t),
    "fixed and spacing": (
        od.Samples(3, (0.5, 120), fixed=[5], spacing=2),
        lambda t: 5 in t and min(np.diff(t)) >= 2 - 1e-9,
    ),
    "windows": (
        od.Samples(windows=[(20, 30), (1, 2), (1.5, 4)], spacing=1),
        lambda t: 1 <= t[0] <= 2 and t[0] + 1 - 1e-9 <= t[1] <= 4 and 20 <= t[2] <= 30,
    ),
    "many levels": (
        od.Samples(4, range(1, 121), spacing=3),
        lambda t: min(np.diff(t)) >= 3 and set(t) <= set(range(1, 121)),
    ),
}


@pytest.mark.parametrize(("samples", "keeps"), RULES.values(), ids=RULES)
def test_every_schedule_keeps_its_rules(warfarin, samples, keeps):
    problem = warfarin.problem(samples)
    result = problem.solve()
    assert all(map(keeps, result.design.points["t"]))
    assert result.loss == pytest.approx(warfarin.loss(result.design), abs=1e-7)
    assert result.certificate.efficiency_bound > 0.9999


def test_shared_times_are_the_best_single_schedule(warfarin):
    rule = od.Share("dose == 20", at_least=0.4)
    problem = warfarin.problem(
        od.Samples(3, TIMES, shared=True), od.Levels([20, 70]), allocation=rule
    )
    result = problem.solve(n=10)
    assert len(set(result.design.points["t"])) == 1
    assert result.design.counts[result.design.points["dose"] == 20].sum() >= 4
    assert log_det(result) == pytest.approx(47.4074, abs=1e-4)


@pytest.mark.slow
def test_a_budget_prices_subjects_and_samples(warfarin):
    problem = warfarin.problem(
        od.Samples((2, 4), FEW), allocation=od.Budget("5 + 10*samples", 1000)
    )
    best, whole = problem.solve(), problem.solve("auto").design
    assert (
        sum((5 + 10 * len(t)) * n for t, n in zip(whole.points["t"], whole.counts, strict=True))
        <= 1000
    )
    groups = zip(best.design.points["t"], best.n * best.design.weights, strict=True)
    inverse = np.linalg.inv(sum(n * warfarin.information(t) for t, n in groups))
    every = [t for n in (2, 3, 4) for t in itertools.combinations_with_replacement(FEW, n)]
    peak = max(np.sum(inverse * warfarin.information(t)) * 1000 / (5 + 10 * len(t)) for t in every)
    assert peak == pytest.approx(7, rel=1e-4)


def test_subjects_in_hand_may_have_other_schedules(warfarin):
    pilot = od.Design({"t": [(1, 2, 3, 4, 5)]}, counts=[6])
    result = warfarin.problem(od.Samples(2, FEW), existing=pilot).solve(n=1)
    totals = [
        6 * warfarin.information((1, 2, 3, 4, 5)) + warfarin.information(t)
        for t in itertools.combinations_with_replacement(FEW, 2)
    ]
    assert result.loss == pytest.approx(min(-np.linalg.slogdet(m / 7)[1] for m in totals))


@pytest.mark.parametrize("kind", [od.Bayes, od.Minimax])
def test_uncertain_parameters(warfarin, kind):
    table = pd.DataFrame(warfarin.theta | {"KA": [0.4, 1, 3]})
    result = warfarin.problem(od.Samples(3, FEW), theta=kind(table)).solve()
    losses = [warfarin.loss(result.design, theta=dict(row)) for _, row in table.iterrows()]
    assert result.loss == pytest.approx((np.mean if kind is od.Bayes else max)(losses))
    assert result.certificate.efficiency_bound > 0.9999


@pytest.mark.parametrize(
    "criterion", ["A", "E", "I", "G", od.criteria.C("sqrt(var(CL)) / CL")], ids=str
)
def test_other_criteria_are_certified(warfarin, criterion):
    result = warfarin.problem(od.Samples(3, FEW), criterion=criterion).solve()
    assert result.certificate.efficiency_bound > 0.9999


@pytest.mark.slow
def test_efficiency_in_windows(warfarin):
    design = od.Design({"t": [(0.5, 4, 120)], "dose": [70]}, counts=[1])
    result, rng = warfarin.problem(od.Samples(3, FEW)).verify(design), np.random.default_rng(1)
    trials = [
        od.Design({"t": [t], "dose": [70]})
        for t in rng.uniform([0.5, 3.6, 119.6], [0.9, 4.4, 120], (300, 3))  # within the region
    ]
    expected = np.mean([np.exp((result.loss - warfarin.loss(each)) / 7) for each in trials])
    assert result.efficiency_in_windows(0.4)["mean"] == pytest.approx(expected, abs=0.003)
    assert result.efficiency_in_windows(0).tolist() == pytest.approx([1] * 5)


FILE = """
[model]
states = { gut = "-ka*gut", c = "ka*gut - k*c" }
initial = { gut = 0, c = 0 }
observe = ["conc ~ c / v", "effect ~ e*c"]
factors = ["t", "dose"]
doses = [{ state = "gut", amount = "f*dose", time = "lag", every = 12, count = 2 }]
[population]
random = { v = 0.1, k = 0.2, e = ["normal", 0.01] }
covariances = [["v", "k", 0.05]]
error = [{ proportional = 0.01, additive = 0.1 }, { additive = 1 }]
known = ["f", "lag", "additive[0]"]
[region]
t.conc = { samples = 3, levels = [1, 4, 12, 20] }
t.effect = { samples = 2, levels = [2, 6, 18], spacing = 1 }
dose = { levels = [50, 100] }
[theta]
ka = 1
k = 0.2
v = 5
e = 0.5
f = 0.8
lag = 0.2
"""


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    (path := tmp_path_factory.mktemp("trial") / "p.toml").write_text(FILE)
    return read_problem_file(path).problem.solve(n=6, support=2)


@pytest.mark.slow
def test_a_trial_is_the_same_saved_and_in_the_script_of_its_report(trial, tmp_path):
    trial.save(tmp_path / "r.json")
    assert str(od.load(tmp_path / "r.json").summary()) == str(trial.summary())
    trial.report(tmp_path / "r.md")
    names = {}
    exec(
        re.findall(r"```python\n(.*?)```", (tmp_path / "r.md").read_text("utf-8"), re.S)[-1], names
    )
    assert names["result"].design == trial.design
    trial.problem.compare({"best": trial}).report(tmp_path / "c.md")


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_schedules_are_read_back_from_tables(trial, tmp_path, suffix):
    plain = od.Design({"t": [(1, 1, 6.5), (2,)], "lot": ["a", "b"]}, [1, 3])
    for design in (trial.design, plain):
        design.write(tmp_path / f"d.{suffix}")
        assert od.Design.read(tmp_path / f"d.{suffix}") == design


def test_a_table_by_hand_names_its_times(tmp_path):
    (tmp_path / "d.csv").write_text("Group;T;dose;count\nA;6;70;9\nB;2;30;4\nA;0,5;70;9\n")
    expected = od.Design({"t": [(0.5, 6), (2,)], "dose": [70, 30]}, counts=[9, 4])
    assert od.Design.read(tmp_path / "d.csv", samples="t") == expected


def test_the_run_sheet_has_each_dose_as_given_and_each_sample(trial, tmp_path):
    sheet = trial.design.runs()
    doses = sheet[sheet["event"] == "dose"]
    assert (sheet["event"] == "sample").sum() == 6 * 5
    assert (doses["amount"] == doses["dose"]).all()
    assert set(doses["t"]) == {0, 12}
    trial.design.write_runs(tmp_path / "n.csv", layout="nonmem")
    table = pd.read_csv(tmp_path / "n.csv")
    assert list(table)[:8] == ["ID", "TIME", "AMT", "RATE", "CMT", "EVID", "MDV", "DV"]
    assert table.groupby("ID")["TIME"].is_monotonic_increasing.all()
    assert table["EVID"].sum() == len(doses)


def sheet_of(doses, times, **theta):
    individual = od.Model.ode({"c": "-k*c"}, {"c": 0}, "c", doses=doses)
    model = individual.population({"k": 0.1}, {"additive": 0.1}, known=list(theta))
    problem = od.Problem(model, {"t": od.Samples(windows=[], fixed=times)}, {"k": 0.1} | theta)
    return problem.solve(n=1).design


def test_a_trough_comes_before_its_dose_and_a_peak_after_it():
    design = sheet_of(od.Dose("c", 1, every=0.7, count=5), [2.1, 2.1 * (1 + 2e-15), 2.1 + 1e-12])
    assert design.runs()["event"].tolist()[3:] == ["sample", "sample", "dose", "sample", "dose"]
    assert design.runs()["t"].is_monotonic_increasing
    assert "(2.1, 2.1, 2.1+)" in repr(design)


def test_doses_with_parameters_are_shown_as_they_are_given():
    dose = od.Dose("c", "100 * (1 - f)", duration="50 / r", every="tau", count=2)
    sheet = sheet_of(dose, [1, 5, 20], f=0.3, r=25, tau=12).runs().query("event == 'dose'")
    assert sheet[["t", "amount", "duration"]].to_numpy().tolist() == [[0, 100, 2], [12, 100, 2]]


def test_a_steady_state_is_on_record_before_the_first_sample(tmp_path):
    design = sheet_of(od.Dose("c", 100, time=8, every=12, count="steady"), [1, 4, 10])
    design.write_runs(tmp_path / "n.csv", layout="nonmem")
    table = pd.read_csv(tmp_path / "n.csv")
    assert table["TIME"].tolist() == [0, 5, 8, 12, 14]
    assert table["SS"].tolist() == [1, 0, 0, 0, 0]


def test_shared_times_hold_for_each_response():
    curves = od.Model(["u ~ a*t", "v ~ b*t"], factors=["t"]).population({}, [{"additive": 1}] * 2)
    samples = dict.fromkeys("uv", od.Samples(1, [1, 4, 8], shared=True))
    crossed = od.Design({"t": [{"u": (1,), "v": (8,)}, {"u": (8,), "v": (1,)}]})
    with pytest.raises(od.OptDesignError, match="shared=True"):
        od.Problem(curves, {"t": samples}, {"a": 1, "b": 1}).verify(crossed)


@pytest.mark.slow
def test_a_share_is_kept_on_an_interval(warfarin):
    rule = od.Share("dose == 20", at_least=0.4)
    design = (
        warfarin.problem(od.Samples(2, (0.5, 120)), od.Levels([20, 70]), allocation=rule)
        .solve()
        .design
    )
    assert design.weights[design.points["dose"] == 20].sum() >= 0.4 - 1e-9


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda w: w.problem((0, 120)), "od.Samples"),
        (lambda w: w.problem(od.Samples(3, (0, 10), spacing=6)), "spacing"),
        (
            lambda w: w.problem(od.Samples(3, FEW, spacing=9)).solve(n=3, spacing={"t": 1}),
            "Samples",
        ),
        (lambda w: od.Samples(41, (0, 1)), "1 to 40"),
        (lambda w: od.Samples(2, (-1, 1)), "from 0 up"),
        (lambda w: od.Samples(2), "windows"),
        (
            lambda w: w.problem(od.Samples(3, FEW)).verify(od.Design({"t": [(0.5, 4)]})),
            "any length",
        ),
        (lambda w: w.problem(od.Samples(2, FEW)).verify(od.Design({"t": [(1, 4)]})), "outside"),
        (lambda w: od.fit(w.model, {"t": [1], "dose": [1], "conc": [1]}), "job of NONMEM"),
    ],
)
def test_misuse_is_refused(warfarin, make, message):
    with pytest.raises(od.OptDesignError, match=message):
        make(warfarin)


def test_a_simulation_counts_existing_subjects_and_is_the_same_on_workers(warfarin):
    old, new = (1, 6, 72), (0.5, 24, 120)
    problem = warfarin.problem(
        od.Samples(3, (0.5, 120)), existing=od.Design({"t": [old]}, counts=[150])
    )
    design = od.Design({"t": [new]}, counts=[100])
    with joblib.parallel_config("threading"):
        one, two = (od.simulate(problem, design, replicates=110, n_jobs=n) for n in (1, 2))
    whole = 150 * warfarin.information(old) + 100 * warfarin.information(new)
    assert one.table["predicted_se"].tolist() == pytest.approx(np.diag(np.linalg.inv(whole)) ** 0.5)
    assert one.estimates.equals(two.estimates)
    with pytest.raises(InputError, match=r"cannot estimate .*KA"):
        od.simulate(
            warfarin.problem(od.Samples(3, (0.5, 120))), od.Design({"t": [(5,)]}, counts=[9])
        )


def test_many_samples_at_one_time_are_counted():
    text = str(od.Design({"t": [(0.39720001, *[6] * 5, 24.000001)]}))
    assert "(0.3972, 6 ×5, 24+)" in text
    assert "just after" in text


@pytest.mark.slow
def test_a_peak_is_found_that_differs_by_one_sample_in_the_first_of_many_doses():
    """The better design moves a sample from 0 to 0.4 hours, in a region of 216."""
    states = {"a": "-ka*a", "b": "ka*a + c*q/v2 - b*(cl + q)/v", "c": "b*q/v - c*q/v2"}
    curve = od.Model.ode(
        states, dict.fromkeys(states, 0), "b/v", doses=od.Dose("a", 100, every=24, count=8)
    )
    error = {"proportional": 0.02461926, "additive": 0.00017561916}
    model = curve.population({"cl": 0.06606875, "ka": 0.10669118}, error)
    theta = {"cl": 4.0537324, "v": 54.94017, "ka": 0.34641987, "q": 4.3059635, "v2": 87.997522}
    problem = od.Problem(model, {"t": od.Samples(11, (0, 216))}, theta)
    times = [
        (0, 0, 0, 0.400944, *[6.59334] * 2, *[16.1776] * 2, 48, 48, 216),
        (0, 0, 0.39479, *[6.7903] * 3, *[16.2718] * 2, 48, 48, 216),
        (0, 0.397312, *[6.8395] * 3, *[16.6808] * 2, 48, 48, 216, 216),
        (*[0.4025] * 2, *[6.63266] * 2, *[16.7424] * 3, 48, 48, 216, 216),
        (*[0.3997] * 2, *[6.747] * 3, *[16.894] * 2, 48, 48, 216, 216),
    ]
    worse = od.Design({"t": times[:4]}, [0.33223, 0.385201, 0.124168, 0.158401])
    result = problem.verify(worse)
    missed = result.sensitivity({"t": times[4:]})[0]
    assert 0 < missed <= result.certificate.max_sensitivity + 1e-9


@pytest.mark.parametrize(
    "columns",
    [["subjects", "dose", "t", "sample", "group"], ["group", "sample", "t", "subjects", "dose"]],
)
def test_schedules_are_known_in_any_order_of_columns(tmp_path, columns):
    table = {"group": [1, 1, 2], "sample": [1, 2, 1], "t": [1, 6, 2], "dose": [70, 70, 35]}
    pd.DataFrame(table | {"subjects": [9, 9, 4]})[columns].to_csv(tmp_path / "a.csv", index=False)
    design = od.Design.read(tmp_path / "a.csv")
    assert design.points.to_dict("list") == {"t": [(1, 6), (2,)], "dose": [70, 35]}
    assert design.counts.tolist() == [9, 4]


def test_a_time_that_passes_a_dose_by_rounding_is_put_on_it_beside_one_that_follows_it():
    doses = [od.Dose("a", 100, every=12, count=2)]
    individual = od.Model.ode({"a": "-k * a"}, {"a": 0}, "a / v", doses=doses)
    model = individual.population({"k": 0.1}, {"additive": 0.1})
    compiled = compiled_of(od.Problem(model, {"t": od.Samples(2, (1, 23))}, {"k": 0.1, "v": 5}))
    x = compiled.encode(od.Design({"t": [(12 + 7e-15, 12 + 7e-14)]}, [1]))[0]
    assert compiled.decode(x, np.ones(1)).points["t"].tolist() == [(12, 12 + 7e-14)]


def test_one_bare_window_is_not_taken_for_two_times():
    with pytest.raises(od.OptDesignError, match=r"windows=\[\(0, 10\)\]"):
        od.Samples(windows=(0, 10))


def test_a_covariance_needs_two_parameters():
    line = od.Model("a*t", factors=["t"])
    with pytest.raises(od.OptDesignError, match="needs two names"):
        line.population({"a": 0.1}, {"additive": 1}, covariances={("a", "a"): 0.01})
