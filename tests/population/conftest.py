"""The warfarin study of Nyberg et al. (Br. J. Clin. Pharmacol. 79, 6-17, 2015), and an oracle."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import optdesign as od

THETA = {"CL": 0.15, "V": 8.0, "KA": 1.0}
OMEGA = {"CL": 0.07, "V": 0.02, "KA": 0.6}


class Warfarin:
    theta, omega = THETA, OMEGA
    individual = od.Model(
        "conc ~ dose * KA / (V*KA - CL) * (exp(-CL/V*t) - exp(-KA*t))",
        factors=["t", "dose"],
        parameters=list(THETA),
    )
    model = individual.population(OMEGA, {"proportional": 0.01})

    def problem(self, samples, dose=70, theta=THETA, model=None, **options):
        return od.Problem(model or self.model, {"t": samples, "dose": dose}, theta, **options)

    @staticmethod
    def mean(t, dose, cl, v, ka):
        return dose * ka / (v * ka - cl) * (np.exp(-cl / v * t) - np.exp(-ka * t))

    def information(self, times, dose=70, theta=THETA, covariance=None):
        """The reduced one of a subject, straight from its formula."""
        t, values = np.array(times, float), np.array(list(theta.values()))
        f = self.mean(t, dose, *values)
        slopes = (
            np.array([self.mean(t, dose, *values + 1e-30j * e).imag for e in np.eye(3)]).T * 1e30
        )
        loadings = (slopes * values).T
        changes = [np.outer(each, each) for each in loadings]
        sizes = list(OMEGA.values())
        if covariance is not None:
            changes.append(np.outer(*loadings[:2]) + np.outer(*loadings[1::-1]))
            sizes.append(covariance)
        changes, sizes = [*changes, np.diag(f**2)], [*sizes, 0.01]
        inverse = np.linalg.inv(np.tensordot(sizes, changes, 1))
        found = np.zeros((3 + len(sizes),) * 2)
        found[:3, :3] = slopes.T @ inverse @ slopes
        found[3:, 3:] = [
            [np.trace(inverse @ a @ inverse @ b) / 2 for a in changes] for b in changes
        ]
        return found

    def loss(self, design, **options):
        groups = zip(design.points["t"], design.points["dose"], design.weights, strict=True)
        return -np.linalg.slogdet(sum(w * self.information(t, d, **options) for t, d, w in groups))[
            1
        ]


class Enumeration:
    """Optima over a short list of schedules, in plain NumPy, and checks of a problem against them.

    `log_loss` takes a weight for each schedule. The efficiency is exp(least log loss − log loss).
    """

    def __init__(self, cells, log_loss, **covariates):
        self.cells, self.log_loss, self.covariates = cells, log_loss, covariates
        size = len(cells)
        # The last variable is the largest of the losses, which keeps a maximin smooth.
        start = np.full(size, 1 / size)
        found = minimize(
            lambda v: v[-1],
            np.r_[start, np.max(log_loss(start))],
            method="SLSQP",
            bounds=[(1e-9, 1)] * size + [(None, None)],
            constraints=[
                {"type": "eq", "fun": lambda v: v[:-1].sum() - 1},
                {"type": "ineq", "fun": lambda v: v[-1] - log_loss(v[:-1])},
            ],
            options={"ftol": 1e-11, "maxiter": 300},
        )
        self.least = self.of(found.x[:-1] / found.x[:-1].sum())

    def of(self, w):
        return np.max(self.log_loss(w))

    def weights(self, design):
        keys = list(zip(self.cells, *self.covariates.values(), strict=True))
        columns = [design.points[name] for name in ("t", *self.covariates)]
        places = [keys.index(key) for key in zip(*columns, strict=True)]
        return np.bincount(places, design.weights, len(keys))

    def check(self, problem, n=None):
        """The optimum, the bounds of poor designs, and with `n` the best exact design."""
        result = problem.solve()
        efficiency = np.exp(self.least - self.of(self.weights(result.design)))
        assert efficiency == pytest.approx(1, abs=2e-4)  # the search stops at 0.9999
        assert result.certificate.efficiency_bound > 0.999
        for w in np.random.default_rng(1).dirichlet([0.4] * len(self.cells), 2):
            poor = od.Design({"t": self.cells, **self.covariates}, w)
            bound = problem.verify(poor).certificate.efficiency_bound
            assert 0 < bound <= np.exp(self.least - self.of(w)) + 1e-9 < 0.99
        if n:
            picks = itertools.combinations_with_replacement(range(len(self.cells)), n)
            best = min(self.of(np.bincount(p, minlength=len(self.cells)) / n) for p in picks)
            exact = problem.solve(n=n)
            found = self.of(self.weights(exact.design))
            assert found == pytest.approx(best, abs=1e-7)
            assert exact.certificate.efficiency_bound <= np.exp(self.least - found) + 1e-9
        return result

    @staticmethod
    def under_d(matrices):
        def log_loss(w):
            sign, value = np.linalg.slogdet(np.tensordot(w, matrices, 1))
            return -value / len(matrices[0]) if sign > 0 else np.inf

        return log_loss

    @staticmethod
    def slopes(f, theta):
        """By complex steps, with the parameters last."""
        steps = np.array(theta) + 1e-30j * np.eye(len(theta))
        return np.stack([np.imag(f(*step)) * 1e30 for step in steps], axis=-1)


@pytest.fixture(scope="session")
def enumeration():
    return Enumeration


@pytest.fixture(scope="session")
def warfarin():
    return Warfarin()
