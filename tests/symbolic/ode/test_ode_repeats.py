"""An integrator's cache must not show in a result, down to the last digit."""

import pickle

import pytest

import optdesign as od
from optdesign.search.approximate import local_optima

GUESS = {"v": 2, "k": 1}
BOX = od.Minimax({"v": (1.5, 2.5), "k": 1})


def elimination():
    return od.Model.ode({"c": "-v * c / (k + c)"}, {"c": 5}, "c")


def digits(result):
    return result.design.points["t"].tolist(), result.design.weights.tolist(), result.loss


@pytest.mark.parametrize(
    ("theta", "criterion", "n"),
    [(GUESS, "D", None), (GUESS, "I", None), (BOX, "D", None), (GUESS, "A", 5)],
    ids=["local", "prediction", "minimax", "exact"],
)
def test_a_result_does_not_depend_on_what_the_model_did_before(theta, criterion, n):
    model = elimination()
    problem = od.Problem(model, {"t": (0, 6)}, theta, criterion=criterion)
    first = digits(problem.solve(n))
    assert digits(problem.solve(n)) == first
    problem.loss(od.Design({"t": [1, 9]}))
    od.Problem(model, {"t": (0, 8)}, GUESS).solve()
    assert digits(problem.solve(n, n_jobs=2)) == first
    assert digits(pickle.loads(pickle.dumps(problem)).solve(n)) == first


def test_a_problem_does_not_depend_on_earlier_problems_with_its_model():
    used = elimination()
    od.Problem(used, {"t": (0, 8)}, BOX)
    old, new = (od.Problem(model, {"t": (0, 6)}, GUESS).solve() for model in (used, elimination()))
    assert digits(old) == digits(new)
    assert old.covariance().equals(new.covariance())


@pytest.mark.slow
def test_regret_does_not_depend_on_the_number_of_workers(monkeypatch, workers):
    monkeypatch.setattr(local_optima, "_BATCH", 2)
    problem = od.Problem(elimination(), {"t": (0, 6)}, od.Regret({"v": (1.8, 2.2), "k": 1}))
    assert digits(problem.solve(n_jobs=2)) == digits(problem.solve())
