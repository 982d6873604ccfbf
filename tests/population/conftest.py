"""The warfarin study of Nyberg et al. (Br. J. Clin. Pharmacol. 79, 6-17, 2015), and an oracle."""

import numpy as np
import pytest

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


@pytest.fixture(scope="session")
def warfarin():
    return Warfarin()
