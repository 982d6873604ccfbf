"""Draw a study from a seed: a model, a region, an aim, an uncertainty and the user's rules.

Each is drawn by itself, so every pair of features that the manual allows comes up.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.robustness.studies.models import KINDS, Formula, Model, curve

_PLANS = (
    "none", "none", "share", "share", "cap", "budget", "share and budget", "constrained",
    "existing", "prior information", "support", "replicates", "fixed blocks", "random blocks",
    "split plot", "correlated", "units",
)  # fmt: skip
STRUCTURES = _PLANS[-5:]
_LOGIC = (
    Formula("x1 == 0 | x1 >= 0.35", lambda t: (t["x1"] == 0) | (t["x1"] >= 0.35)),
    Formula("not (x1 > 0.45 and x1 < 0.7)", lambda t: (t["x1"] <= 0.45) | (t["x1"] >= 0.7)),
    Formula(
        "x1 %in% c(0, 0.25, 0.5) | x1 >= 0.75",
        lambda t: t["x1"].isin([0, 0.25, 0.5]) | (t["x1"] >= 0.75),
    ),
    Formula("x1 <= 0.6 or x2 <= 0.4", lambda t: (t["x1"] <= 0.6) | (t["x2"] <= 0.4)),
    Formula("(x1 > 0.5) + (x2 > 0.7) <= 1", lambda t: (t["x1"] <= 0.5) | (t["x2"] <= 0.7)),
    Formula("x1 * (1 - x2) == 0 | x1 >= 0.8", lambda t: t.eval("x1 == 0 or x2 == 1 or x1 >= 0.8")),
)


@dataclass
class Study:
    """A problem, as plain data."""

    seed: int
    models: list[Model]
    """They share the region of the first."""
    constraint: Formula | None = None
    criterion: str = "D"
    targets: list[str] = field(default_factory=list)
    rival: str = ""
    uncertainty: str = "local"
    atoms: dict[str, tuple[list[float], list[float]]] = field(default_factory=dict)
    """For each uncertain parameter, its values and their probabilities."""
    across: str = ""
    plan: str = "none"
    n: Any = None
    share: dict[str, float] = field(default_factory=dict)
    cap: float | None = None
    budget: float | None = None
    least_efficiency: float | None = None
    options: dict[str, Any] = field(default_factory=dict)
    blocks: list[int] = field(default_factory=list)
    ratio: float = 1.0
    """Of the variances of blocks and runs; or the rate at which correlation fades."""
    given: np.ndarray | None = None
    """Uniform numbers that choose the existing runs, or the units."""

    @property
    def model(self) -> Model:
        """The first."""
        return self.models[0]

    @property
    def finite(self) -> bool:
        """Whether every factor has levels."""
        return all(isinstance(getattr(e, "times", e), list) for e in self.model.extents.values())

    def __str__(self) -> str:
        region = "levels" if self.finite else "intervals"
        parts = [self.model.name, region, self.constraint and self.constraint.text, self.across]
        parts += [self.criterion, self.uncertainty, self.plan, self.n and f"n={self.n}"]
        parts += [f"{name}={value}" for name, value in self.options.items()]
        return f"{self.seed}: {', '.join(filter(None, parts))}"


def draw(seed: int) -> Study:
    """The study of a seed."""
    rng = np.random.default_rng([seed, 1])
    study = Study(seed, [KINDS[rng.integers(len(KINDS))](rng)])
    _draw_region(study, rng)
    _draw_aim(study, rng)
    study.plan = str(rng.choice([plan for plan in _PLANS if _takes(study, plan)]))
    _draw_plan(study, rng)
    if rng.random() < 0.1:
        study.options["time_limit"] = float(rng.choice([0.5, 2]))
    return study


def _draw_region(study: Study, rng: np.random.Generator) -> None:
    model, extents = study.model, study.model.extents
    if rng.random() < 0.4:
        for name, extent in extents.items():
            if isinstance(extent, tuple):
                extents[name] = np.linspace(*extent, rng.choice([9, 21])).round(6).tolist()
    if rng.random() > 0.35:
        return
    if model.call == "formula":
        study.constraint = _LOGIC[rng.integers(3 * len(extents))]
    elif model.call == "glm":
        last = {name: levels[-1] for name, levels in list(extents.items())[-3:]}
        text = " & ".join(f"{name} == {level!r}" for name, level in last.items())
        study.constraint = Formula(f"!({text})", lambda t: (t[list(last)] != last).any(axis=1))
    elif not model.population:
        study.constraint = Formula("dose == 50 | t >= 6", lambda t: t.eval("dose == 50 or t >= 6"))


def _draw_aim(study: Study, rng: np.random.Generator) -> None:
    model, roll = study.model, rng.random()
    study.criterion = str(rng.choice(["D", "D", "D", "A", "c", "Ds"]))
    chosen = rng.permutation(list(model.theta)[1:]).tolist()
    study.targets = chosen[: 1 if study.criterion == "c" else 2]
    if model.call == "formula" and roll < 0.25:
        study.across, study.criterion = str(rng.choice(["average", "maximin"])), "D"
        while len(study.models) < 2 + (roll < 0.1):
            if (other := curve(rng)).extents.keys() == model.extents.keys():
                study.models.append(other)
    elif model.mean and len(model.extents) == 1 and roll < 0.7:
        study.criterion, study.rival = "T", str(rng.choice(["line", "emax"]))
        return
    if model.uncertain and rng.random() < 0.35:
        study.uncertainty = str(rng.choice(["discrete prior", "discrete prior", "scenarios"]))
        for name in rng.permutation(model.uncertain)[: rng.integers(1, 3)].tolist():
            values = np.sort(model.theta[name] * rng.uniform(0.75, 1.25, rng.integers(2, 5)))
            study.atoms[name] = values.tolist(), rng.dirichlet(3 + 0 * values).tolist()


def _takes(study: Study, plan: str) -> bool:
    """Whether the manual allows a plan beside what has been drawn."""
    model, alone = study.model, not study.across and study.criterion != "T"
    if plan in STRUCTURES:
        several = len(model.extents) > 1 and not study.constraint
        return (
            alone
            and model.slopes is not None
            and {
                "split plot": several,
                "units": several,
                "correlated": model.call == "formula"
                and len(model.extents) == 1
                and not study.finite,
                "fixed blocks": model.call != "ode",
            }.get(plan, True)
        )
    return {
        "cap": study.finite,
        "replicates": study.finite and not model.population,
        "existing": not study.across,
        "budget": not study.across,
        "share and budget": not study.across,
        "constrained": alone and study.criterion != "D",
        "prior information": alone,
    }.get(plan, True)


def _draw_plan(study: Study, rng: np.random.Generator) -> None:
    plan, size = study.plan, max(len(model.theta) for model in study.models)
    runs = 4 * int(np.ceil(size * rng.uniform(1.5, 3) / 4))
    exact = plan in ("existing", "prior information", "replicates", *STRUCTURES)
    study.n = runs if exact or rng.random() < 0.4 else None
    if "share" in plan:
        study.share = {str(rng.choice(["at_least", "at_most", "exactly"])): rng.choice([0.25, 0.5])}
    if "budget" in plan:
        study.budget = (6.0 if study.model.call == "ode" else 3.0) * runs
        study.n = study.n and "auto"
    if plan == "cap":
        study.cap = float(rng.choice([0.25, 0.3, 0.5]))
    elif plan == "constrained":
        study.least_efficiency = float(rng.choice([0.5, 0.8]))
    elif plan == "support":
        study.options["support"] = size + int(rng.integers(0, 2))
    elif plan == "replicates":
        fewest = 3 if study.model.call == "glm" and size < 8 else 2  # a small factorial fills up
        study.options["max_replicates"] = int(rng.integers(fewest, 2 * fewest))
    elif plan in ("existing", "units"):
        study.given = rng.random(runs if plan == "units" else rng.integers(1, 2 * size))
    if plan in STRUCTURES:
        study.ratio = float(rng.choice([0.5, 2, 10]))
    if plan in STRUCTURES[:3]:
        study.blocks = [4] * (runs // 4 + 2) + [3] * (rng.random() < 0.3)
        study.n = sum(study.blocks)
