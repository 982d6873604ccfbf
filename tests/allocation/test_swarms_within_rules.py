"""Named swarms under rules, against closed forms and an enumeration."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.solve.compiled import compiled_of

# A swarm that is not polished may end short of the optimum, and then warns.
pytestmark = pytest.mark.filterwarnings("ignore:The search did not converge")

LINE, QUADRATIC = od.Model.glm("x"), od.Model.glm("x + I(x^2)")
LEVELS = np.array([0.0, 1, 2, 3])
RULES = [od.Share("x == 1", at_least=0.3), od.Cap(0.4), od.Budget("1 + x", 17)]
RULED = od.Problem(LINE, {"x": od.Levels(LEVELS)}, allocation=RULES)


def keeps_the_rules(runs, slack=1e-12):
    shares = runs / runs.sum(-1, keepdims=True)
    kept = (shares[..., 1] >= 0.3 - slack) & (shares.max(-1) <= 0.4 + slack)
    return kept & (runs @ (1 + LEVELS) <= 17 * (1 + slack))


def determinant(runs):
    return runs.sum(-1) * (runs @ LEVELS**2) - (runs @ LEVELS) ** 2


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 3), min_size=1, max_size=9))
def test_only_a_breach_is_penalised(places):
    x = LEVELS[places][None, :, None]
    excess = compiled_of(RULED).feasible.allocation.excess(x, np.ones(x.shape[:2]))[0]
    assert (excess == 0) == keeps_the_rules(np.bincount(places, minlength=4))


@pytest.mark.slow
@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("n", [None, 6, "auto"])
def test_the_design_keeps_every_rule_and_its_bound_is_true(n, polish):
    result = RULED.solve(n, method="pso-s", polish=polish)
    runs = (result.design.points["x"].to_numpy() == LEVELS[:, None]) @ result.design.weights
    runs = runs * result.n
    every = np.array(list(itertools.product(range(10), repeat=4)))[1:]
    every = every[keeps_the_rules(every) & ((every.sum(1) == 6) | (n != 6))]
    efficiency = np.sqrt(determinant(runs) / determinant(every).max())
    assert keeps_the_rules(runs, slack=1e-9)
    assert result.loss == pytest.approx(-np.log(determinant(runs)))
    assert result.certificate.efficiency_bound <= efficiency + 1e-9
    assert n is None or result.certificate.exact_bound <= efficiency + 1e-9
    assert n != 6 or result.n == 6
    assert not polish or efficiency > 1 - 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("n", [None, 8])
def test_a_share_at_one_point_of_an_interval(n, polish):
    """The best design has a quarter at each end, and det M = 1/8."""
    problem = od.Problem(QUADRATIC, {"x": (-1, 1)}, allocation=od.Share("x == 0", exactly=0.5))
    result = problem.solve(n, method="pso-s", polish=polish)
    x, w = result.design.points["x"].to_numpy(), result.design.weights
    rows = x[:, None] ** np.arange(3)
    efficiency = (8 * np.linalg.det(rows.T * w @ rows)) ** (1 / 3)
    assert w[x == 0].sum() == pytest.approx(0.5, abs=1e-9)
    assert result.certificate.efficiency_bound <= efficiency + 1e-9
    assert not polish or efficiency > 0.9999


@pytest.mark.slow
@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("n", [None, 6])
def test_a_least_efficiency(n, polish):
    """On [0, 1] the D-optimal line has det M = 1/4. Its intercept is best with 0.8 at 0."""
    criterion = od.criteria.Constrained(od.criteria.C("Intercept"), [("D", 0.8)])
    result = od.Problem(LINE, {"x": (0, 1)}, criterion=criterion).solve(
        n, method="pso-s", polish=polish
    )
    x, w = result.design.points["x"].to_numpy(), result.design.weights
    spread = w @ x**2 - (w @ x) ** 2
    assert np.sqrt(4 * spread) >= 0.8
    assert result.certificate.efficiency_bound <= 1.25 / (w @ x**2 / spread) + 1e-9


def test_a_swarm_on_too_few_points_is_refused():
    problem = od.Problem(LINE, {"x": od.Levels(LEVELS)}, allocation=od.Cap(0.3))
    with pytest.raises(od.OptDesignError, match="The swarm found no design on 2 points"):
        problem.solve(method="pso-s", polish=False, support=2)
