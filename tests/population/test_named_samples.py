"""In a constraint or a rule, `x_2` is the second sample in time, however the times are given."""

import itertools

import numpy as np
import pytest

import optdesign as od

WAVE = od.Model("b0 + b1*sin(2*b2*x)", factors=["x"], family="binomial", link="logit")
THETA = {"b0": -0.3, "b1": -1.3, "b2": 3.0}
TIMES = {"interval": (0, 1), "long list": np.linspace(0, 1, 101).tolist()}
FEW = np.linspace(0, 1, 6).tolist()  # so few that every schedule is listed
CONDITIONS = {
    "x_4 <= 0.5": lambda x: x[3] <= 0.5,
    "x_4 >= 0.5": lambda x: x[3] >= 0.5,
    "x_1 >= 0.5": lambda x: x[0] >= 0.5,
    "x_2 - x_1 >= 0.7": lambda x: x[1] - x[0] >= 0.7 - 1e-12,
}


def solved(samples, constraints=(), allocation=None, n=None):
    region = od.Region({"x": samples}, constraints)
    return od.Problem(WAVE, region, THETA, allocation=allocation).solve(n)


def padded(result):
    """The printed schedules, with the earliest time for each sample that is not taken."""
    return [(*sorted(cell), 0, 0) for cell in result.design.points["x"]]


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("count", [4, (2, 4)], ids=str)
@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_constraint_holds_in_every_printed_schedule(condition, count, times):
    result = solved(od.Samples(count, TIMES[times]), [condition])
    assert all(map(CONDITIONS[condition], padded(result)))
    assert result.loss <= solved(od.Samples(count, FEW), [condition]).loss + 1e-6


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("condition", ["x_4 >= 0.5", "x_1 >= 0.5"])
def test_a_share_holds_with_a_range_of_counts(condition, times):
    rule = od.Share(condition, exactly=0.3)
    result = solved(od.Samples((2, 4), TIMES[times]), allocation=rule)
    inside = [*map(CONDITIONS[condition], padded(result))]
    assert result.design.weights[inside].sum() == pytest.approx(0.3)


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize(("count", "cost"), [(4, "1 + 3*x_4"), ((2, 4), "8 - 3*x_1")], ids=str)
def test_samples_that_share_a_cost_move_together(count, cost, times):
    """Four replicates at a time are one such batch, so no design of single runs may beat it."""
    result = solved(od.Samples(count, TIMES[times]), allocation=od.Budget(cost, 24))
    extent = (0, 1) if times == "interval" else od.Levels(TIMES[times])
    money = od.Budget(f"({cost[:-2]})/4", 24)
    singly = od.Problem(WAVE, {"x": extent}, THETA, allocation=money).solve()
    efficiency = np.exp((singly.loss - result.loss) / 3)
    assert efficiency >= result.certificate.efficiency_bound - 1e-7 > 0.9998
    price = [1 + 3 * x[3] if count == 4 else 8 - 3 * x[0] for x in padded(result)]
    assert result.n * result.design.weights @ price == pytest.approx(24)


def test_a_range_of_counts_prints_no_schedule_twice():
    result = solved(od.Samples((2, 6), (0, 1)), allocation=od.Budget("30 + samples", 600))
    cells = [tuple(np.round(cell, 4)) for cell in result.design.points["x"]]
    assert len(set(cells)) == len(cells)


@pytest.mark.parametrize(
    ("constraint", "holds"),
    [
        ("t_3 <= 6", lambda t, dose: t[2] <= 6),
        ("t <= 2 or t >= 20", lambda t, dose: all(s <= 2 or s >= 20 for s in t)),
        ("t * dose <= 300", lambda t, dose: max(t) * dose <= 300),
    ],
)
def test_shared_times_keep_a_constraint(constraint, holds):
    oral = od.Model("dose*ka/(v*(ka - k))*(exp(-k*t) - exp(-ka*t))", factors=["t", "dose"])
    model = oral.population({"ka": 0.3, "v": 0.1, "k": 0.1}, error={"additive": 0.04})
    factors = {"t": od.Samples(3, (0, 24), shared=True), "dose": od.Levels([25, 100])}
    problem = od.Problem(model, od.Region(factors, [constraint]), {"ka": 1.5, "v": 30, "k": 0.15})
    points = problem.solve(12).design.points
    assert points["t"].nunique() == 1
    assert all(map(holds, points["t"], points["dose"]))


def test_shared_times_heed_what_they_cost():
    def log_det(cell):
        x = np.array(cell)
        wave = 2 * THETA["b2"] * x
        slopes = np.array([1 + 0 * x, np.sin(wave), 2 * THETA["b1"] * x * np.cos(wave)])
        chance = 1 / (1 + np.exp(-THETA["b0"] - THETA["b1"] * np.sin(wave)))
        bought = 24 / (1 + 9 * x[-1])
        return np.linalg.slogdet(bought * slopes * chance * (1 - chance) @ slopes.T)[1]

    times = np.linspace(0, 1, 11).tolist()
    result = solved(od.Samples(3, times, shared=True), allocation=od.Budget("1 + 9*x_3", 24))
    assert -result.loss == pytest.approx(max(map(log_det, itertools.combinations(times, 3))))


@pytest.mark.parametrize("constraint", ["x_4 <= 0.2", "x <= 0.2"])
def test_a_constraint_that_leaves_few_times_of_a_long_list_has_a_design(constraint):
    searched = solved(od.Samples(4, TIMES["long list"]), [constraint])
    listed = solved(od.Samples(4, TIMES["long list"][:21]))
    assert searched.loss == pytest.approx(listed.loss, abs=1e-4)
