"""The Python that declares a problem again and repeats its search."""

from __future__ import annotations

import dataclasses
import json
import platform
import re
import textwrap
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optdesign import criteria, swarm, uncertainty
from optdesign._util.version import __version__
from optdesign.allocation import Budget, Cap, Share
from optdesign.criteria.base import Criterion
from optdesign.criteria.names import LETTERS
from optdesign.design import Design
from optdesign.region import Levels, Region, Samples
from optdesign.report.facts import Facts, Reproduction
from optdesign.report.formats.blocks import Attachment
from optdesign.solve.across import Across
from optdesign.structure import Blocks, ChoiceSets, Correlated, Crossed, Sequences, Units
from optdesign.symbolic import Model
from optdesign.symbolic.definition import is_first_dialect
from optdesign.symbolic.model import foreign_parts, individual_of
from optdesign.symbolic.spec import to_code, to_spec
from optdesign.uncertainty.base import Uncertainty
from optdesign.uncertainty.priors import is_joint_normal

if TYPE_CHECKING:
    from optdesign.problem import Problem

_LIBRARIES = ("NumPy", "SciPy", "SymPy", "pandas", "Matplotlib")
_PLANS = (Blocks, Crossed, Correlated, Units, Sequences, ChoiceSets, Share, Cap, Budget)
_WIDTH = 72  # of a bracket's contents, which leaves room for a name and an indent
_MOST_INLINE = 2_000  # values that are written in the code itself
_MOST_ATTACHED = 300_000  # values in a file that goes with it; more are left to the reader
_IMPORTS = {
    "json": "import json",
    "Path": "from pathlib import Path",
    "np": "import numpy as np",
    "pd": "import pandas as pd",
    "stats": "from scipy import stats",
}


def script_of_result(
    problem: Problem, facts: Facts, options: Mapping[str, Any] | None, stem: str
) -> Reproduction:
    """The code of a report on one result; `options` are those of its search."""
    script, caveat = Script(problem, stem), ""
    if options is None:
        script.add(f"result = problem.{facts.origin}({script.assign('design', facts.design)})")
    else:
        script.add(f"result = {script.call('problem.solve', **options)}")
        if options.get("seed", 0) is None:
            caveat = "The search had no seed, so another run may end at another design."
        elif "time_limit" in options or not facts.converged:
            caveat = "A search that is cut short may end at another design when it is run again."
    script.add("print(result.summary())")
    return script.finished(caveat)


def script_of_comparison(
    problem: Problem, designs: Mapping[str, Design], stem: str
) -> Reproduction:
    """The code of a report on several designs."""
    script = Script(problem, stem)
    script.add(f"comparison = problem.compare({script.assign('designs', designs)})")
    script.add("print(comparison)")
    return script.finished()


