"""Estimates of local optima from a neighbour's design."""

import numpy as np

import optdesign as od
from optdesign.search.approximate.local_optima import LocalOptima
from optdesign.search.context import SearchContext
from optdesign.solve.compiled import compiled_of


def test_a_singular_optimum_is_estimated_without_a_faint_direction():
    # The other terms vanish where x2 and x3 are 0, so the best design stays there. For the slope of
    # a Poisson line it has the points 0 and t / |b|, with t / 2 = 1 + exp(-t / 2) (Elfving).
    model = od.Model(
        "exp(a + b*x1 + c*x2^d + e*(exp(-f*x3) - 1))", factors=["x1", "x2", "x3"], family="poisson"
    )
    theta = {"a": 0.3, "b": -4.0, "c": -0.9, "d": 1.7, "e": 1.0, "f": 1.5}
    region = dict.fromkeys(model.factors, (0, 1))
    compiled = compiled_of(od.Problem(model, region, theta, criterion=od.criteria.C("b")))
    optima = LocalOptima(compiled.on_region, compiled.models.criterion, SearchContext())
    rows = np.tile([theta[name] for name in model.parameters], (6, 1))
    slopes = rows[:, model.parameters.index("b")] = -np.linspace(4, 4.4, 6)
    t = 2.556929085522
    best = 2 * np.log(-slopes / t * (1 + np.exp(t / 2))) - theta["a"]
    with np.errstate(all="ignore"):
        found = optima.estimate(rows)
    assert (found > best - 1e-9).all()
    assert (found < best + 1e-5).all()


def test_estimates_of_a_singular_optimum_follow_a_parameter_that_only_rescales_it():
    # The intercept multiplies all information by exp(a), so the best log loss falls by as much.
    mean = "exp(a + b*log(0.2 + x1) + c*x2^d + e*exp(-f*x3) + g*x4/(h + x4) + k*x3*x4)"
    model = od.Model(mean, factors=["x1", "x2", "x3", "x4"], family="poisson")
    theta = dict(zip("abcdefghk", [-1, 1.7, -0.9, 1.7, -1, 1.5, 1, 0.5, 0.5], strict=True))
    region, criterion = (
        dict.fromkeys(model.factors, (0, 1)),
        od.criteria.L(["a", "b", "g", "h", "k"]),
    )
    compiled = compiled_of(od.Problem(model, region, theta, criterion=criterion))
    optima = LocalOptima(compiled.on_region, compiled.models.criterion, SearchContext())
    rows = np.tile([theta[name] for name in model.parameters], (6, 1))
    rows[:, model.parameters.index("a")] += (shifts := np.linspace(0, 0.05, 6))
    with np.errstate(all="ignore"):
        found, best = optima.estimate(rows), optima.bracket(rows[:1])[1]
    np.testing.assert_allclose(found, best - shifts, atol=1e-5)


def test_a_rough_bracket_holds_the_optimum_where_few_runs_join_many():
    # Beside N runs at 0, the slope of a line is best estimated by n runs at 1: 1 / N + 1 / n.
    model = od.Model("a + b*x + c*(x^2 - x)*exp(-k*x)", factors=["x"])
    theta, made = {"a": 0, "b": 1, "c": 1, "k": 1}, od.Design({"x": [0]}, counts=[400])
    problem = od.Problem(model, {"x": (0, 1)}, theta, criterion=od.criteria.C("b"), existing=made)
    compiled = compiled_of(problem)
    optima = LocalOptima(compiled.on_region.adding(2), compiled.models.criterion, SearchContext())
    rows = np.tile([theta[name] for name in model.parameters], (4, 1)) * np.arange(1.0, 5)[:, None]
    with np.errstate(all="ignore"):
        low, high = optima.bracket(rows, roughly=True)
    best = np.log(402 * (1 / 400 + 1 / 2))
    assert (low <= best).all()
    assert (best - 1e-9 <= high).all()
