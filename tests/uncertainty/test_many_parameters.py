"""Boxes and priors of many parameters, and boxes that are too wide to finish."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import optdesign as od
from optdesign.quadrature.moments import matched
from optdesign.quadrature.region import sobol

FACTORS = ["x1", "x2", "x3", "x4"]
CUBE = np.array([(1, *x) for x in itertools.product([-1, 1], repeat=4)], dtype=float)


def information(rows, w, theta):
    chances = special.expit(theta @ rows.T)
    return np.einsum("sn,ni,nj->sij", w * chances * (1 - chances), rows, rows)


def regrets(rows, w, theta):
    """Against the multiplicative algorithm's designs on the cube."""
    best, chances = np.full((len(theta), 16), 1 / 16), special.expit(theta @ CUBE.T)
    for _ in range(1500):
        inverse = np.linalg.inv(information(CUBE, best, theta))
        best *= chances * (1 - chances) * ((CUBE @ inverse) * CUBE).sum(-1) / 5
    ours, theirs = information(rows, w, theta), information(CUBE, best, theta)
    return np.linalg.slogdet(theirs)[1] - np.linalg.slogdet(ours)[1]


@pytest.mark.parametrize(
    "widths", [[0.3] * 5, pytest.param([3, 0.2, 0.2, 0.1, 0.1], marks=pytest.mark.slow)]
)
def test_regret_over_five_parameters_is_the_largest_in_the_box(widths):
    model = od.Model.glm(" + ".join(FACTORS), family="binomial")
    centre = np.array([0.2, 1.5, -0.8, 0.5, 0.3])
    ends = np.column_stack([centre - widths, centre + widths])
    box = od.Regret(dict(zip(model.parameters, map(tuple, ends), strict=True)))
    result = od.Problem(model, dict.fromkeys(FACTORS, od.Levels([-1, 1])), box).solve(prove=False)
    rows = np.column_stack([np.ones(len(w := result.design.weights)), result.design.points])
    scan = np.array(list(itertools.product(np.linspace(*ends[0], 25), *ends[1:])))
    named = result.certificate.worst_cases[list(model.parameters)].to_numpy()
    assert result.converged
    assert regrets(rows, w, scan).max() <= result.loss + 1e-5
    assert regrets(rows, w, named).max() == pytest.approx(result.loss, abs=2e-4)


def test_matched_scores_have_the_moments_of_a_normal():
    z = matched(special.ndtri(sobol(7, 512)))
    assert z.T @ z / 512 == pytest.approx(np.eye(7), abs=1e-4)
    assert np.mean((z @ np.arange(7)) ** 4) == pytest.approx(3 * 91**2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::optdesign.ConvergenceWarning")
def test_the_mean_over_seven_normal_priors_is_within_its_stated_error():
    # One run at each setting of a saturated design gives log det M = Σ log weight(η) + a constant.
    names = [f"x{i}" for i in range(6)]
    model, points = od.Model.glm(" + ".join(names), "binomial"), np.vstack([np.zeros(6), np.eye(6)])
    prior = od.Bayes({name: stats.norm(0.5, 0.6) for name in model.parameters})
    problem = od.Problem(model, dict.fromkeys(names, od.Levels([0, 1])), prior)
    result = problem.verify(od.Design(dict(zip(names, points.T, strict=True))), prove=False)

    def mean(terms):
        eta = stats.norm(0.5 * terms, 0.6 * terms**0.5)
        return eta.expect(lambda v: special.log_expit(v) + special.log_expit(-v))

    error = abs(result.loss - (7 * np.log(7) - mean(1) - 6 * mean(2)))
    assert error < min(2e-4, 3 * result.certificate.integration_error)


def test_a_search_of_too_wide_a_box_stops_with_a_true_bound(monkeypatch):
    problem = od.Problem(od.models.logistic(), {"x": (-9, 9)}, od.Minimax({"a": (-5, 5), "b": 2}))
    monkeypatch.setattr("optdesign.search.uncertain.worst_case._MOST_WORK", 1e5)
    with pytest.warns(od.ConvergenceWarning, match="give a time_limit"):
        early = problem.solve()
    best = problem.solve(time_limit=600, prove=False)
    assert best.converged
    assert 0 < early.certificate.efficiency_bound <= np.exp((best.loss - early.loss) / 2)
