"""Updated scores equal fresh ones, and large designs keep their rules and their bounds."""

import itertools

import numpy as np
import pandas as pd
import pytest

import optdesign as od
from benchmarks.exact.problems import categorical, nested_table, polynomial, rows_of
from benchmarks.peers.exchanges import d_loss, model_matrix
from optdesign.search.context import SearchContext
from optdesign.search.exact.moves import ToAnyLevel, ToAnyPoint
from optdesign.search.exact.scores import Updated
from optdesign.solve.compiled import compiled_of

LEVELS = np.array([-1.0, 0, 1])


def rows(x):
    return np.concatenate(
        [np.ones((*x.shape[:-1], 1)), x, x[..., :1] * x[..., 1:2], x[..., 2:] ** 2], -1
    )


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("criterion", "DA")
def test_scores_stay_right_through_many_exchanges(criterion, shared):
    model, rng = od.Model.glm("a + b + c + a:b + I(c^2)"), np.random.default_rng(0)
    region, prior = dict.fromkeys("abc", LEVELS), {"Intercept": 2}
    problem = od.Problem(model, region, criterion=criterion, prior_information=prior)
    objective = compiled_of(problem).solver(SearchContext(), 30).working_set.objective
    points = np.array(list(itertools.product(LEVELS, repeat=3)))
    moves = ToAnyPoint(points, np.full(27, np.inf)) if shared else ToAnyLevel([LEVELS] * 3)
    x = rng.choice(LEVELS, (2, 30, 3))
    scores = Updated(
        objective.plain_form(), objective.factors(x), moves.begin(objective, x, 8), 8, shared
    )
    for step in range(40):
        run, rival = rng.integers(8, size=2), rng.integers(moves.count, size=2)
        found = scores.log_losses(scores.all()[[0, 1], run, rival])
        scores.replace(run, rival, found, moves.make(x, run, rival, step, np.zeros(2, int)))
        covariance = np.linalg.inv(
            (rows(x).swapaxes(1, 2) @ rows(x) + np.diag([2, 0, 0, 0, 0, 0])) / 30
        )
        expected = np.log(np.einsum("bii->b", covariance))
        assert found == pytest.approx(
            np.linalg.slogdet(covariance)[1] / 6 if criterion == "D" else expected
        )


def uniform_loss(sizes, order):
    """The full factorial is D-optimal for categories (Schwabe, 1996)."""
    return d_loss(model_matrix(np.array(list(itertools.product(*map(range, sizes)))), sizes, order))


@pytest.mark.parametrize(
    ("sizes", "order", "n", "to_beat"),
    [((3, 2, 3, 10, 3), 2, 180, 356.46), ((4, 5, 15, 20, 2, 3, 3), 1, 60, 129.27)],
)
@pytest.mark.slow
def test_large_categorical_designs_beat_plain_exchanges(sizes, order, n, to_beat):
    """Ten starts of Fedorov's exchange reach 357.62 on the first; a coordinate exchange 129.33."""
    result = categorical(sizes, order).solve(n, prove=False)
    matrix = model_matrix(rows_of(result.design), sizes, order)
    assert result.loss == pytest.approx(d_loss(matrix))
    assert result.loss <= to_beat
    truth = np.exp((uniform_loss(sizes, order) - result.loss) / matrix.shape[1])
    assert truth - 1e-6 <= result.certificate.efficiency_bound <= truth
    assert result.converged


def test_a_large_search_that_is_stopped_returns_whole_runs_of_its_table():
    problem = nested_table()
    with pytest.warns(od.ConvergenceWarning, match="time limit"):
        result = problem.solve(1215, time_limit=0)
    assert result.design.counts.sum() == 1215
    assert len(result.design.points.merge(problem.region.factors)) == len(result.design.points)
    assert result.certificate.efficiency_bound <= np.exp((894.748 - result.loss) / 198)


def test_walks_keep_a_cap_and_the_constraints():
    model = polynomial(6, "interactions", (-1, 1)).model
    region = od.Region(dict.fromkeys(model.factors, od.Levels([-1, 1])), ["x1 + x2 + x3 < 3"])
    made = od.Design(pd.DataFrame(-np.ones((1, 6)), columns=model.factors))
    design = (
        od.Problem(model, region, existing=made).solve(50, max_replicates=1, prove=False).design
    )
    x = np.vstack([rows_of(design), -np.ones(6)])
    assert len(np.unique(x, axis=0)) == 51
    assert (x[:, :3].sum(1) < 3).all()
