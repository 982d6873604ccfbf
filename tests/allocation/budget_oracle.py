"""Losses of a Michaelis-Menten curve on five levels, and their optima, in plain NumPy and SciPy."""

import itertools

import numpy as np
from scipy.optimize import minimize

import optdesign as od

LEVELS = np.array([0.5, 1, 2, 3, 5])
MODEL, REGION = od.Model("a*x/(b + x)", factors=["x"]), {"x": od.Levels(LEVELS)}
MONEY, RUNS, SUPPLY = od.Budget("1 + x", 20), od.Budget(1, 7), od.Budget("4 - x/2", 22)
COSTS = {MONEY: (1 + LEVELS) / 20, RUNS: np.full(5, 1 / 7), SUPPLY: (4 - LEVELS / 2) / 22}
MADE = np.array([0, 1, 0, 3, 0])
EXISTING = od.Design({"x": [1, 3]}, counts=[1, 3])
PRIOR = {"a": 0.5, "b": 0.3}


def slopes(b):
    return np.column_stack([LEVELS / (b + LEVELS), -2 * LEVELS / (b + LEVELS) ** 2])


def log_loss(criterion, runs, b=1.0, prior=False):
    """Of all the `runs` (..., 5), on the scale where a difference is a log efficiency."""
    rows = slopes(b)
    if criterion == "T":  # against the line u × x
        mean = 2 * LEVELS / (b + LEVELS)
        return -np.log(runs @ mean**2 - (runs @ (mean * LEVELS)) ** 2 / (runs @ LEVELS**2) + 1e-12)
    matrix = np.einsum("...i,ij,ik->...jk", runs, rows, rows) + 1e-13 * np.eye(2)
    covariance = np.linalg.inv(matrix + prior * np.diag([*PRIOR.values()]))
    variances = np.einsum("ij,...jk,ik->...i", rows, covariance, rows)
    value = {
        "D": np.sqrt(np.abs(np.linalg.det(covariance))),
        "A": np.trace(covariance, axis1=-1, axis2=-2),
        "c": covariance[..., 1, 1],
        "E": np.linalg.eigvalsh(covariance)[..., -1],
        "I": variances.mean(-1),
        "G": variances,
    }[criterion]
    return np.log(value)


def least(parts, budgets, kept=lambda runs: np.zeros(1) + 1):
    """The least maximum of the convex `parts(runs)`, within the budgets and where `kept` ≥ 0."""
    costs = np.array([COSTS[budget] for budget in budgets])

    def room(z):
        return np.r_[z[-1] - np.ravel(parts(z[:-1])), 1 - costs @ z[:-1], kept(z[:-1])]

    start = np.full(5, 0.9 / costs.sum(1).max())
    found = minimize(
        lambda z: z[-1], np.r_[start, np.max(parts(start))], jac=lambda z: np.eye(6)[-1],
        method="SLSQP", bounds=[(1e-10, None)] * 5 + [(None, None)],
        constraints={"type": "ineq", "fun": room}, options={"ftol": 1e-11, "maxiter": 300},
    )  # fmt: skip
    assert room(found.x).min() > -1e-7
    return found.fun


def every_design(budgets):
    """All the whole runs that the budgets can buy."""
    costs = np.array([COSTS[budget] for budget in budgets])
    most = (1 / costs.max(0) + 1e-9).astype(int)
    counts = np.array(list(itertools.product(*map(range, most + 1))))[1:]
    return counts[(counts @ costs.T <= 1 + 1e-12).all(1)]


def runs_of(result):
    """The new runs of a result at each level."""
    placed = result.design.points["x"].to_numpy() == LEVELS[:, None]
    assert placed.any(0).all()
    return placed @ result.design.weights * result.n


def design_of(counts):
    return od.Design({"x": LEVELS[counts > 0]}, counts=counts[counts > 0])
