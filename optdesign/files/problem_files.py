"""A problem file: TOML whose tables mirror the arguments of `Problem` and of its `solve`."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd

from optdesign.design import Design, read_for_levels
from optdesign.errors import InputError, NoGuess
from optdesign.files.documents import read_document
from optdesign.files.plain_data import (
    Readers,
    arguments_of,
    check_keys,
    choose,
    read_criterion,
    read_optimizer,
)
from optdesign.files.plans import read_allocation, read_structure
from optdesign.files.problem_parts import Folder, read_ranges, read_region, read_theta
from optdesign.problem import Problem
from optdesign.region import Region
from optdesign.region.build import known_levels
from optdesign.region.schedules import sampled_factor
from optdesign.search.options import Options
from optdesign.solve.binding import factors_to_set, with_its_factor
from optdesign.solve.given_tables import with_covariates_of
from optdesign.structure.kinds import as_kind, form_of, headings_of
from optdesign.symbolic import Model, bind
from optdesign.symbolic.levels import is_text
from optdesign.symbolic.model import is_linear_formula, text_levels, with_opt_out, with_ranges
from optdesign.symbolic.parse.tokens import NAME
from optdesign.symbolic.spec import as_population
from optdesign.tables.atomic import FilePath, as_path
from optdesign.tables.deferred import read_for_later
from optdesign.tables.options import TableOptions

_KEYS = (
    "model",
    "population",
    "region",
    "theta",
    "criterion",
    "existing",
    "prior_information",
    "structure",
    "allocation",
    "solve",
)
_KEYS_OF_SEVERAL = (
    *("models", "combine", "standardize"),
    *("region", "criterion", "existing", "structure", "allocation", "solve"),
)
_KEYS_OF_EACH = ("name", "weight", "model", "theta", "criterion", "prior_information")
_NAMING = ("model", "models", "criterion")  # the tables whose formulas may hold dotted names
#: The key that marks each way to declare a model.
_FORMS: dict[str, Callable[..., Model]] = {"mean": Model, "formula": Model.glm, "states": Model.ode}
_MOST_BYTES, _DEEPEST = 10**7, 30


@dataclass(frozen=True)
class ProblemFile:
    """A problem, the options for its `solve`, and every file that was read to make it."""

    problem: Problem
    options: dict[str, Any]
    inputs: list[Path]


def read_problem_file(path: FilePath) -> ProblemFile:
    """Read a problem file. The tables that it names are found relative to it."""
    text, folder = read_problem_document(path), Folder(as_path(path).parent, [as_path(path)])
    return read_problem_text(text, folder, path)


def read_problem_document(path: FilePath) -> str:
    """The text of a problem file."""
    return read_document(path, _MOST_BYTES)


def read_problem_text(text: str, folder: Folder, path: FilePath | None = None) -> ProblemFile:
    """Read such text. Messages begin with any `path`."""
    data = plain_data(text, path)
    try:
        problem = (_read_several if "models" in data else _read_problem)(data, folder)
        options = _read_options(data.get("solve", {}))
    except InputError as error:
        raise _at(path, _in_file_terms(error, data)) from None
    return ProblemFile(problem, options, folder.inputs)


def plain_data(text: str, path: FilePath | None = None) -> dict[str, Any]:
    """The tables of such text, with the model's dotted names in one piece."""
    data = _parse(text, path or "The problem file")
    try:
        _check_values(data)
        dotted = {n for n in re.findall(NAME, str([data.get(k) for k in _NAMING])) if "." in n}
        return {key: _rejoined(value, dotted) for key, value in data.items()}
    except InputError as error:
        raise _at(path, str(error)) from None


def _at(path: FilePath | None, message: str) -> InputError:
    return InputError(message if path is None else f"{path}: {message}")


