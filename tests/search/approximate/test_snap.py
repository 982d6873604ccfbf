"""Points go to an end, to 0 or onto one another where that costs nothing, and only there."""

import numpy as np
import pytest

import optdesign as od
from optdesign.search.approximate.snap import snap
from optdesign.search.context import SearchContext
from tests.known import QUADRATIC


def snapped(problem, x):
    x = np.array(x, dtype=float).reshape(len(x), -1)
    return snap(
        problem._compiled.solver(SearchContext()).working_set.objective,
        x,
        np.full(len(x), 1 / len(x)),
    )


@pytest.mark.slow
def test_placebo_is_zero():
    box = {"e0": 0, "emax": 0.4, "ed50": (15, 60), "h": (1, 3)}
    problem = od.Problem(od.models.sigmoid_emax(), {"dose": (0, 150)}, od.Regret(box))
    assert problem.solve(n=4).design.points["dose"].min() == 0


def test_neighbours_meet():
    found = snapped(od.Problem(QUADRATIC, {"x": (1, 5)}), [1.00001, 2.99983, 3.00055, 5])
    assert found[:, 0].tolist() == [1, pytest.approx(3.00019), found[1, 0], 5]


def test_a_point_near_an_end_stays_where_moving_would_cost():
    problem = od.Problem(od.Model("exp(-b * t)", factors=["t"]), {"t": (0, 1.005)}, {"b": 1})
    assert snapped(problem, [1.0]).item() == 1


def test_the_other_components_of_a_mixture_make_up():
    region = od.Region(dict.fromkeys("abc", (0, 1)), ["a + b + c == 1"])
    found = snapped(od.Problem(od.Model.glm("0 + a + b + c"), region), np.eye(3) * 0.9997 + 1e-4)
    assert found.tolist() == np.eye(3).tolist()
