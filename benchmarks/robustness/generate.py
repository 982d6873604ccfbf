"""Draw a design problem from a seed.

A case is kept in natural units, in which the checker works. The library gets it with every factor
and parameter rescaled, by up to twelve decades either way.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import sympy

import optdesign as od
from optdesign.symbolic import to_spec

CRITERIA = ("D", "D", "D", "A", "E", "I", "G", "c", "c", "L", "Ds", "Phi", "Compound")
UNCERTAINTIES = ("local",) * 6 + ("minimax", "regret", "hurwicz", "bayes", "scenarios", "draws")
REGIONS = ("box",) * 4 + ("levels", "mixed", "table", "polytope", "curved", "mixture")
DISPERSION = 0.5
_FAMILIES = ("gaussian", "binomial", "poisson", "gamma", "negative_binomial")
_SHAPES = (
    "x**2", "x**3", "exp(-{0}*x)", "x/({0}/4 + x)", "1/(1 + exp(-8*{0}*(x - 0.5)))",
    "exp(-20*(x - {0}/3)**2)", "sin(3*{0}*x)", "log(x + {0}/5)", "x**{0}", "Abs(x - 0.37)",
)  # fmt: skip


def _unset() -> np.ndarray:
    return np.empty(0)


@dataclass
class Case:
    """A problem in natural units; `x_units` and `theta_units` turn it into the library's."""

    seed: int
    name: str
    mean: sympy.Expr
    family: str
    factors: list[str]
    low: np.ndarray
    high: np.ndarray
    parameters: list[str]
    theta: np.ndarray
    x_units: np.ndarray = field(default_factory=_unset)
    theta_units: np.ndarray = field(default_factory=_unset)
    region: str = "box"
    levels: dict[int, np.ndarray] = field(default_factory=dict)
    table: np.ndarray | None = None
    criterion: str = "D"
    targets: np.ndarray = field(default_factory=_unset)
    """Gradients (q, p) in the library's units."""
    power: float = 2.0
    uncertainty: str = "local"
    spread: np.ndarray = field(default_factory=_unset)
    rows: np.ndarray | None = None
    optimism: float = 0.0
    n: int | None = None

    def __str__(self) -> str:
        size = f", n={self.n}" if self.n else ""
        return (
            f"{self.seed}: {self.name}, {self.region}, {self.criterion}, {self.uncertainty}{size}"
        )

    def constraint(self, u: Any) -> Any:
        """At most 0 (for a mixture, exactly 0) inside, in coordinates that run from 0 to 1."""
        if self.region == "polytope":
            return sum(u) - 0.7 * len(u)
        return sum(u) - 1 if self.region == "mixture" else 0.3 - sum((v - 0.9) ** 2 for v in u)


@cache
def _catalogue() -> list[tuple[str, od.Problem]]:
    problems = [(name, od.models.example(name)) for name in od.models.catalogue()["name"]]
    plain = [
        (n, p) for n, p in problems if not p.region.constraints and "ariance" not in str(p.model)
    ]
    plain = [
        (n, p) for n, p in plain if p.model.family in _FAMILIES and "sd" not in to_spec(p.model)
    ]
    return [(n, p) for n, p in plain if not p.model.mean.atoms(sympy.core.function.AppliedUndef)]


def _from_catalogue(seed: int, rng: np.random.Generator) -> Case:
    name, problem = _catalogue()[rng.integers(len(_catalogue()))]
    model = problem.model
    low, high = np.array([problem.region.factors[factor] for factor in model.factors]).T
    theta = np.array([(problem.theta or {}).get(p, 1.0) for p in model.parameters])
    mean = model.mean.xreplace(
        {s: sympy.Symbol(s.name, real=True) for s in model.mean.free_symbols}
    )
    theta = theta * rng.uniform(0.85, 1.15, len(theta))
    return Case(
        seed, name, mean, model.family, [*model.factors], low, high, [*model.parameters], theta
    )


def _at_random(seed: int, rng: np.random.Generator) -> Case:
    factors = [f"x{i + 1}" for i in range(rng.choice([1, 1, 2, 2, 3, 4]))]
    terms, values = ["b0"], {"b0": rng.uniform(-1, 1)}

    def parameter(value: float) -> str:
        values[name := f"b{len(values)}"] = value
        return name

    for factor in factors:
        for shape in rng.choice(_SHAPES, 2 if len(factors) == 1 else 1, replace=False):
            shape = str(shape).replace("exp", "EXP").replace("x", factor).replace("EXP", "exp")
            inner = parameter(rng.uniform(1, 2.5)) if "{0}" in shape else ""
            terms.append(
                f"{parameter(rng.choice([-1, 1]) * rng.uniform(0.7, 2))}*{shape.format(inner)}"
            )
    for a, b in itertools.combinations(factors, 2):
        if rng.random() < 0.3:
            terms.append(f"{parameter(rng.uniform(-1, 1))}*{a}*{b}")
    family = str(rng.choice(["gaussian", "gaussian", "binomial", "poisson", "gamma"]))
    names = {name: sympy.Symbol(name, real=True) for name in [*factors, *values]}
    eta = sympy.sympify(" + ".join(terms), names)
    mean = {"gaussian": eta, "binomial": 1 / (1 + sympy.exp(-eta))}.get(family, sympy.exp(eta))
    ends = np.zeros(len(factors)), np.ones(len(factors))
    name = f"random {family} in {len(factors)}"
    return Case(
        seed, name, mean, family, factors, *ends, list(values), np.array([*values.values()])
    )


