"""Every criterion's derivatives and exchange formula agree with its own values."""

import numpy as np
import pytest

import optdesign as od
from optdesign.criteria import C, Compound, Ds, L, Phi
from optdesign.search.context import SearchContext
from optdesign.solve.compiled import compiled_of

MODEL = od.Model("e + m*x/(k + x)", factors=["x"])
BOX = {"e": 0, "m": (1, 2), "k": (0.5, 2)}
CRITERIA = ["D", "A", "E", "I", "G", C("k"), L(["k", "m"]), Ds(["k", "m"]), Phi(2.5)]
CRITERIA.append(Compound([(1, "A"), (2, Ds(["k"]))]))
X = np.array([[0.1], [0.7], [2.0], [5.0]])
W = np.array([[0.2, 0.35, 0.15, 0.3]])


def objective_for(criterion, kind, existing=None):
    problem = od.Problem(MODEL, {"x": (0, 5)}, kind(BOX), criterion=criterion, existing=existing)
    return compiled_of(problem).solver(SearchContext(), 4).working_set.objective


@pytest.mark.parametrize("existing", [None, od.Design({"x": [1, 3]})])
@pytest.mark.parametrize("kind", [od.Minimax, od.Bayes])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_derivatives_in_the_weights_match_differences(criterion, kind, existing):
    objective = objective_for(criterion, kind, existing)
    factors, temperature, step = objective.factors(X), 0.3, 1e-5 * np.eye(4)
    tangent = objective.tangent(factors, W, temperature)
    above, below = (
        objective.tangent(factors, W + step, temperature),
        objective.tangent(factors, W - step, temperature),
    )
    assert (above.value - below.value) / 2e-5 == pytest.approx(
        -tangent.sensitivity(factors)[0], rel=1e-6
    )
    bend = (below.sensitivity(factors) - above.sensitivity(factors)) / 2e-5
    hessian = objective.hessian(tangent, factors, factors / 2, np.ones((1, 4)))[0]
    assert hessian == pytest.approx(bend, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("criterion", ["D", "A", C("k"), Ds(["k", "m"])])
@pytest.mark.parametrize("rows", [2, 4])
def test_exchanges_of_several_rows_match_recomputation(criterion, rows):
    objective, rng = objective_for(criterion, od.Bayes), np.random.default_rng(rows)
    scenarios, size = objective.theta.shape[1:]
    old, new = (rng.normal(size=(1, scenarios, count, rows, size)) for count in (4, 3))
    scores, exact = objective.exchanges(old, np.ones((1, 4)), old, new[:, :, None])
    assert exact
    for slot, move in np.ndindex(4, 3):
        swapped = old.copy()
        swapped[:, :, slot] = new[:, :, move]
        expected = objective.rank(swapped, np.ones((1, 4)), 0)[0]
        assert scores[0, slot, move] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("criterion", ["D", "A", C("k"), Ds(["k", "m"]), CRITERIA[-1]])
def test_low_rank_exchanges_match_recomputation(criterion):
    objective = objective_for(criterion, od.Bayes)
    factors, w = (
        objective.factors(np.vstack([X, [[1.2]]])),
        np.array([[1, 1, 1, 1, 0]]) / 4,
    )
    root = objective.inverse_root(factors, w, 0)
    rows = factors[..., 0, :] @ root / 2
    quick = objective.function.swaps(root, rows[:, :, :4], rows[:, :, 4:])[0, :, :, 0].T
    swapped = w + (np.eye(5)[4] - np.eye(5)[:4]) / 4
    assert quick == pytest.approx(
        objective.function.log_loss(objective.inverse_root(factors, swapped, 0))
    )
