"""On every cell of parameter values, the bound on regret is above a dense computation of it."""

import itertools

import numpy as np
import pytest

import optdesign as od
from optdesign.certificate.proof.worst_case import OverBox
from tests.known import LOGISTIC, logistic_rows, points

DECAYS = od.Model("exp(-a*x) + exp(-b*x) + exp(-c*x)", factors=["x"])


@pytest.fixture
def cells(monkeypatch):
    """The ends of each cell that a proof examines, and its bound on the log loss of regret."""
    seen, bound = [], OverBox.bound

    def recorded(self, boxes):
        found = bound(self, boxes)
        seen.extend(zip(boxes.low, boxes.high, found[0].upper, strict=True))
        return found

    monkeypatch.setattr(OverBox, "bound", recorded)
    return seen


def log_loss(criterion, rows, w):
    information = rows.T * w @ rows
    if criterion == "D":
        return -np.linalg.slogdet(information)[1] / len(information)
    return np.log(np.trace(np.linalg.inv(information)))


def best_saturated(criterion, rows_at, ends, size):
    """The least log loss on as many points as parameters, by ever finer grids; never too low."""
    axes = np.tile(np.linspace(*ends, 13), (size, 1))
    choices = np.array(list(itertools.product(range(axes.shape[1]), repeat=size)))
    for _ in range(7):
        x = axes[np.arange(size), choices]
        rows = rows_at(x.ravel()).reshape(-1, size, size)
        regular = np.diff(x).min(1) > 1e-3
        x, rows = x[regular], rows[regular]
        if criterion == "D":  # equal weights
            losses = np.log(size) - 2 * np.linalg.slogdet(rows)[1] / size
        else:  # weights in proportion to the lengths of the inverse's columns
            losses = 2 * np.log(np.linalg.norm(np.linalg.inv(rows), axis=1).sum(1))
        reach = 1.5 * np.diff(axes).max()
        axes = (x[losses.argmin(), :, None] + reach * np.linspace(-1, 1, 13)).clip(*ends)
    return losses.min()


def margins(cells, result, regret, count):
    """By how much some bounds top their cell's highest corner; the first cell has a worst case."""
    worst = result.certificate.worst_cases.drop(columns="weight")
    names, theta = list(worst), worst.to_numpy()[0]
    around = [cell for cell in cells if ((cell[0] <= theta) & (theta <= cell[1])).all()]
    found = []
    for low, high, upper in around[-1:] + cells[:: len(cells) // count]:
        corners = itertools.product(*zip(low, high, strict=True))
        found.append(upper - max(regret(**dict(zip(names, c, strict=True))) for c in corners))
    return np.array(found)


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_two_parameters_where_local_designs_meet_the_edge(criterion, cells):
    box = od.Regret({"a": (0, 1), "b": (1, 2)})
    result = od.Problem(LOGISTIC, {"x": (-1, 4)}, box, criterion=criterion).solve()
    x, w = points(result.design), result.design.weights

    def regret(a, b):
        best = best_saturated(criterion, lambda x: logistic_rows(x, a, b), (-1, 4), 2)
        return log_loss(criterion, logistic_rows(x, a, b), w) - best

    found = margins(cells, result, regret, 25)
    assert result.certificate.proved
    assert result.certificate.proved_bound >= 0.9999
    assert 0 <= found.min() <= found[0] < 1e-4


def test_three_parameters_when_a_proof_is_demanded(cells):
    box = od.Regret({"a": (0.1, 0.2), "b": (0.6, 1), "c": (3, 5)})
    result = od.Problem(DECAYS, {"x": (0, 12)}, box).solve(prove=True)

    def regret(a, b, c):
        def rows_at(x):
            return x[:, None] * np.exp(-np.outer(x, [a, b, c]))

        own = log_loss("D", rows_at(points(result.design)), result.design.weights)
        return own - best_saturated("D", rows_at, (0.01, 12), 3)

    found = margins(cells, result, regret, 6)
    assert result.certificate.proved
    assert result.certificate.proved_bound >= 0.9999
    assert 0 <= found.min() <= found[0] < 1e-4
