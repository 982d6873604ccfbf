"""No rule and no structure lets a solve overrun its time limit.

The clock here moves only when the model is evaluated, so the machine's speed does not matter.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import optdesign as od
from optdesign._util import clock
from optdesign.errors import InputError
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.solve import fallback, run

pytestmark = pytest.mark.filterwarnings("ignore::optdesign.ConvergenceWarning")

CURVE = od.Model("a + b*x/(c + x) + d*z", factors=["x", "z"])
GUESS = {"a": 0, "b": 1, "c": 2, "d": 1}
BOX = {"x": (0, 10), "z": od.Levels([0, 1])}
LEVELS = BOX | {"x": od.Levels(range(11))}
MONEY = od.Budget("1 + x/5", 40)
UNITS = {"z": [0, 1] * 6}


@pytest.fixture
def slow_model(monkeypatch):
    """Each evaluation of a model takes a fiftieth of a second."""
    time, usual = SimpleNamespace(now=0.0), ModelOnRegion.evaluate

    def evaluate(*arguments):
        time.now += 0.02
        return usual(*arguments)

    monkeypatch.setattr(ModelOnRegion, "evaluate", evaluate)
    monkeypatch.setattr(clock, "now", lambda: time.now)


def is_affordable(runs):
    return (1 + runs.x / 5).sum() <= 40 + 1e-9


CASES = {
    "budget": (BOX, {"allocation": MONEY}, {"n": "auto"}, is_affordable),
    "budget and n": (BOX, {"allocation": MONEY}, {"n": 18}, is_affordable),
    "budget and share": (
        BOX,
        {"allocation": [MONEY, od.Share("z == 1", at_least=0.7)]},
        {"n": "auto"},
        lambda runs: is_affordable(runs) and runs.z.mean() >= 0.7,
    ),
    "cap": (LEVELS, {"allocation": od.Cap(0.1)}, {"n": 20}, lambda r: r.value_counts().max() <= 2),
    "replicates": (LEVELS, {}, {"n": 15, "max_replicates": 1}, lambda r: not r.duplicated().any()),
    "spacing": (
        BOX,
        {},
        {"n": 8, "spacing": {"x": 1}},
        lambda runs: np.diff(np.sort(runs.x)).min() >= 1 - 1e-9,
    ),
    "blocks": (BOX, {"structure": od.Blocks([4] * 3)}, {}, lambda runs: len(runs) == 12),
    "split plot": (
        BOX,
        {"structure": od.Blocks([3] * 4, 1, "z")},
        {},
        lambda runs: runs.groupby("block").z.nunique().max() == 1,
    ),
    "series": (LEVELS, {"structure": od.Correlated("x", 1)}, {"n": 8}, lambda r: r.x.is_unique),
    "units": ({"x": (0, 10)}, {"structure": od.Units(UNITS)}, {}, lambda runs: runs.z.sum() == 6),
}


@pytest.mark.usefixtures("slow_model")
@pytest.mark.parametrize(("grace", "limit"), [(0, 0), (0.6, 0.5)])
@pytest.mark.parametrize("name", CASES)
def test_a_design_within_the_rules_is_returned_in_time(name, grace, limit, monkeypatch):
    monkeypatch.setattr(clock, "_LEAST_GRACE", grace)
    region, parts, options, keeps = CASES[name]
    problem = od.Problem(CURVE, region, od.Minimax(GUESS | {"c": (1, 5)}), **parts)
    began = clock.now()
    design = problem.solve(time_limit=limit, **options).design
    assert clock.now() - began <= 1 + 1.2 * limit
    runs = pd.DataFrame(design.points).loc[lambda table: table.index.repeat(design.counts)]
    assert keeps(runs)
    x = runs.x.to_numpy(float)
    assert np.linalg.matrix_rank([x**0, x / (2 + x), x / (2 + x) ** 2, runs.z]) == 4


@pytest.mark.usefixtures("slow_model")
def test_shares_within_a_budget_are_returned_in_time():
    rules = [MONEY, od.Share("z == 1", exactly=0.7)]
    problem = od.Problem(CURVE, BOX, od.Minimax(GUESS | {"c": (1, 5)}), allocation=rules)
    began = clock.now()
    design = problem.solve(time_limit=0).design
    assert clock.now() - began <= 1
    assert design.weights @ design.points["z"] == pytest.approx(0.7)


@pytest.mark.usefixtures("slow_model")
def test_an_efficiency_that_could_not_be_checked_in_time_is_an_error():
    criterion = od.criteria.Constrained("A", [("D", 0.9)])
    problem = od.Problem(CURVE, BOX, od.Minimax(GUESS | {"c": (1, 5)}), criterion=criterion)
    began = clock.now()
    with pytest.raises(InputError, match=r"time limit of 0 s ran out .* Allow more time"):
        problem.solve(12, time_limit=0)
    assert clock.now() - began <= 1


def test_a_clock_that_has_not_moved_shortens_no_search(monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: 0.0)
    problem = od.Problem(od.Model.glm("x + I(x^2)"), {"x": (-1, 1)}, structure=od.Blocks([2] * 4))
    assert problem.solve(time_limit=1).design == problem.solve().design


def test_a_shorter_grace_never_puts_off_a_cutoff():
    with clock.running(clock.starting(100)), clock.until(cutoff := clock.now() + 50):
        clock.allow_cutoff()
        assert clock.current().cutoff == cutoff


@pytest.mark.usefixtures("slow_model")
def test_a_last_rounding_that_runs_out_of_time_asks_for_more(monkeypatch):
    def too_slow(*_):
        late = clock.now() + 1
        monkeypatch.setattr(clock, "now", lambda: late)
        raise clock.OutOfTime

    def cut_off(*_):
        raise clock.OutOfTime

    monkeypatch.setattr(run, "_search", cut_off)
    monkeypatch.setattr(fallback, "apportion_within", too_slow)
    with pytest.raises(InputError, match="Allow more time"):
        od.Problem(CURVE, BOX, GUESS, allocation=MONEY).solve(18, time_limit=100)