@dataclass(frozen=True)
class Parts:
    """Those of a problem of one model. Each is read when it is first needed."""

    data: dict[str, Any]
    folder: Folder

    @cached_property
    def individual(self) -> Model:
        """The model as [model] has it."""
        return _read_model(self.data.get("model"))

    @cached_property
    def _whole(self) -> tuple[Model, Any]:
        """The model with any population and any time of its structure, and that structure."""
        model = self.individual
        _check_placement(self.data, model)
        if "population" in self.data:
            model = as_population(model, self.data["population"])

        def units(name: Any) -> pd.DataFrame:
            with self.folder.table(name, "units") as (file, options):
                return with_covariates_of(model, read_for_later(file, options))

        structure = read_structure(self.data.get("structure"), units)
        return with_its_factor(model, structure and as_kind(structure)), structure

    @property
    def factors(self) -> list[str]:
        """Those that the region must give."""
        return factors_to_set(*self._whole)

    @cached_property
    def _runs(self) -> tuple[Region, Design | None]:
        """The region, and any existing runs."""
        model, structure = self._whole
        region = read_region(self.data.get("region"), self.factors, model, self.folder)
        return region, _read_existing(self.data, region, model, structure, self.folder)

    def parameters(self) -> Sequence[str]:
        """Those of an R formula depend on the levels of its factors."""
        (model, structure), individual = self._whole, self.individual
        if not is_linear_formula(individual):
            return individual.parameters
        region, existing = self._runs
        levels = known_levels(region, model.factors)
        for name, column in existing.points.items() if existing else ():
            more = column.explode().tolist()
            if name in levels and is_text(levels[name]) == is_text(more):
                levels[name] = tuple(dict.fromkeys([*levels[name], *more]))
        if form := form_of(structure):
            individual = with_opt_out(model, form.opt_out)
            levels = {form.member: form.labels} | levels
        return bind(with_ranges(individual, {}), levels).parameters

    def problem(self) -> Problem:
        """All of them together."""
        data, folder = self.data, self.folder
        (model, structure), (region, existing) = self._whole, self._runs
        prediction_region = partial(read_region, factors=model.factors, model=model, folder=folder)
        readers: Readers = {"region": prediction_region, "rival": _read_model, "box": read_ranges}
        return Problem(
            model,
            region,
            read_theta(data.get("theta"), self.parameters, folder),
            criterion=read_criterion(data.get("criterion", "D"), readers),
            existing=existing,
            prior_information=data.get("prior_information"),
            structure=structure,
            allocation=read_allocation(data.get("allocation")),
        )


def _read_problem(data: dict[str, Any], folder: Folder) -> Problem:
    check_keys(data, "the problem", [*_KEYS, "models"], ("model", "region"))
    return Parts(data, folder).problem()


def _read_several(data: dict[str, Any], folder: Folder) -> Problem:
    """Each table of [[models]] is a problem on the file's region, by default with its criterion."""
    check_keys(data, "a problem with [[models]]", _KEYS_OF_SEVERAL, ("region",))
    how = choose(data.get("combine", "average"), ("average", "maximin"), "way to combine")
    if not isinstance(data["models"], list) or not data["models"]:
        raise InputError("Write [[models]], in double brackets, above each of the models.")
    if how == "maximin" and "standardize" in data:
        raise InputError('standardize is for combine = "average". Delete one of them.')
    shared = {key: data[key] for key in ("region", "criterion", "structure") if key in data}
    problems: dict[str, tuple[Any, Problem]] = {}
    keys = [key for key in _KEYS_OF_EACH if key != "weight" or how == "average"]
    for place, table in enumerate(data["models"], 1):
        own = dict(check_keys(table, f"table {place} of [[models]]", keys, ["model"]))
        name, weight = str(own.pop("name", f"model {place}")), own.pop("weight", None)
        if name in problems or (weight is None) != ("weight" not in data["models"][0]):
            raise InputError(
                "Give each of [[models]] its own name, and a weight to all or to none."
            )
        try:
            problem = _read_problem(shared | own, folder)
        except InputError as error:
            raise InputError(f"{name}: {_in_file_terms(error, own)}") from None
        problems[name] = 1 / len(data["models"]) if weight is None else weight, problem
    rest: dict[str, Any] = {
        "existing": _read_existing(data, problem.region, problem.model, problem.structure, folder),
        "allocation": read_allocation(data.get("allocation")),
    }
    if how == "maximin":
        return Problem.maximin({name: each for name, (_, each) in problems.items()}, **rest)
    return Problem.average(problems, standardize=data.get("standardize", True), **rest)


def _read_existing(
    data: dict[str, Any], region: Region, model: Model, structure: Any, folder: Folder
) -> Design | None:
    if "existing" not in data:
        return None
    with folder.table(data["existing"], "existing") as (file, options):
        return read_design_for(file, model, region, options, structure)