def draw(seed: int) -> Case:
    """The case of a seed."""
    rng = np.random.default_rng(seed)
    case = (_from_catalogue if rng.random() < 0.6 else _at_random)(seed, rng)
    size, count = len(case.theta), len(case.factors)
    case.criterion, case.uncertainty = str(rng.choice(CRITERIA)), str(rng.choice(UNCERTAINTIES))
    # Criteria that add up the parameters' variances lose all meaning under wildly mixed units.
    decades = 2 if case.criterion in ("A", "E", "Phi", "L") else 12
    case.x_units = 10.0 ** rng.integers(-6, 7, count)
    case.theta_units = 10.0 ** (rng.integers(-decades, decades + 1, size) * (rng.random() < 0.7))
    chosen = rng.permutation(size)[
        : 1 if case.criterion in ("c", "Compound") else max(1, size // 2)
    ]
    case.targets = np.eye(size)[chosen]
    if case.criterion == "c" and rng.random() < 0.5:
        case.targets = rng.normal(size=(1, size)) / case.theta_units
    case.power, case.optimism = float(rng.choice([0.5, 2, 5])), float(rng.choice([0.2, 0.5, 0.9]))
    _draw_region(case, rng)
    case.spread = np.zeros(size)
    if case.uncertainty != "local":
        varied = rng.permutation(size)[: rng.integers(1, 4)]
        case.spread[varied] = np.abs(case.theta[varied]) * rng.uniform(0.05, 0.4, len(varied))
    if case.uncertainty in ("scenarios", "draws"):
        case.rows = case.theta + case.spread * rng.uniform(-1, 1, (rng.choice([3, 20, 100]), size))
    if rng.random() < 0.15:
        case.n = size + int(rng.choice([0, 1, 3, 10, 100]))
    return case


def _draw_region(case: Case, rng: np.random.Generator) -> None:
    count, kind = len(case.factors), str(rng.choice(REGIONS))
    if count == 1 and kind in ("mixed", "mixture"):
        kind = "box"
    case.region = kind
    if kind == "table":
        case.table = case.low + (case.high - case.low) * rng.random(
            (rng.choice([40, 500, 30_000]), count)
        )
    for axis in range(count if kind == "levels" else int(kind == "mixed")):
        levels = rng.choice([12, 50, 1001]) if count == 1 else rng.choice([5, 9])
        case.levels[axis] = np.linspace(case.low[axis], case.high[axis], levels)


def declare(case: Case) -> od.Problem:
    """Hand a case to the library, in its rescaled units."""
    names, units = case.factors + case.parameters, np.r_[case.x_units, case.theta_units]
    symbols = [sympy.Symbol(name, real=True) for name in names]
    mean = case.mean.xreplace(
        {s: s / sympy.Float(u) for s, u in zip(symbols, units, strict=True) if u != 1}
    )
    model = od.Model(
        mean, factors=case.factors, parameters=case.parameters, family=case.family,
        dispersion=DISPERSION if case.family == "negative_binomial" else None,
    )  # fmt: skip
    return od.Problem(model, _region(case), _theta(case), criterion=_criterion(case))


def _region(case: Case) -> Any:
    if case.table is not None:
        return pd.DataFrame(case.table * case.x_units, columns=case.factors)
    low, high = case.low * case.x_units, case.high * case.x_units
    extents: dict[str, Any] = {name: (low[i], high[i]) for i, name in enumerate(case.factors)}
    for axis, levels in case.levels.items():
        extents[case.factors[axis]] = od.Levels(levels * case.x_units[axis])
    if case.region not in ("polytope", "curved", "mixture"):
        return extents
    u = [(sympy.Symbol(name) - low[i]) / (high[i] - low[i]) for i, name in enumerate(case.factors)]
    return od.Region(
        extents, [f"{case.constraint(u)} {'==' if case.region == 'mixture' else '<='} 0"]
    )


def _theta(case: Case) -> Any:
    if case.rows is not None:
        rows = pd.DataFrame(case.rows * case.theta_units, columns=case.parameters)
        return od.Minimax(rows) if case.uncertainty == "scenarios" else od.Bayes(rows)
    centre, spread = case.theta * case.theta_units, case.spread * case.theta_units
    if case.uncertainty == "local":
        return dict(zip(case.parameters, centre, strict=True))
    box = {
        name: (centre[j] - spread[j], centre[j] + spread[j])
        for j, name in enumerate(case.parameters)
    }
    if case.uncertainty == "hurwicz":
        return od.Hurwicz(box, case.optimism)
    return {"minimax": od.Minimax, "regret": od.Regret, "bayes": od.Bayes}[case.uncertainty](box)


def _criterion(case: Case) -> Any:
    criteria, targets = od.criteria, case.targets.tolist()
    return {
        "c": lambda: criteria.C(targets[0]),
        "L": lambda: criteria.L(targets),
        "Ds": lambda: criteria.Ds(targets),
        "Phi": lambda: criteria.Phi(case.power),
        "Compound": lambda: criteria.Compound([(0.6, "D"), (0.4, criteria.C(targets[0]))]),
    }.get(case.criterion, lambda: case.criterion)()
