"""The published swarms alone, over whole designs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

import optdesign as od
import optdesign.problem  # now, so that no timed call has to import it
from benchmarks.harness import show
from optdesign.swarm import CSO, DE, PSO

# Zhang, Wong and Tan (2020), Table 7: main effects first, then x1 x2, x1 x3, ..., x4 x5.
THETAS = (
    (1.03, 0.5, 0.75, 1.25, 0.8, 0.5,
     1.8, -0.4, -1, 1.65, 0.65, 1.1, 1.3, 0.4, -0.2, 0.55),
    (0.09, -0.42, 1.13, 0.29, -0.2, -0.11,
     1.4, 0.6, 0.58, -0.25, -0.35, 1.52, 1.01, 0.6, -0.07, 0.09),
    (-1.12, -0.66, 1.5, 0.14, -0.08, -1.01,
     1.65, -0.03, 1.74, 0.62, -0.12, -0.68, -1.71, 0.4, 0.95, -1.89),
    (0.29, -0.2, -0.33, 1.54, 1.22, 0.44,
     1.03, 0.71, -0.55, -0.29, 1.55, -0.47, 0.56, -1.3, 0.17, 0.66),
)  # fmt: skip
# Their Table 8, and the settings of their section 5.3.
PRINTED = {
    "PSO": (PSO(size=200, inertia=0.8, tolerance=None), (0.56, 0.64, 0.90, 0.49)),
    "DE": (
        DE(size=200, scale=(0.75, 0.75), crossover=(0.3, 0.3), tolerance=None),
        (0.52, 0.57, 0.80, 0.44),
    ),
    "CSO": (CSO(size=200, phi=0.05, mutations=0), (0.38, 0.41, 0.74, 0.33)),
    "CSO-MA": (CSO(size=200, phi=0.05), (0.35, 0.36, 0.68, 0.29)),
}


def _five_factors(theta: tuple[float, ...], criterion: object) -> od.Problem:
    model = od.Model.glm("(x1 + x2 + x3 + x4 + x5)^2", family="negative_binomial", dispersion=0.2)
    values = dict(zip(model.parameters, theta, strict=True))
    return od.Problem(model, dict.fromkeys(model.factors, (-1, 1)), values, criterion=criterion)


def table_8(runs: int | None) -> None:
    """Each swarm alone on 20 points and their weights, for 5000 evaluations a variable."""

    def rows() -> Iterator[list[str]]:
        for number, theta in enumerate(THETAS):
            problem = _five_factors(theta, od.criteria.C("x2"))
            best, cells = problem.solve().loss, []
            for method, printed in PRINTED.values():
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", od.ConvergenceWarning)
                    options = {"method": method, "support": 20, "polish": False}
                    loss = np.mean(
                        [problem.solve(seed=s, **options).loss for s in range(runs or 2)]
                    )
                cells.append(f"{loss:.3f}, {best / loss:.0%} ({printed[number]:.2f})")
            yield [f"θ{number + 1}", f"{best:.4f}", *cells]

    title = "Mean variance and its efficiency against the certified optimum (printed variance)"
    show(title, ["", "Certified", *PRINTED], rows())
