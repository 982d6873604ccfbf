"""Fixing the times of all groups must not change the loss for which their sizes are chosen."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import optdesign as od

TIMES, LEVELS, RATES = [0.5, 1, 3, 8], [0.3, 3], [0.08, 1.5]
CELLS = list(itertools.combinations_with_replacement(TIMES, 2))
MODEL = od.Model("a*exp(-b*z*t) + c*z", factors=["t", "z"])
REGION = {"t": od.Samples(2, TIMES, shared=True), "z": od.Levels(LEVELS)}


def information(times, z, b):
    t = np.array(times)
    slopes = np.column_stack([np.exp(-b * z * t), -z * t * np.exp(-b * z * t), z + 0 * t])
    return slopes.T @ slopes


def best_shared(loss):
    """Over every schedule and every share of the first level. `loss` takes M as a function of b."""

    def at(share, cell):
        pairs = list(zip([share, 1 - share], LEVELS, strict=True))
        return loss(lambda b: sum(w * information(cell, z, b) for w, z in pairs))

    options = {"bounds": (0.01, 0.99), "options": {"xatol": 1e-8}}
    return min(minimize_scalar(at, args=(c,), **options).fun for c in CELLS if c[0] < c[1])


@pytest.mark.parametrize("how", ["maximin", "nested", "regret"])
def test_efficiencies_are_against_the_best_of_all_schedules(how, enumeration):
    points = list(itertools.product(CELLS, LEVELS))
    least = {
        b: enumeration(points, enumeration.under_d([information(*p, b) for p in points])).least
        for b in RATES
    }
    best = best_shared(lambda m: max(-np.linalg.slogdet(m(b))[1] / 3 - least[b] for b in RATES))
    if how == "regret":
        table = od.Regret(pd.DataFrame({"a": 1, "b": RATES, "c": 0}))
        problem, degree = od.Problem(MODEL, REGION, table), 3
    else:
        members = [od.Problem(MODEL, REGION, {"a": 1, "b": b, "c": 0}) for b in RATES]
        problem, degree = od.Problem.maximin(members), 1
        problem = od.Problem.average([problem]) if how == "nested" else problem
    result = problem.solve()
    design = result.design
    groups = list(zip(design.weights, design.points["t"], design.points["z"], strict=True))
    matrices = {b: sum(w * information(t, z, b) for w, t, z in groups) for b in RATES}
    found = max(-np.linalg.slogdet(matrices[b])[1] / 3 - least[b] for b in RATES)
    assert found == pytest.approx(best, abs=2e-4)  # the search stops at an efficiency of 0.9999
    assert how == "nested" or result.loss / degree == pytest.approx(found, abs=2e-4)
    assert result.certificate.efficiency_bound <= np.exp(best - found) + 1e-9


def test_predictions_range_over_all_the_times():
    nodes, weights = np.polynomial.legendre.leggauss(60)
    times = 4.25 + 3.75 * nodes
    moments = sum(
        w / 4 * information([t], z, 1.5)
        for t, w in zip(times, weights, strict=True)
        for z in LEVELS
    )
    best = best_shared(lambda m: np.trace(np.linalg.solve(m(1.5), moments)))
    problem = od.Problem(MODEL, REGION, {"a": 1, "b": 1.5, "c": 0}, criterion="I")
    assert problem.solve().loss == pytest.approx(best, rel=2e-4)
