"""Covariates as centred terms of a curve, which is then that of the average patient."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optdesign.analysis.estimating.data import Data
from optdesign.errors import InputError
from optdesign.symbolic import Model, from_spec, to_spec
from optdesign.symbolic.parse.tokens import quote


@dataclass(frozen=True)
class Covariates:
    """For each column, whether its numbers stand for categories."""

    columns: Mapping[str, bool]

    @staticmethod
    def read(given: Any, model: Model, parameters: Collection[str]) -> Covariates:
        """Check a user's list of columns, or their sum as in a formula."""
        names = given.lstrip("~ ").split("+") if isinstance(given, str) else given
        names = [] if names is None else names
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise InputError(
                f"covariates lists columns, as in ['age', 'C(site)']; got {given!r:.60}."
            )
        columns = {}
        for text in map(str.strip, names):
            wrapped = re.fullmatch(r"(?:C|factor)\((.+)\)", text)
            name = (wrapped[1] if wrapped else text).strip("` ")
            if not name or "`" in name or name in (*model.factors, *model.responses):
                raise InputError(
                    f"{text!r} cannot be a covariate. Name another column of the data."
                )
            if name in parameters:
                raise InputError(f"{name!r} is also a parameter of a curve. Rename the column.")
            columns[name] = bool(wrapped)
        return Covariates(columns)

    def reader(self, model: Model) -> Model:
        """A model with the same response, for which a sheet must also have these columns."""
        return self.added(model, {name: quote(name) for name in self.columns})

    def terms(self, data: Data) -> dict[str, str]:
        """By name. A category has one for each level but its first."""
        found = {}
        for name, is_category in self.columns.items():
            column, spelt = data.points[name], quote(name)
            levels = np.unique(column).tolist()
            if len(levels) < 2:
                raise InputError(f"The covariate {name!r} has only one value. Leave it out.")
            if not (is_category or column.dtype == object or name in data.ordered):
                found[name] = f"{spelt} - ({np.average(column, weights=data.counts):.6g})"
                continue
            if column.dtype == object and not (is_category or name in data.ordered):
                _refuse_spoilt_numbers(name, levels)
            for level in levels[1:]:
                share = np.average(column == level, weights=data.counts)
                label = level.replace("`", "'") if isinstance(level, str) else f"{level:.15g}"
                found[f"{name} = {label}"] = f"({spelt} == {_literal(level)}) - {share:.6g}"
        return found

    def added(self, model: Model, terms: Mapping[str, str]) -> Model:
        """The model with a coefficient b[name] for each of the `terms`."""
        if not terms:
            return model
        spec = to_spec(model)
        if spec["kind"] == "glm":
            return from_spec(spec | {"formula": spec["formula"] + as_formula(list(terms.values()))})
        if spec["kind"] != "mean":
            raise InputError("Covariates need curves that are formulas, such as od.Model makes.")
        effects = {f"b[{name}]": text for name, text in terms.items()}
        more = "".join(f" + {quote(effect)} * ({text})" for effect, text in effects.items())
        spec["mean"] = [spec["mean"][0] + more]
        spec["factors"] = [*model.factors, *self.columns]
        spec["parameters"] = [*model.parameters, *effects]
        return from_spec(spec)


def as_formula(terms: Sequence[str]) -> str:
    """The end of an R formula."""
    return "".join(f" + I({text})" for text in terms)


def _refuse_spoilt_numbers(name: str, levels: list[str]) -> None:
    """One stray cell makes text of a whole column, and each number would become a category."""
    is_text = pd.to_numeric(pd.Series(levels), errors="coerce").isna().to_numpy()
    if is_text.mean() < 0.5:
        stray = f" because of {levels[is_text.argmax()]!r}" * bool(is_text.any())
        raise InputError(
            f"The covariate {name!r} holds numbers, but is text{stray}. Make it numeric, or if it "
            f"stands for categories, write 'C({name})'."
        )


def _literal(level: str | float) -> str:
    if not isinstance(level, str):
        return repr(level)
    if not (marks := [mark for mark in "'\"" if mark not in level]):
        raise InputError(f"The level {level!r} of a covariate has both kinds of quotes. Drop one.")
    return f"{marks[0]}{level}{marks[0]}"
