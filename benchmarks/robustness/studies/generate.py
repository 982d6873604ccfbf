"""Draw a study from a seed: a model, a region, an aim, an uncertainty and the user's rules.

Each is drawn by itself, so every pair of features that the manual allows comes up. A study of the
kind "pair" has one rule or structure, a "triple" has two or three, and the other kinds one or two.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from benchmarks.robustness.studies import models, units
from benchmarks.robustness.studies.models import Formula, Model, Schedule, curve, values_of

_PLANS = (
    "none", "none", "share", "share", "cap", "budget", "share and budget", "constrained",
    "existing", "prior information", "support", "replicates", "fixed blocks", "random blocks",
    "split plot", "correlated", "units",
)  # fmt: skip
_STRUCTURES = (*_PLANS[-5:], "nested", "crossed")
_BLOCKS = tuple(plan for plan in _STRUCTURES if plan not in ("correlated", "units"))
#: Plans that are not drawn together: the manual refuses them, or they seldom leave any design.
_CLASHES = (
    (_STRUCTURES, (*_STRUCTURES, "budget", "constrained", "after", "support")),
    (("correlated", "units"), ("share", "cap", "replicates", "existing")),
    (("split plot", "nested"), ("cap", "replicates")),
    (("constrained",), ("share", "cap", "budget", "existing", "prior information", "after")),
    (("replicates",), ("budget", "support", "cap", "share", "constrained")),
    (("after",), ("existing", "prior information")),
)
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
class Stratum:
    """The arguments of `Blocks`. Fixed blocks have no ratio."""

    name: str
    sizes: list[int]
    ratio: float | None
    hard: list[str] = field(default_factory=list)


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
    plans: list[str] = field(default_factory=list)
    n: Any = None
    share: dict[str, float] = field(default_factory=dict)
    share_of_all: bool = False
    cap: float | None = None
    budget: float | None = None
    least_efficiency: float | None = None
    options: dict[str, Any] = field(default_factory=dict)
    strata: list[Stratum] = field(default_factory=list)
    cells: list[list[int]] | None = None
    """The runs in each row and column of crossed blocks."""
    rate: float = 1.0
    """At which correlation fades."""
    given: np.ndarray | None = None
    """Uniform numbers that choose the existing runs, or the units."""

    @property
    def model(self) -> Model:
        """The first."""
        return self.models[0]

    @property
    def finite(self) -> bool:
        """Whether every factor has levels."""
        return all(isinstance(values_of(e), list) for e in self.model.extents.values())

    @property
    def structure(self) -> str:
        """The plan that ties the runs together, if there is one."""
        return next((plan for plan in self.plans if plan in _STRUCTURES), "")

    @property
    def columns(self) -> list[str]:
        """Those of a design."""
        return [*self.model.extents, *(stratum.name for stratum in self.strata)]

    @property
    def unordered(self) -> bool:
        """Whether these are choice sets in which no rule names a place."""
        placed = self.constraint and re.search(r"_\d", self.constraint.text)
        return "opt_out" in self.model.unit and not (placed or self.share or self.budget)

    def has(self, *plans: str) -> bool:
        """Whether it has any of these."""
        return any(plan in self.plans for plan in plans)

    def __str__(self) -> str:
        region = "levels" if self.finite else "intervals"
        parts = [self.model.name, region, self.constraint and self.constraint.text, self.across]
        parts += [self.criterion, self.uncertainty, *self.plans, self.n and f"n={self.n}"]
        parts += [f"{name}={value}" for name, value in self.options.items()]
        return f"{self.seed}: {', '.join(filter(None, parts))}"


def _normal(rng: np.random.Generator) -> Model:
    """A model that takes any structure."""
    while (model := models.KINDS[rng.integers(len(models.KINDS))](rng)).slopes is None:
        pass
    return model


def _fitted(rng: np.random.Generator) -> Model:
    """A model that a few random runs determine, as they do not a lag or a ridge."""
    while (model := _normal(rng)).name.endswith(("lag", "ridge")):
        pass
    return model


_MODELS: dict[str, Callable[[np.random.Generator], Model]] = {
    "pair": lambda rng: models.KINDS[rng.integers(len(models.KINDS))](rng),
    "triple": lambda rng: (_normal if rng.random() < 0.5 else _MODELS["pair"])(rng),
    "piecewise": lambda rng: curve(rng, "piecewise"),
    "sequences": units.sequences,
    "choice sets": units.choice_sets,
    "batches": units.batches,
    "population": lambda rng: models.population(rng, further=True),
    "crossed": _normal,
    "second stage": _fitted,
}


def draw(seed: int, kind: str = "pair") -> Study:
    """The study of a seed."""
    rng = np.random.default_rng([seed, 1])
    study = Study(seed, [_MODELS[kind](rng)])
    _draw_region(study, rng)
    _draw_aim(study, rng, kind)
    if kind == "pair":
        plan = str(rng.choice([plan for plan in _PLANS if _takes(study, plan, pair=True)]))
        study.plans = [] if plan == "none" else plan.split(" and ")
    else:
        study.plans = {"crossed": ["crossed"], "second stage": ["after"]}.get(kind, [])
        for _ in range(rng.integers(2, 4) if kind == "triple" else rng.integers(3)):
            _add_plan(study, rng)
    _draw_details(study, rng)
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
    if model.constraints:
        study.constraint = model.constraints[rng.integers(len(model.constraints))]
    elif model.call == "formula":
        study.constraint = _LOGIC[rng.integers(3 * len(extents))]
    elif model.call == "glm":
        last = {name: levels[-1] for name, levels in list(extents.items())[-3:]}
        text = " & ".join(f"{name} == {level!r}" for name, level in last.items())
        study.constraint = Formula(f"!({text})", lambda t: (t[list(last)] != last).any(axis=1))
    elif not model.population:
        study.constraint = Formula("dose == 50 | t >= 6", lambda t: t.eval("dose == 50 or t >= 6"))


def _draw_aim(study: Study, rng: np.random.Generator, kind: str) -> None:
    model, roll = study.model, rng.random()
    study.criterion = str(rng.choice(["D", "D", "D", "A", "c", "Ds"]))
    chosen = rng.permutation(list(model.theta)[1:]).tolist()
    study.targets = chosen[: 1 if study.criterion == "c" else 2]
    if kind == "second stage":
        return
    if kind in ("sequences", "choice sets", "batches", "population") and roll < 0.15:
        study.across, study.criterion = str(rng.choice(["average", "maximin"])), "D"
        other = {name: model.theta[name] * rng.uniform(0.5, 1.5) for name in model.uncertain}
        study.models.append(replace(model, theta=model.theta | other))
    elif model.call == "formula" and not model.constraints and roll < 0.25:
        study.across, study.criterion = str(rng.choice(["average", "maximin"])), "D"
        while len(study.models) < 2 + (roll < 0.1):
            curved = curve(rng)
            if curved.extents.keys() == model.extents.keys() and (
                curved.slopes or kind != "crossed"
            ):
                study.models.append(curved)
    elif model.mean and len(model.extents) == 1 and roll < 0.7 and kind != "crossed":
        study.criterion, study.rival = "T", str(rng.choice(["line", "emax"]))
        return
    if model.uncertain and rng.random() < 0.35:
        study.uncertainty = str(rng.choice(["discrete prior", "discrete prior", "scenarios"]))
        for name in rng.permutation(model.uncertain)[: rng.integers(1, 3)].tolist():
            values = np.sort(model.theta[name] * rng.uniform(0.75, 1.25, rng.integers(2, 5)))
            study.atoms[name] = values.tolist(), rng.dirichlet(3 + 0 * values).tolist()


def _takes(study: Study, plan: str, pair: bool = False) -> bool:
    """Whether the manual allows a plan beside the model and the aim.

    In a pair, several models have no structure, no budget and no existing runs.
    """
    model, alone = study.model, not study.across and study.criterion != "T"
    if plan in _STRUCTURES:
        several = len(model.extents) > 1 and not study.constraint
        return (
            (alone if pair else study.criterion != "T")
            and all(each.slopes is not None for each in study.models)
            and {
                "split plot": several,
                "nested": several,
                "units": several and alone,
                "correlated": model.call == "formula"
                and len(model.extents) == 1
                and not study.finite,
                "fixed blocks": model.call != "ode" and alone,
            }.get(plan, True)
        )
    sampled = any(isinstance(extent, Schedule) for extent in model.extents.values())
    return {
        "cap": study.finite,
        "replicates": study.finite and not sampled,
        "existing": not (study.across and pair),
        "budget": not (study.across and pair),
        "share and budget": not study.across,
        "constrained": alone and study.criterion != "D",
        "prior information": alone,
    }.get(plan, True)


def _add_plan(study: Study, rng: np.random.Generator) -> None:
    barred = {"none", "share and budget", *study.plans}
    # Beside an earlier block, the best design for each model is one that the oracle cannot ask for.
    for these, those in (*_CLASHES, *[(_STRUCTURES, ("existing",))] * bool(study.across)):
        barred |= {*those * study.has(*these), *these * study.has(*those)}
    plans = [p for p in (*_PLANS, "existing", "nested") if p not in barred and _takes(study, p)]
    if plans:
        study.plans.append(str(rng.choice(plans)))


def _draw_details(study: Study, rng: np.random.Generator) -> None:
    size, several = max(len(model.theta) for model in study.models), len(study.plans) > 1
    runs = 4 * int(np.ceil(size * rng.uniform(1.5, 3) / 4))
    exact = study.has("existing", "after", "prior information", "replicates", *_STRUCTURES)
    study.n = runs if exact or rng.random() < 0.4 else None
    if study.has("share"):
        study.share_of_all = study.has("existing", "after") and rng.random() < 0.5
        sides = ["at_least", "at_most", "exactly"][
            : 3 - bool(study.structure or study.share_of_all)
        ]
        study.share = {str(rng.choice(sides)): rng.choice([0.25, 0.5])}
    if study.has("budget"):
        study.budget = (6.0 if study.model.call == "ode" else 3.0) * runs
        study.n = study.n and "auto"
    if study.has("cap"):
        study.cap = float(rng.choice([0.25, 0.3, 0.5]))
    if study.has("constrained"):
        study.least_efficiency = float(rng.choice([0.5, 0.8]))
    if study.has("support"):
        study.options["support"] = size + int(rng.integers(0, 2)) + 2 * bool(study.cap)
    if study.has("replicates"):
        few_points = study.model.unit or (study.model.call == "glm" and (size < 8 or several))
        fewest = (
            runs // 3 + 2 if few_points and (several or study.model.unit) else 2 + bool(few_points)
        )
        study.options["max_replicates"] = int(rng.integers(fewest, 2 * fewest))
    if study.has("units", "after"):
        study.given = rng.random(runs if study.has("units") else 4 * size)
    elif study.has("existing"):
        study.given = rng.random(rng.integers(1, size if study.share_of_all else 2 * size))
    if study.structure:
        study.rate = float(rng.choice([0.5, 2, 10]))
    if study.has(*_BLOCKS):
        _draw_strata(study, rng, runs)
        study.n = sum(study.strata[0].sizes)


def _draw_strata(study: Study, rng: np.random.Generator, runs: int) -> None:
    names, ratio, count = list(study.model.extents), study.rate, runs // 4 + 2
    if study.has("crossed"):
        cells = np.ones((count + 1, rng.integers(3, 6)), dtype=int)
        if rng.random() < 0.25:
            cells[0, 0], cells[-1, -1] = 0, 2
            study.cells = cells.tolist()
        may_be_fixed = study.model.call != "ode" and not study.across
        may_be_hard = len(names) > 2 and not (study.constraint or study.has("cap", "replicates"))
        for axis, name in enumerate(["row", "column"]):
            fixed = may_be_fixed and rng.random() < 0.4
            hard = [names[axis]] if may_be_hard and not fixed and rng.random() < 0.6 else []
            sizes = cells.sum(1 - axis).tolist()
            study.strata.append(Stratum(name, sizes, None if fixed else ratio / (1 + axis), hard))
    elif study.has("nested"):
        study.strata = [
            Stratum("block", [4] * count, ratio, names[:1]),
            Stratum("block2", [2] * 2 * count, 1.0, names[1:2] if names[2:] else []),
        ]
    else:
        sizes = [4] * count + [3] * (rng.random() < 0.3)
        fixed, hard = study.has("fixed blocks"), names[: study.has("split plot")]
        study.strata = [Stratum("block", sizes, None if fixed else ratio, hard)]