class Script:
    """Statements that grow line by line, with the imports and the files that they need.

    Parameters
    ----------
    stem
        How the names of those files begin.
    """

    def __init__(self, problem: Problem, stem: str) -> None:
        self.attachments: list[Attachment] = []
        self.gaps: list[str] = list(foreign_parts(problem.model))
        """What the reader has to supply, because code cannot spell it."""
        self.first_dialect = is_first_dialect(to_spec(problem.model))
        self._stem, self._model = stem, problem.model
        self._rules = " ".join(map(str, problem.allocation))
        self._lines: list[str] = []
        self._used: set[str] = set()
        self._declare(problem, "problem", self.assign("region", problem.region))

    def _declare(self, problem: Problem, name: str, region: str) -> None:
        """Append the statements that give a problem its `name`."""
        if isinstance(across := problem.criterion, Across):
            function, entries = "od.Problem.maximin" if across.maximin else "od.Problem.average", []
            for place, (label, weight, each) in enumerate(across.candidates, 1):
                self._declare(each, own := f"{name}_{place}", region)
                entry = own if across.maximin else f"({weight!r}, {own})"
                entries.append(f"{self.literal(label)}: {entry}")
            arguments = [_bracketed("{", entries, "}")]
            if not across.standardize:
                arguments.append("standardize=False")
        else:
            self._model = problem.model
            self.add(f"model = {to_code(problem.model)}")
            function, arguments = "od.Problem", ["model", region]
            if problem.theta is not None:
                arguments.append(self.assign("theta", problem.theta))
            if problem.criterion != "D":
                arguments.append(f"criterion={self.literal(problem.criterion)}")
        call = _bracketed(f"{function}(", arguments + self._options(problem), ")")
        self.add(f"{name} = {call}")

    def _options(self, problem: Problem) -> list[str]:
        options = {
            "existing": problem.existing,
            "prior_information": problem._options()["prior_information"],
            "structure": problem.structure,
            "allocation": list(problem.allocation) or None,
        }
        return [f"{key}={self.assign(key, v)}" for key, v in options.items() if v is not None]

    def add(self, line: str) -> None:
        """Append a statement."""
        self._lines.append(line)

    def assign(self, name: str, value: Any) -> str:
        """Append a statement that gives `value` a name, and return the name."""
        self.add(f"{name} = {self.literal(value)}")
        return name

    def call(self, function: str, /, *values: Any, **named: Any) -> str:
        """Spell a call."""
        keywords = (f"{key}={self.literal(value)}" for key, value in named.items())
        return _bracketed(f"{function}(", [*map(self.literal, values), *keywords], ")")

    def finished(self, caveat: str = "") -> Reproduction:
        """The code, with the versions that ran it."""
        libraries = ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES)
        python = platform.python_version()
        versions = f"optdesign {__version__} on Python {python}, with {libraries}"
        return Reproduction(
            str(self), self.attachments, self.gaps, self.first_dialect, versions, caveat
        )

    def __str__(self) -> str:
        imports = [line for name, line in _IMPORTS.items() if name in self._used]
        return "\n".join([*imports, "import optdesign as od", "", *self._lines])

    def literal(self, value: Any) -> str:
        """Spell a value so that it is read back exactly."""
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        match value:
            case str():
                return repr(value) if {'"', "'"} & set(value) else f'"{repr(value)[1:-1]}"'
            case float() if not np.isfinite(value):
                return f'float("{value}")'
            case None | int() | float():
                return repr(value)
            case list():
                return self._list(value)
            case tuple():
                closing = ",)" if len(value) == 1 else ")"
                return _bracketed("(", list(map(self.literal, value)), closing)
            case Mapping():
                pairs = [f"{self.literal(k)}: {self.literal(v)}" for k, v in value.items()]
                return _bracketed("{", pairs, "}")
            case pd.DataFrame():
                return self._table(value)
            case pd.Categorical():
                return self.call("pd.Categorical", value.tolist(), value.categories.tolist())
        return self._part(value)

    def _part(self, value: Any) -> str:
        """Spell one of the objects from which a problem is made."""
        match value:
            case Levels():
                return self.call("od.Levels", list(value.values))
            case Samples():
                return self.call("od.Samples", **value._arguments())
            case _ if isinstance(value, _PLANS):
                (_, first), *rest = vars(value).items()
                named = {key: _as_list(given) for key, given in rest if given not in (None, ())}
                return self.call(f"od.{type(value).__name__}", _as_list(first), **named)
            case Region() if value.constraints:
                return self.call("od.Region", value.factors, constraints=list(value.constraints))
            case Region():
                return self.literal(value.factors)
            case Design():
                amounts = "weights" if value.counts is None else "counts"
                points = {name: column.tolist() for name, column in value._typed().items()}
                return self.call("od.Design", points, **{amounts: getattr(value, amounts)})
            case Uncertainty() if _belongs(value, uncertainty):
                (_, first), *others = value.arguments().items()
                first = first.get((), first) if isinstance(first, dict) else first
                return self.call(f"od.{type(value).__name__}", first, **dict(others))
            case Model():
                self.gaps += foreign_parts(value)
                return to_code(value)
            case criteria.ED() | criteria.TD():
                (_, first), *rest = vars(value).items()
                named = {key: given for key, given in rest if given is not None}
                return self.call(f"od.criteria.{type(value).__name__}", first, **named)
            case Criterion() if _belongs(value, criteria):
                given = [_as_list(each) for each in vars(value).values() if each is not None]
                return self.call(f"od.criteria.{type(value).__name__}", *given)
            case Criterion() if type(value) in LETTERS.values():
                return self.literal(type(value).__name__)
        if _belongs(value, swarm):
            pairs = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
            changed = {field.name: given for field, given in pairs if given != field.default}
            return self.call(f"od.swarm.{type(value).__name__}", **changed)
        return self._distribution(value) or self._gap(f"your own {type(value).__name__}")

    def _distribution(self, value: Any) -> str | None:
        """Spell one of SciPy's frozen distributions; None for anything else."""
        from scipy import stats

        family = getattr(value, "dist", value)
        name = str(getattr(family, "name", ""))
        if is_joint_normal(value):
            text = self.call("stats.multivariate_normal", value.mean, value.cov)
        elif family is not value and type(getattr(stats, name, None)) is type(family):
            text = self.call(f"stats.{name}", *value.args, **value.kwds)
        elif family is value and hasattr(value, "xk"):
            text = self.call("stats.rv_discrete", values=(value.xk, value.pk))
        elif _belongs(value, stats) and hasattr(value, "_original_parameters"):
            text = self.call(f"stats.{type(value).__name__}", **value._original_parameters)
        else:
            return None
        self._used.add("stats")
        return text

    def _list(self, values: list[Any]) -> str:
        evenly = len(values) > 8 and all(isinstance(value, float) for value in values)
        if evenly and np.array_equal(values, np.linspace(values[0], values[-1], len(values))):
            self._used.add("np")
            return self.call("np.linspace", values[0], values[-1], len(values))
        if len(values) > _MOST_INLINE:
            return self._attached(values, len(values), f"your list of {len(values):,} values")
        return _bracketed("[", list(map(self.literal, values)), "]")

    def _in_a_rule(self, column: Any) -> bool:
        """Whether a cap may be read from this column."""
        return bool(re.search(rf"(?<!\w){re.escape(str(column))}(?!\w)", self._rules))

    def _table(self, frame: pd.DataFrame) -> str:
        """Spell the columns of a table that the problem reads."""
        parameters = (*individual_of(self._model).parameters, *self._model.parameters)
        wanted = {*self._model.factors, *parameters, "weight", "weights"}
        frame = frame[[name for name in frame if name in wanted or self._in_a_rule(name)]]
        if frame.size > _MOST_ATTACHED:
            return self._gap(f"your table of {len(frame):,} rows")
        self._used.add("pd")
        ordered = {n: c.array for n, c in frame.items() if isinstance(c.dtype, pd.CategoricalDtype)}
        columns = {name: column.tolist() for name, column in frame.items()}
        if frame.size <= _MOST_INLINE or ordered:
            return self.call("pd.DataFrame", columns | ordered)
        return f"pd.DataFrame({self._attached(columns, frame.size, 'your table')})"

    def _attached(self, data: Any, size: int, what: str) -> str:
        if size > _MOST_ATTACHED:
            return self._gap(what)
        filename = f"{self._stem}-data{len(self.attachments) + 1}.json"
        self.attachments.append(Attachment(filename, json.dumps(data, default=str).encode()))
        self._used |= {"json", "Path"}
        return f"json.loads(Path({self.literal(filename)}).read_text())"

    def _gap(self, what: str) -> str:
        self.gaps.append(what)
        return "..."


def _as_list(value: Any) -> Any:
    """A field that is kept as a tuple is written as the list that a user would give."""
    return list(value) if isinstance(value, tuple) else value


def _belongs(value: Any, module: Any) -> bool:
    """Whether `value` is an instance of a class that the module offers under the same name."""
    return getattr(module, type(value).__name__, None) is type(value)


def _bracketed(opening: str, items: Sequence[str], closing: str) -> str:
    """Put items on one line if they fit, else as many as fit on each line."""
    line = f"{opening}{', '.join(items)}{closing}"
    if len(line) <= _WIDTH and "\n" not in line:
        return line
    if len(items) == 1 and items[0][0] in "{[":
        return line
    lines = [""]
    short = all(len(item) < 26 for item in items)
    for item in items:
        if lines[-1] and not (short and len(lines[-1] + item) < _WIDTH):
            lines.append("")
        lines[-1] += f"{item}, "
    body = textwrap.indent("\n".join(map(str.rstrip, lines)), "    ")
    return f"{opening}\n{body}\n{closing.lstrip(',')}"
