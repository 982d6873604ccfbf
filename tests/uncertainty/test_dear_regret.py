"""Regret where the local optima are solved on a coarse lattice of the box, and interpolated."""

import itertools

import numpy as np
import pytest
from scipy import optimize, special

import optdesign as od
from optdesign.search.approximate.local_optima import LocalOptima
from optdesign.search.uncertain.sparse import Lattice

FACTORS = ["x1", "x2", "x3", "x4"]


@pytest.fixture
def vouched(monkeypatch):
    """For each search of a lattice, whether it did without the fine grid."""
    answers, peaks = [], Lattice.peaks

    def watched(*arguments):
        answers.append((found := peaks(*arguments)) is not None)
        return found

    monkeypatch.setattr(Lattice, "peaks", watched)
    return answers


def rows_of(result):
    return np.column_stack([np.ones(len(result.design.weights)), result.design.points])


def scan(box, count):
    axes = [np.linspace(*ends, count) if np.ndim(ends) else [ends] for ends in box.values()]
    return np.array(list(itertools.product(*axes)))


def poisson_regrets(rows, w, theta):
    """The optimum is the corner 0, and a step of 2 / |b| along each axis (Russell et al., 2009)."""
    information = np.einsum("sn,ni,nj->sij", w * np.exp(theta @ rows.T), rows, rows)
    steps = 2 / np.abs(theta[:, 1:])
    best = 5 * (theta[:, 0] - np.log(5)) - 2 * 4 + 2 * np.log(steps).sum(1)
    return best - np.linalg.slogdet(information)[1]


@pytest.mark.parametrize(
    ("slope", "by_lattice"),
    [((-2, -1.2), True), pytest.param((-30, -1), False, marks=pytest.mark.slow)],
)
def test_the_regret_of_a_poisson_design_is_its_largest_in_the_box(vouched, slope, by_lattice):
    model = od.Model.glm(" + ".join(FACTORS), family="poisson")
    box = dict(zip(model.parameters, [0.5, slope, (-1.5, -1), -2, -3], strict=True))
    result = od.Problem(model, dict.fromkeys(FACTORS, (0, 3)), od.Regret(box)).solve(prove=False)
    regrets = poisson_regrets(rows_of(result), result.design.weights, scan(box, 201))
    assert result.converged
    assert (len(vouched) > 0, all(vouched)) == (True, by_lattice)
    assert result.loss - 2e-3 < regrets.max() < result.loss + 1e-5


def test_ripples_that_levels_give_the_local_optimum_are_not_interpolated_away(vouched, monkeypatch):
    # One run is best, at the level nearest to the curve's centre: its information is p (1 - p).
    monkeypatch.setattr(LocalOptima, "dear", True)
    levels, box = np.array([0, 0.9, 2.1, 3, 3.9, 5.1, 6]), {"a": (0.3, 5.6)}
    model = od.Model("1 / (1 + exp(a - x))", factors=["x"], family="binomial")
    result = od.Problem(model, {"x": od.Levels(levels)}, od.Regret(box)).solve(prove=False)

    def information(x):
        return special.expit(x - scan(box, 5001)) * special.expit(scan(box, 5001) - x)

    ours = information(result.design.points["x"].to_numpy()) @ result.design.weights
    assert (len(vouched) > 0, all(vouched)) == (True, True)
    assert np.log(information(levels).max(1) / ours).max() == pytest.approx(result.loss, abs=1e-6)


@pytest.mark.slow
def test_the_regret_under_c_is_measured_against_elfvings_optima(vouched):
    levels, target = [-1, -0.5, 0, 0.5, 1], np.array([0, 1, 0, 0])
    model = od.Model.glm(" + ".join(FACTORS[:3]), family="binomial")
    box = dict(zip(model.parameters, [(-0.4, 0.6), (1.6, 1.9), 0.8, -0.5], strict=True))
    region = dict.fromkeys(FACTORS[:3], od.Levels(levels))
    problem = od.Problem(model, region, od.Regret(box), criterion=od.criteria.C(target))
    result = problem.solve(prove=False)
    every = np.array([(1, *x) for x in itertools.product(levels, repeat=3)])

    def regret(theta):
        def factors(rows):
            return rows.T * np.sqrt(special.expit(rows @ theta) * special.expit(-rows @ theta))

        signed, ours = np.hstack([factors(every), -factors(every)]), factors(rows_of(result))
        least = optimize.linprog(np.ones(signed.shape[1]), A_eq=signed, b_eq=target).fun ** 2
        return np.log(
            target @ np.linalg.pinv(ours * result.design.weights @ ours.T) @ target / least
        )

    assert (result.converged, len(vouched) > 0, all(vouched)) == (True, True, True)
    assert result.loss - 2e-3 < max(map(regret, scan(box, 15))) < result.loss + 1e-5
