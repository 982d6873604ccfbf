"""Budgets with information in hand, and with losses that are measured against optima."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize_scalar

import optdesign as od
from optdesign._util.parallel import numerics
from optdesign.search.context import SearchContext
from optdesign.search.exact.bounds import by_branching
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.rules import Rules, Runs
from optdesign.solve.compiled import compiled_of
from tests.allocation.budget_oracle import (
    COSTS,
    EXISTING,
    LEVELS,
    MADE,
    MODEL,
    MONEY,
    PRIOR,
    REGION,
    RUNS,
    SUPPLY,
    design_of,
    every_design,
    least,
    log_loss,
    runs_of,
    slopes,
)

GUESS, VALUES = {"a": 2, "b": 1}, [0.4, 1.0, 3.0]
TABLE = pd.DataFrame({"a": 2.0, "b": VALUES})
LINE = od.Model("a + b*x", factors=["x"])
CRITERIA = {
    "c": od.criteria.C("b"),
    "T": od.criteria.T(od.Model("u*x", factors=["x"]), {"u": (-10, 10)}),
}
slow = pytest.mark.slow


def check(
    problem,
    parts,
    budgets,
    kept=lambda runs: np.ones((*runs.shape[:-1], 1)),
    best=None,
    sized=False,
):
    """Hold designs and bounds against the loss `parts(runs).max(-1)`; return the optimum."""

    def loss(runs):
        return np.reshape(parts(runs), (*runs.shape[:-1], -1)).max(-1)

    def efficiency(result, against):
        runs = runs_of(result)
        assert all(COSTS[budget] @ runs <= 1 + 1e-9 for budget in budgets)
        assert kept(runs).min() >= -1e-8
        return np.exp(against - loss(runs))

    convex, best = best is None, least(parts, budgets, kept) if best is None else best
    every = every_design(budgets)
    every = every[kept(every).min(-1) >= -1e-9]
    losses, sizes, ideal = loss(every), every.sum(1), problem.solve()
    assert efficiency(ideal, best) == pytest.approx(1, abs=1e-4)
    assert ideal.certificate.efficiency_bound <= efficiency(ideal, best) + 1e-6
    assert ideal.certificate.efficiency_bound > (0.9999 if convex else 0.5)
    for n in ["auto", int(sizes[losses.argmin()]) - 1] if sized else ["auto"]:
        rivals = losses if n == "auto" else losses[sizes == n]
        if len(rivals):
            result = problem.solve(n)
            assert n in ("auto", result.n)
            assert efficiency(result, rivals.min()) == pytest.approx(1, abs=1e-5)
            assert result.certificate.efficiency_bound <= efficiency(result, best) + 1e-6
    usable = np.flatnonzero(losses < losses.min() + 3)
    poor = problem.verify(design_of(every[usable[losses[usable].argmax()]]))
    assert poor.certificate.efficiency_bound <= efficiency(poor, best) + 1e-6
    assert not convex or poor.certificate.efficiency_bound > 0.999 * efficiency(poor, best)
    return ideal


def pose(criterion="D", theta=GUESS, **parts):
    return od.Problem(MODEL, REGION, theta, criterion=CRITERIA.get(criterion, criterion), **parts)


def in_hand(kind):
    """The arguments of a problem, and its log loss as a function of the new runs."""
    made, prior = "existing" in kind, "prior" in kind
    given = {"existing": EXISTING if made else None, "prior_information": PRIOR if prior else None}
    return given, lambda criterion, runs, b=1.0: log_loss(criterion, runs + made * MADE, b, prior)


@pytest.mark.parametrize(
    ("criterion", "kind", "budgets"),
    [
        ("D", "existing", [MONEY]),
        pytest.param("A", "prior", [MONEY, SUPPLY], marks=slow),
        pytest.param("T", "existing", [MONEY, RUNS], marks=slow),
        pytest.param("c", "existing, prior", [MONEY, RUNS], marks=slow),
        pytest.param("E", "existing", [MONEY], marks=slow),
        pytest.param("G", "prior", [MONEY], marks=slow),
        pytest.param("I", "existing", [SUPPLY], marks=slow),
    ],
)
def test_the_loss_is_that_of_the_total_information(criterion, kind, budgets):
    given, loss = in_hand(kind)
    problem = pose(criterion, allocation=budgets, **given)
    best = check(problem, lambda runs: loss(criterion, runs), budgets, sized=criterion in "DAT")
    expected = loss(criterion, runs_of(best)).max()
    printed = {"D": 2 * expected, "T": expected}.get(criterion, np.exp(expected))
    assert best.loss == pytest.approx(printed, abs=1e-7)


@pytest.mark.parametrize(
    ("of", "cap"),
    [("all", 1), ("new", 0.5), ("all", 0.5)],
)
@slow
def test_shares_and_caps_beside_existing_runs(of, cap):
    given, loss = in_hand("existing")
    rules = [od.Share("x == 2", at_least=0.2, of=of), od.Share("x < 0.7", at_most=0.25, of=of)]

    def kept(runs):
        counted = runs + (of == "all") * MADE
        total, room = counted.sum(-1), cap * runs.sum(-1, keepdims=True) - runs
        shares = [counted[..., 2] - 0.2 * total, 0.25 * total - counted[..., 0]]
        return np.concatenate([np.stack(shares, -1), room], -1)

    problem = pose(allocation=[MONEY, *rules, *[od.Cap(cap)][: cap < 1]], **given)
    check(problem, lambda runs: loss("D", runs), [MONEY], kept, sized=True)


@pytest.mark.parametrize(
    ("uncertainty", "criterion", "kind", "budgets"),
    [
        ("Regret", "D", "", [MONEY]),
        pytest.param("Regret", "A", "existing", [MONEY, SUPPLY], marks=slow),
        pytest.param("Minimax", "D", "prior", [MONEY], marks=slow),
        pytest.param("Minimax", "T", "existing", [MONEY], marks=slow),
        pytest.param("Bayes", "D", "existing", [MONEY, RUNS], marks=slow),
    ],
)
def test_uncertain_parameters(uncertainty, criterion, kind, budgets):
    given, loss = in_hand(kind)
    optima = [least(lambda runs, b=b: loss(criterion, runs, b), budgets) for b in VALUES]
    offsets = optima if uncertainty == "Regret" else [0, 0, 0]

    def parts(runs):
        each = np.stack(
            [loss(criterion, runs, b) - o for b, o in zip(VALUES, offsets, strict=True)], -1
        )
        return each.mean(-1) if uncertainty == "Bayes" else each

    problem = pose(criterion, getattr(od, uncertainty)(TABLE), allocation=budgets, **given)
    best = check(problem, parts, budgets)
    if criterion != "T":
        local = np.exp(
            np.subtract(optima, [loss(criterion, runs_of(best), b).max() for b in VALUES])
        )
        assert problem.efficiency_across(best, TABLE).to_numpy() == pytest.approx(local, abs=1e-5)
    if uncertainty == "Regret":
        assert best.certificate.worst_efficiency == pytest.approx(local.min(), abs=1e-5)


@slow
def test_hurwicz():
    given, loss = in_hand("existing")

    def parts(runs, cases=VALUES):
        each = np.stack([loss("D", runs, b) for b in VALUES], -1)
        return 0.6 * each + 0.4 * np.min([loss("D", runs, b) for b in cases], 0)[..., None]

    best = min(least(lambda runs, b=b: parts(runs, [b]), [MONEY]) for b in VALUES)
    problem = pose("D", od.Hurwicz(TABLE, optimism=0.4), allocation=[MONEY], **given)
    check(problem, parts, [MONEY], best=best)


@pytest.mark.parametrize(("other", "kind"), [("c", "prior"), ("T", "existing")])
@slow
def test_a_compound_is_measured_against_optima_within_the_budget(other, kind):
    given, loss = in_hand(kind)
    optima = {c: least(lambda runs, c=c: loss(c, runs), [MONEY]) for c in ("D", other)}

    def parts(runs):
        return 0.3 * (loss("D", runs) - optima["D"]) + 0.7 * (loss(other, runs) - optima[other])

    both = od.criteria.Compound([(0.3, "D"), (0.7, CRITERIA[other])])
    best = check(pose(both, allocation=[MONEY], **given), parts, [MONEY])
    assert best.loss == pytest.approx(parts(runs_of(best)), abs=1e-5)


@slow
def test_a_maximin_of_an_average_and_a_model_with_prior_information():
    def excess(parts):
        best = least(parts, [MONEY])
        return lambda runs: parts(runs) - best

    first = excess(lambda runs: (log_loss("D", runs + MADE, 0.4) + log_loss("A", runs + MADE)) / 2)
    second = excess(lambda runs: log_loss("D", runs + MADE, 3.0, prior=True))
    members = {
        "average": od.Problem.average({"D": pose("D", GUESS | {"b": 0.4}), "A": pose("A")}),
        "late": pose("D", GUESS | {"b": 3}, prior_information=PRIOR),
    }
    problem = od.Problem.maximin(members, existing=EXISTING, allocation=[MONEY])
    best = check(problem, lambda runs: np.stack([first(runs), second(runs)], -1), [MONEY])
    assert best.loss == pytest.approx(max(first(runs_of(best)), second(runs_of(best))), abs=1e-5)


@slow
def test_a_least_efficiency_beside_existing_runs():
    given, loss = in_hand("existing")
    ceiling = least(lambda runs: loss("A", runs), [MONEY]) - np.log(0.97)
    problem = pose(od.criteria.Constrained("I", [("A", 0.97)]), allocation=[MONEY], **given)
    best = least(lambda runs: loss("I", runs), [MONEY], lambda runs: ceiling - loss("A", runs))
    result = problem.solve()
    assert loss("A", runs_of(result)) <= ceiling
    assert loss("I", runs_of(result)) == pytest.approx(best, abs=1e-4)
    assert 0.9999 < result.certificate.efficiency_bound <= result.loss**-1 * np.exp(best) + 1e-6


@pytest.mark.parametrize("n", [None, 5])
def test_branch_and_bound_finds_the_best_from_the_worst(n):
    rules = [MONEY, od.Share("x == 2", at_least=0.2, of="all")]
    every = every_design([MONEY])
    every = every[5 * every[:, 2] >= every.sum(1) + 4]
    every = every if n is None else every[every.sum(1) == n]
    losses = log_loss("A", every + MADE)
    solver = compiled_of(pose("A", existing=EXISTING, allocation=rules)).solver(SearchContext(), n)
    worst, seen = Runs.of(LEVELS[:, None], 1.0 * every[losses.argmax()]), [losses.max()]

    def offer(design):
        seen.append(log_loss("A", (LEVELS[:, None] == design.x.T) @ design.counts + MADE))
        return min(seen)

    with numerics():
        admissible = Admissible(solver, Rules.read(solver.on_region, None, None, worst.x), n)
        bound = by_branching(solver, admissible, worst, losses.max(), offer, True)
    assert (min(seen), bound.lowest) == pytest.approx((losses.min(), losses.min()), abs=1e-8)


def test_an_objective_per_run_keeps_what_is_in_hand():
    problem, counts = pose(existing=EXISTING, allocation=MONEY), np.array([2, 0, 1, 0, 1])
    objective = compiled_of(problem).solver(SearchContext()).working_set.objective.per(9)
    factors, w, form = objective.factors(LEVELS[:, None]), counts[None] / 9, objective.simple_loss()
    rows = factors[0, 0, :, 0]
    simple = form.constants - np.linalg.slogdet(form.in_hand + rows.T * w @ rows)[1] / form.degree
    found = objective.tangent(factors, w, 1e-9).value, objective.quick_log_loss(factors, w), simple
    assert np.ravel(found) == pytest.approx(log_loss("D", counts + MADE) + np.log(9))


@settings(max_examples=4, deadline=None, derandomize=True)
@given(made=st.tuples(*[st.integers(0, 30)] * 2).filter(any), total=st.integers(8, 60))
def test_a_line_on_an_interval_has_a_closed_form(made, total):
    """det M is the product of the runs at the two ends, so each end has half of all the money."""
    costs, made = np.array([1, 4]), np.array(made)
    spent = np.clip((total + costs @ made) / 2 - costs * made, 0, total)
    existing = od.Design({"x": np.repeat([0, 1], made)})
    money = od.Budget("1 + 3*x", total)
    result = od.Problem(LINE, {"x": (0, 1)}, existing=existing, allocation=money).solve()
    best = -np.log(made + spent / costs).sum()
    assert result.loss == pytest.approx(best, abs=1e-5)
    assert 0.9999 < result.certificate.efficiency_bound <= np.exp((best - result.loss) / 2) + 1e-9


@slow
def test_regret_over_a_box_on_an_interval():
    """One run informs by (t exp(−kt))², so the local optimum has all its runs at one time."""
    box, times = (0.5, 1.5), np.linspace(0.01, 6, 3000)
    problem = od.Problem(
        od.Model("exp(-k*t)", factors=["t"]), {"t": (0, 6)}, od.Regret({"k": box}),
        allocation=od.Budget("1 + 2*t", 30),
    )  # fmt: skip
    rates = np.linspace(*box, 101)[:, None]

    def efficiencies(t):
        return (t * np.exp(-rates * t)) ** 2 / (1 + 2 * t)

    top = efficiencies(times).max(1, keepdims=True)
    best = -minimize_scalar(lambda t: -(efficiencies(t) / top).min(), bounds=(0.1, 3)).fun
    result = problem.solve()
    assert result.certificate.worst_efficiency == pytest.approx(best, abs=1e-4)
    poor = problem.verify(od.Design({"t": [2.0]}, counts=[6])).certificate
    assert poor.worst_efficiency == pytest.approx((efficiencies(2.0) / top).min(), abs=1e-5)
    assert poor.efficiency_bound <= poor.worst_efficiency / best + 1e-6


@slow
@pytest.mark.parametrize(("criterion", "budgets"), [("G", [MONEY]), ("D", [MONEY, RUNS, SUPPLY])])
def test_local_efficiencies_as_the_budgets_that_bind_change(criterion, budgets):
    values, counts = np.geomspace(0.1, 10, 7), np.array([1, 2, 0, 0, 2])
    optima = [least(lambda runs, b=b: log_loss(criterion, runs, b), budgets) for b in values]
    ours = [log_loss(criterion, counts, b).max() for b in values]
    found = pose(criterion, allocation=budgets).efficiency_across(design_of(counts), {"b": values})
    assert found.to_numpy() == pytest.approx(np.exp(np.subtract(optima, ours)), abs=1e-5)


@slow
def test_one_more_point_is_the_best_for_its_cost():
    """Beside M₀, all the money at x multiplies det M by 1 + runs × fᵀM₀⁻¹f."""
    x = np.linspace(0.1, 5, 5000)
    rows = np.column_stack([x / (1 + x), -2 * x / (1 + x) ** 2])
    made = slopes(1.0).T * MADE @ slopes(1.0)
    gain = 1 + 20 / (1 + x) * (rows @ np.linalg.inv(made) * rows).sum(1)
    problem = od.Problem(MODEL, {"x": (0.1, 5)}, GUESS, existing=EXISTING, allocation=MONEY)
    loss = problem.solve(support=1).loss
    assert loss == pytest.approx(-np.log(np.linalg.det(made) * gain.max()), abs=1e-5)


@slow
def test_local_optima_find_a_price_that_holds_at_one_point():
    money = od.Budget("1 - 0.9*(t == 2.345)", 10)
    decay = od.Model("exp(-k*t)", factors=["t"])
    problem = od.Problem(decay, {"t": (0, 6)}, {"k": 1}, allocation=money)
    k = np.array([0.8, 1.0, 1.2])
    found = problem.efficiency_across(od.Design({"t": [1]}, counts=[10]), {"k": k})
    expected = np.exp(-2 * k) / (10 * (2.345 * np.exp(-2.345 * k)) ** 2)
    assert found.to_numpy() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("theta", [GUESS, pytest.param(od.Regret(TABLE), marks=slow)])
def test_a_budget_of_unit_cost_changes_nothing(theta):
    given = {"theta": theta, "existing": EXISTING, "prior_information": PRIOR}
    plain, bought = pose(**given).solve(7), pose(allocation=RUNS, **given).solve("auto")
    assert runs_of(bought) == pytest.approx(runs_of(plain))
    assert bought.loss == pytest.approx(plain.loss - (theta is GUESS) * 2 * np.log(11), abs=1e-5)
    bounds = [each.certificate.efficiency_bound for each in (plain, bought)]
    assert bounds[1] == pytest.approx(bounds[0], abs=1e-4)
    pd.testing.assert_frame_equal(bought.estimates(), plain.estimates())


@pytest.mark.parametrize("n", [None, pytest.param("auto", marks=slow)])
def test_what_a_design_delivers(n, tmp_path):
    problem = pose(existing=EXISTING, prior_information=PRIOR, allocation=MONEY)
    result = problem.solve(n)
    rows = slopes(1.0)
    total = rows.T * (runs_of(result) + MADE) @ rows + np.diag([*PRIOR.values()])
    errors = np.sqrt(np.linalg.inv(total).diagonal())
    assert result.estimates()["se"].to_numpy() == pytest.approx(errors)
    power = stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, errors[1] ** -2)  # Wald's test
    assert result.power("b") == pytest.approx(power)
    for loss in (problem.loss(result.design), problem.evaluate(result.design).loss, result.loss):
        assert loss == pytest.approx(-np.linalg.slogdet(total)[1])
    poor = np.array([0, 0, 0, 0, 3])
    table = problem.compare({"best": result, "poor": design_of(poor)}).table
    losses = [log_loss("D", runs + MADE, prior=True) for runs in (runs_of(result), poor)]
    ratio = table["efficiency"]["poor"] / table["efficiency"]["best"]
    assert ratio == pytest.approx(np.exp(losses[0] - losses[1]))
    more = np.arange(400)[:, None] * (poor > 0)
    enough = log_loss("D", poor + more + MADE, prior=True) <= losses[0]
    assert table["extra_runs"]["poor"] == enough.argmax()
    result.save(tmp_path / "saved.json")
    again, points = od.load(tmp_path / "saved.json"), {"x": LEVELS}
    assert str(again.summary()) == str(result.summary())
    assert np.array(again.sensitivity(points)) == pytest.approx(result.sensitivity(points))
    if n is None:
        assert result.sensitivity(points).max() == pytest.approx(0, abs=1e-5)


def test_the_price_of_a_budget_allows_for_what_is_in_hand():
    """The runs at either end are 5 + total/2, so 1% more of 10 adds 0.5% to both."""
    existing = od.Design({"x": [0, 1]}, counts=[5, 5])
    result = od.Problem(
        LINE, {"x": od.Levels([0, 1])}, existing=existing, allocation=od.Budget(1, 10)
    ).solve()
    assert "would add about 0.5% to" in " ".join(str(result.summary()).split())


@slow
def test_plots_and_reports_of_an_approximate_design(tmp_path):
    square = {"x": [0, 1, 2], "z": od.Levels([0, 1])}
    existing, money = od.Design({"x": [0, 2], "z": [0, 0]}), od.Budget("1 + x + z", 20)
    problem = od.Problem(od.Model.glm("x + z"), square, existing=existing, allocation=money)
    problem.solve().report(tmp_path / "report.html")
    assert "could not be drawn" not in (tmp_path / "report.html").read_text()
    problem = pose(existing=EXISTING, allocation=MONEY)
    line = problem.plot_efficiency(problem.solve(), {"b": (0.5, 1.5)}).lines[0]
    assert np.interp(1, *line.get_data()) == pytest.approx(1, abs=1e-3)
    plt.close("all")
