"""The region and the parameter values of a problem file, and the tables that they name."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from optdesign._util.advice import advising
from optdesign._util.columns import is_number
from optdesign.errors import InputError
from optdesign.files.plain_data import check_keys, choose, freeze, joint_normal
from optdesign.region import Levels, Region, Samples
from optdesign.symbolic.model import Model, text_levels
from optdesign.tables.atomic import as_path
from optdesign.tables.deferred import read_columns
from optdesign.tables.options import OPTIONS, TableOptions
from optdesign.uncertainty import Bayes, Hurwicz, Minimax, Regret

UNCERTAINTIES = ("minimax", "regret", "hurwicz", "bayes")
_TABLE_OPTIONS = {"sheet": (str, int), "decimal": (str,), "encoding": (str,), "text": (list, str)}
_JOINT_KEYS = ("parameters", "mean", "covariance")


@dataclass(frozen=True)
class Folder:
    """The folder of a problem file, and the files that have been read from it."""

    path: Path
    inputs: list[Path]

    def locate(self, name: str) -> Path:
        """The file that a name in the problem file stands for."""
        return self.path / as_path(name)

    @contextmanager
    def table(self, data: Any, key: str) -> Iterator[tuple[Path, TableOptions]]:
        """Give the file that a key names and its options, for a block that reads it."""
        data = data if isinstance(data, dict) else {"file": data}
        options: Any = dict(check_keys(data, key, ["file", *_TABLE_OPTIONS], ["file"]))
        if not isinstance(name := options.pop("file"), str):
            raise InputError(f'{key} must name a file, as in {key} = "{key}.csv".')
        for option, value in options.items():
            if type(value) not in _TABLE_OPTIONS[option]:
                raise InputError(f"The {option} of {key} must be text; got {value!r:.60}.")

        def as_a_key(option: str, value: Any) -> str | None:
            file, given = (json.dumps(each, ensure_ascii=False) for each in (name, value))
            return f"{key} = {{ file = {file}, {option} = {given} }}" if option in OPTIONS else None

        self.inputs.append(self.locate(name))
        with advising(as_a_key):
            yield self.inputs[-1], options

    def read(
        self, data: Any, key: str, columns: Sequence[str], levels: Mapping[str, Sequence[str]] = {}
    ) -> pd.DataFrame:
        """Read the table that a key names."""
        with self.table(data, key) as (file, options):
            return read_columns(file, columns, options, levels)


def read_region(data: Any, factors: Sequence[str], model: Model, folder: Folder) -> Region:
    """Read a design region or a prediction region."""
    data = {"candidates": data} if isinstance(data, str) else data
    check_keys(data, "[region]", [*factors, "candidates", "constraints"])
    extents = {name: _read_extent(name, value) for name, value in data.items() if name in factors}
    rest = {key: value for key, value in data.items() if key not in factors}
    if "candidates" not in rest:
        check_keys(extents, "[region]", factors, factors)
        return Region(extents, rest.get("constraints", ()))
    if extents:
        raise InputError(f"[region] has both candidates and {next(iter(extents))}. Keep one kind.")
    table = folder.read(rest["candidates"], "candidates", factors, text_levels(model))
    return Region(table, rest.get("constraints", ()))


def _read_extent(name: str, value: Any) -> Any:
    if isinstance(value, list) and len(value) == 2 and all(map(is_number, value)):
        raise InputError(
            f"{name} = {value} could be an interval or two levels. Write "
            f"{name} = {{ interval = {value} }} or {name} = {{ levels = {value} }}."
        )
    if isinstance(value, str):
        raise InputError(
            f"{name} is given as one text in quotes. Write {name} = {{ interval = [low, high] }}, "
            f'or list its levels: {name} = ["a", "b"].'
        )
    if not isinstance(value, dict):
        return value
    if value and all(isinstance(each, dict) for each in value.values()):
        return {response: _read_samples(name, each) for response, each in value.items()}
    if value.keys() & {"samples", "windows"}:
        return _read_samples(name, value)
    keys = set(check_keys(value, f"the factor {name}", ("interval", "levels", "step")))
    if keys not in ({"interval"}, {"levels"}, {"interval", "step"}):
        raise InputError(
            f"Give the factor {name} either an interval or levels. An interval may have a step."
        )
    if "levels" in value:
        return Levels(value["levels"])
    ends = value["interval"]
    if not isinstance(ends, list) or len(ends) != 2 or not all(map(is_number, ends)):
        raise InputError(f"The interval of {name} must be two numbers [low, high]; got {ends!r}.")
    if ends[0] >= ends[1]:
        raise InputError(
            f"The interval of {name} is {ends}. Put a lower end before a higher one, "
            f"or fix the factor with {name} = {ends[0]}."
        )
    return Levels.between(ends[0], ends[1], step=value["step"]) if "step" in value else tuple(ends)


def _read_samples(name: str, table: dict[str, Any]) -> Samples:
    own = ("windows", "spacing", "fixed", "shared")
    check_keys(table, f"the samples of {name}", ("samples", "interval", "levels", "step", *own))
    options = {key: table[key] for key in own if key in table}
    if isinstance(windows := options.get("windows"), list):
        options["windows"] = [_read_extent(name, {"interval": each}) for each in windows]
    times = {key: value for key, value in table.items() if key not in ("samples", *own)}
    return Samples(table.get("samples"), _read_extent(name, times) if times else None, **options)


def read_theta(data: Any, parameters: Callable[[], Sequence[str]], folder: Folder) -> Any:
    """Read parameter values, or an uncertainty about them; `parameters` gives their names."""
    if data is None:
        return None
    if not isinstance(data, dict):
        raise InputError("theta must be a table [theta] with a line for each parameter.")
    if len(data) != 1 or not isinstance(next(iter(data.values())), dict):
        for name, value in data.items():
            if isinstance(value, str):
                raise InputError(
                    f"{name} under [theta] must be a number, without quotes, such as 0.5; got "
                    f"{value!r:.40}."
                )
            if not is_number(value) or isinstance(value, bool):
                raise InputError(
                    f"{name} under [theta] must be a number, without quotes. For intervals, "
                    "scenarios or a prior, put all the parameters under [theta.minimax], "
                    "[theta.regret], [theta.hurwicz] or [theta.bayes]. Quote a name that holds a "
                    'dot or a bracket: "b.0" = 1.'
                )
        return data
    ((name, table),) = data.items()
    kind, table = choose(name, UNCERTAINTIES, "uncertainty"), dict(table)
    if kind == "bayes":
        return _read_prior(table, parameters(), folder)
    if kind == "hurwicz" and "optimism" not in table:
        raise InputError("[theta.hurwicz] needs an optimism from 0 to 1, as in optimism = 0.5.")
    optimism: Any = table.pop("optimism") if kind == "hurwicz" else None
    box = _read_box(table, f"[theta.{kind}]", parameters(), folder)
    if kind == "hurwicz":
        return Hurwicz(box, optimism)
    return Minimax(box) if kind == "minimax" else Regret(box)


def _read_box(table: dict[str, Any], where: str, parameters: Sequence[str], folder: Folder) -> Any:
    check_keys(table, where, [*parameters, "scenarios"])
    if "scenarios" in table and "scenarios" not in parameters:
        check_keys(table, f"{where} with scenarios", ["scenarios"])
        return folder.read(table["scenarios"], "scenarios", parameters)
    return read_ranges(table)


def read_ranges(table: Any) -> Any:
    """Read an interval or a number for each parameter."""
    if not isinstance(table, dict):
        raise InputError("A box is a table with [low, high] or a number for each parameter.")
    return {name: _read_range(name, value) for name, value in table.items()}


def _read_range(name: str, value: Any) -> Any:
    """A parameter has no levels, so a bare pair is an interval."""
    if isinstance(value, dict):
        return check_keys(value, f"the parameter {name}", ["interval"], ["interval"])["interval"]
    return value


def _read_prior(table: dict[str, Any], parameters: Sequence[str], folder: Folder) -> Bayes:
    check_keys(table, "[theta.bayes]", [*parameters, "draws", "weights", "multivariate_normal"])
    if "draws" in table and "draws" not in parameters:
        weights = check_keys(table, "[theta.bayes] with draws", ["draws", "weights"]).get("weights")
        if not isinstance(weights, str | None):
            raise InputError('weights must name a column of the draws, as in weights = "w".')
        columns = [*parameters, weights] if weights else parameters
        draws = folder.read(table["draws"], "draws", columns)
        spare = [name for name in draws if name not in parameters]
        found = (name for name in spare if name.casefold() in ("weight", "weights"))
        return Bayes(draws, weights or next(found, None))
    prior: dict[Any, Any] = {}
    for name, value in table.items():
        if name == "multivariate_normal":
            prior |= dict(map(_read_joint, value if isinstance(value, list) else [value]))
        elif isinstance(value, dict) and "interval" not in value:
            keywords = dict(value)
            if "distribution" not in keywords:
                raise InputError(
                    f'The prior of {name} needs a name, as in {{ distribution = "norm", loc = 0, '
                    "scale = 1 }."
                )
            prior[name] = freeze(keywords.pop("distribution"), (), keywords)
        else:
            prior[name] = _read_range(name, value)
    return Bayes(prior)


def _read_joint(data: Any) -> tuple[tuple[str, ...], Any]:
    names = check_keys(data, "multivariate_normal", _JOINT_KEYS, _JOINT_KEYS)["parameters"]
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError('The parameters of multivariate_normal are names, as in ["a", "b"].')
    return tuple(names), joint_normal(data["mean"], data["covariance"])
