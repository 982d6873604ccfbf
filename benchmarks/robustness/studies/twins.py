"""The same study in other words: renamed and reordered, or with a feature that changes nothing."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.robustness.studies.generate import Study
from benchmarks.robustness.studies.models import Array, Places, Schedule, values_of

#: Names that mean something else to SymPy, to R or in a table, and others that are merely unusual.
_NAMES = (
    "E", "S", "N", "O", "Q", "beta", "gamma", "lambda", "zeta", "θ", "log.dose", "K_m", "rate",
    "weight", "Temp", "pH", "x", "n", "k", "w", "z9", "_u",
)  # fmt: skip
_FIXED = re.compile(r"Intercept|scale|additive.*|proportional.*|.*[(\[:].*")
"""Parameters whose names are not the user's to choose."""


@dataclass
class Twin:
    """What differs from the study. The default is the study itself."""

    names: dict[str, str] = field(default_factory=dict)
    """New names. With any, the factors, the terms and the parameters are also listed backwards."""
    idle: str = ""
    value: Any = None

    def __str__(self) -> str:
        return f"with the idle {self.idle} {self.value}" if self.idle else f"with {self.names}"

    def renamed(self, given: Any) -> Any:
        """Text, with the new names in it; or a collection that holds such text."""
        if isinstance(given, str) and self.names:
            word = rf"(?<![\w.'])({'|'.join(self.names)})(?=(_\d+)?\b)"
            return re.sub(word, lambda found: self.names[found[1]], given)
        if isinstance(given, dict):
            return {self.renamed(key): self.renamed(value) for key, value in given.items()}
        return [*map(self.renamed, given)] if isinstance(given, list) else given

    def ordered(self, given: Any) -> Any:
        """A list or a dict, renamed and in the twin's order."""
        given, step = self.renamed(given), -1 if self.names else 1
        return dict([*given.items()][::step]) if isinstance(given, dict) else given[::step]

    def restored(self, table: pd.DataFrame) -> pd.DataFrame:
        """With the study's own names on its columns."""
        return table.rename(columns={new: old for old, new in self.names.items()})


def renamed(study: Study, rng: np.random.Generator) -> Twin:
    """The twin with other names."""
    old = [name for m in study.models for name in [*m.extents, *m.theta, *m.known]]
    old += ["period"] * ("periods" in study.model.unit)
    old = [name for name in dict.fromkeys(old) if not _FIXED.fullmatch(name)]
    names = dict(zip(old, rng.permutation(_NAMES).tolist(), strict=False))
    for name, extent in study.model.extents.items():
        if isinstance(extent, Schedule):  # the samples of a factor with a dot are numbered `time_1`
            names[name] = names[name].replace(".", "_")
    return Twin(names)


def idle(study: Study, points: pd.DataFrame, amounts: Array, rng: np.random.Generator) -> Twin:
    """A twin with one more feature, under which the given design is as good as it was."""
    model, options = study.model, study.options
    name, extent = [*model.extents.items()][-1]
    values = values_of(extent)
    within = f"%in% c({str(values)[1:-1]})" if isinstance(values, list) else f"<= {2 * values[1]}"
    found: dict[str, Any] = {"constraint": f"{name} {within}"}
    counted = study.cap or {"support", "max_replicates"} & {*options}
    # To name a place in a choice set is to make its order count, and so to make more points.
    if study.structure != "units" and not (counted and study.unordered):
        share = amounts @ np.asarray(model.condition.at(points)) / amounts.sum()
        found["share"] = {"at_least": share / 2} if share > 0.5 else {"at_most": (1 + share) / 2}
    if not study.atoms and model.uncertain and not study.has("after"):
        found[str(rng.choice(["prior", "scenario"]))] = "of one point"
    relative = study.across or study.least_efficiency
    if study.budget and not study.across:
        found["budget"] = 100 * study.budget
    elif study.n and not (study.budget or study.structure or relative):
        found["budget"] = 3.0 * amounts @ np.asarray(model.cost.at(points))
    if study.finite and not counted and study.structure != "units":
        found["cap"] = (1 + amounts.max() / amounts.sum()) / 2 if not study.structure else 1.0
    if not counted and not study.structure and not isinstance(extent, Places):
        found["support"] = len(points) + 3
    chosen = str(rng.choice(list(found)))
    return Twin(idle=chosen, value=found[chosen])
