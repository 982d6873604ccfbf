"""Large designs keep their rules and their bounds."""

import itertools

import numpy as np
import pandas as pd
import pytest

import optdesign as od
from benchmarks.exact.problems import categorical, nested_table, polynomial, rows_of
from benchmarks.peers.exchanges import d_loss, model_matrix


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


def test_a_search_in_many_factors_keeps_a_cap_and_the_constraints():
    model = polynomial(6, "interactions", (-1, 1)).model
    region = od.Region(dict.fromkeys(model.factors, od.Levels([-1, 1])), ["x1 + x2 + x3 < 3"])
    made = od.Design(pd.DataFrame(-np.ones((1, 6)), columns=model.factors))
    design = (
        od.Problem(model, region, existing=made).solve(50, max_replicates=1, prove=False).design
    )
    x = np.vstack([rows_of(design), -np.ones(6)])
    assert len(np.unique(x, axis=0)) == 51
    assert (x[:, :3].sum(1) < 3).all()