def read_design_for(
    path: FilePath, model: Model, region: Region, options: TableOptions, structure: Any
) -> Design:
    """Read a design with what its problem tells, so that a level 01, say, is not read as 1."""
    known = known_levels(region, model.factors).items()
    levels = text_levels(model) | {name: list(some) for name, some in known if is_text(some)}
    kind = structure and as_kind(structure)
    factors = factors_to_set(model, kind) if (form := form_of(kind)) else model.factors
    samples, blocks = sampled_factor(region), headings_of(kind)
    return read_for_levels(path, factors, samples, options, levels, blocks, form)


def _parse(text: str, path: FilePath) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        message = f"{path} is not valid TOML: {error}."
        if found := re.search(r"at line (\d+)", message):
            line = text.split("\n")[int(found[1]) - 1].strip()[:100]
            message += f"\n    {line if line.isprintable() else repr(line)}"
        raise InputError(
            f'{message}\nText goes in "plain quotes", lists in [square brackets], and numbers are '
            "written as 0.5. In a path write / for \\."
        ) from None


def _check_values(data: Any, depth: int = 0) -> None:
    """Enforce what `tomllib` does not. Letters of a code page do no harm in a comment."""
    if isinstance(data, int) and abs(data) >= 2**63:
        raise InputError(f"The whole number {str(data)[:20]}... is too long. Write it like 1e20.")
    if isinstance(data, str) and "\ufffd" in data:
        raise InputError(f"{data!r:.80} has letters that are not Unicode. Save the file as UTF-8.")
    if depth > _DEEPEST:
        raise InputError("The tables are nested too deeply.")
    if isinstance(data, dict | list):
        for item in [*data, *data.values()] if isinstance(data, dict) else data:
            _check_values(item, depth + 1)


def _rejoined(data: Any, names: set[str]) -> Any:
    """Put together the model's dotted `names`, which TOML takes apart as keys without quotes."""
    if isinstance(data, list):
        return [_rejoined(item, names) for item in data]
    if not isinstance(data, dict):
        return data
    joined, pending = {}, list(data.items())
    while pending:
        key, value = pending.pop(0)
        if isinstance(value, dict) and value:
            inner = {f"{key}.{part}": item for part, item in value.items()}
            if all(any(f"{name}.".startswith(f"{path}.") for name in names) for path in inner):
                pending[:0] = inner.items()
                continue
        if key in joined:
            raise InputError(f"{key} is given twice, with and without quotes. Delete one.")
        joined[key] = _rejoined(value, names)
    return joined


def _check_placement(data: dict[str, Any], model: Model) -> None:
    """Catch a key of the problem that TOML has put in the table above it."""
    for name in ("region", "theta", "prior_information", "structure", "solve"):
        _refuse_strays(data.get(name), name, model.factors)
    if isinstance(data.get("theta"), dict):
        for name, table in data["theta"].items():
            _refuse_strays(table, f"theta.{name}", model.factors)


def _refuse_strays(table: Any, name: str, factors: tuple[str, ...] = ()) -> None:
    for key in ("criterion", "existing"):
        if isinstance(table, dict) and isinstance(table.get(key), str) and key not in factors:
            raise InputError(
                f"{key} stands under [{name}], so TOML makes it part of that table. "
                "Move it to the top of the file."
            )


def _read_model(data: Any) -> Model:
    data = {"name": data} if isinstance(data, str) else data
    _refuse_strays(data, "model")
    if isinstance(data, dict) and "name" in data:
        from optdesign.models import example

        return example(**data).model
    every_key = dict.fromkeys(key for form in _FORMS.values() for key in arguments_of(form)[0])
    marks = [key for key in check_keys(data, "[model]", ["name", *every_key]) if key in _FORMS]
    if len(marks) != 1:
        raise InputError(
            "[model] needs just one of these keys: mean (an expression), formula (an R model "
            "formula), states (differential equations) or name (a model of the catalogue)."
        )
    keys, required = arguments_of(_FORMS[marks[0]])
    required += ["factors"] * (marks == ["mean"])
    return _FORMS[marks[0]](**check_keys(data, f"a [model] with {marks[0]}", keys, required))


def _read_options(data: Any) -> dict[str, Any]:
    options = dict(check_keys(data, "[solve]", arguments_of(Options)[0]))
    if isinstance(options.get("method"), dict):
        options["method"] = read_optimizer(options["method"])
    return options


def _in_file_terms(error: InputError, data: dict[str, Any]) -> str:
    """Reword the one message of the library whose mend is Python."""
    if isinstance(error, NoGuess) and "theta" not in data:
        cause = str(error).partition(". ")[0]
        return f"{cause}: fill in a table [theta] with a guess for each parameter."
    return str(error)
