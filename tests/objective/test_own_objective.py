"""An objective with only a tangent and a Hessian is served by both searches and the certificate."""

import numpy as np
import pytest

import optdesign as od
from optdesign.objective.base import Objective, Tangent
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext
from optdesign.search.exact.solve import solve_exact
from optdesign.search.options import Options
from optdesign.search.solver import Solver
from optdesign.search.verify import bound_on, bound_on_optimum
from optdesign.solve.compiled import compiled_of


class Diagonal(Objective):
    """Minus the mean log of the diagonal of M: each parameter is estimated as if alone."""

    def tangent(self, factors, w, temperature):
        diagonal = np.einsum("bsnrp,bsnrp,bn->bp", factors, factors, w) + 1e-100
        root = np.eye(self.size) / np.sqrt(self.size * diagonal)[:, None, None]
        return Tangent(-np.log(diagonal).mean(1), root, np.zeros(len(w)))

    def hessian(self, tangent, a, b, share):
        change = 2 * np.einsum("bsmrp,bsmrp,bspp->bmp", a, b, tangent.root**2)
        return self.size * change @ change.swapaxes(1, 2)


class DiagonalSolver(Solver):
    def _begin(self):
        self.working_set = WorkingSet(Diagonal(self.on_region))


def solver(runs=None):
    """Two bumps of height 1 that do not overlap, so the best design splits its runs evenly."""
    model = od.Model("a * exp(-20 * (x - 1)^2) + b * exp(-20 * (x - 3)^2)", factors=["x"])
    compiled = compiled_of(od.Problem(model, {"x": (0, 4)}))
    return DiagonalSolver(compiled.on_region, compiled.models.criterion, SearchContext())


def test_the_approximate_optimum_is_certified():
    found = solver()
    assert sorted(found.optimum().x.ravel()) == pytest.approx([1, 3], abs=1e-5)
    assert found.optimum().log_loss == pytest.approx(np.log(2))
    assert 0.9999 < bound_on_optimum(found).efficiency(0) <= 1


def test_any_design_is_bounded():
    bound = bound_on(solver(), np.array([[1.0], [3]]), np.array([0.2, 0.8]), through_optimum=True)
    assert 0.7999 < bound.efficiency(0) <= 0.8


def test_an_exact_design_is_found():
    runs, bound, _ = solve_exact(solver(), Options(n=5))
    assert sorted(runs.counts) == [2, 3]
    assert bound.log_loss == pytest.approx(-np.log(0.4 * 0.6) / 2)
