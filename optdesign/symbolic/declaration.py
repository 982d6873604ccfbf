"""A model's arguments, with the definition and the kernel that follow from them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from optdesign.errors import InputError
from optdesign.symbolic import checks
from optdesign.symbolic.definition import Definition, define, with_settings
from optdesign.symbolic.dosing import plain_doses
from optdesign.symbolic.glm.coding import AWAITED, read_ranges
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.formula import FormulaKernel
from optdesign.symbolic.lags import lags_among
from optdesign.symbolic.levels import Levels, as_named, encode, is_logical, is_text, read_levels
from optdesign.symbolic.likelihoods.exponential import ExponentialFamily
from optdesign.symbolic.likelihoods.family import SETTINGS, Family
from optdesign.symbolic.parse.parser import parse
from optdesign.symbolic.parse.printing import as_text, as_texts

if TYPE_CHECKING:
    from optdesign.symbolic.glm.formula import LinearFormula

_MAX_BINDINGS = 32


def _formulas(values: Any, what: str) -> dict[str, str]:
    return {name: as_text(value) for name, value in checks.named(values, what).items()}


def _constants(values: Any, what: str) -> dict[str, float]:
    return {
        name: checks.finite_number(value, f"The constant {name!r}")
        for name, value in checks.named(values, what).items()
    }


def likely_factors(names: list[str]) -> list[str]:
    """A guess at which names of a formula the experimenter sets."""
    return [name for name in names if name.casefold() in ("x", "t", "dose", "time")] or names[-1:]


def _without_factors(mean: Any) -> InputError:
    texts = as_texts(mean)
    names = list(dict.fromkeys(name for text in texts for name in parse(text, response=True).names))
    shown = repr(mean) if isinstance(mean, str) and len(mean) < 60 else "..."
    return InputError(
        "Say which names the experimenter sets; the others are the parameters. The formula holds "
        f"{checks.listed(names) or 'no names'}. "
        f"For example: od.Model({shown}, factors={likely_factors(names) or ['x']})."
    )


FROM_STRUCTURE = ("unused", "opt_out", "start")
"""The arguments that the structure of a problem adds to those of a user."""

#: How each argument becomes plain data.
_READERS = {
    **dict.fromkeys(("mean", "observe", "variance", *SETTINGS), lambda value, _: as_texts(value)),
    **dict.fromkeys(
        ("factors", "parameters", "responses"), lambda *args: list(checks.name_list(*args))
    ),
    **dict.fromkeys(("states", "initial"), _formulas),
    "formula": lambda value, _: as_text(value),
    "time": checks.name_of,
    "constants": _constants,
    "levels": read_levels,
    "doses": plain_doses,
    "coded": read_ranges,
    **dict.fromkeys(("dialect", "function", "order", *FROM_STRUCTURE), lambda value, _: value),
}
_OPTIONAL = ("parameters", "variance", "constants", "levels", "responses", "doses", *SETTINGS)


class Declaration:
    """The arguments of a model, as plain data. `levels` are those of the region that matter to it.

    `kind` is "mean", "glm" or "ode"; in subclasses "function", "kernel", "population" or "several".
    """

    has_formulas = True

    def __init__(self, kind: str, arguments: dict[str, Any], levels: Levels | None = None) -> None:
        self.kind = kind
        self.arguments = arguments
        self.levels = dict(levels or {})
        self.family = Family.read(
            arguments["family"], arguments["link"], arguments.get("dispersion")
        ).with_settings(arguments)
        self._bindings: dict[str, Declaration] = {}
        self._variants: dict[Definition, Kernel] = {}
        self._linear: LinearFormula | None = None
        if kind == "glm":
            from optdesign.symbolic.glm.formula import LinearFormula

            self._linear = LinearFormula(arguments, self.family)

    @property
    def factors(self) -> tuple[str, ...]:
        return tuple(self.arguments.get("order", (self._linear or self.definition).factors))

    @property
    def responses(self) -> tuple[str, ...]:
        return (self._linear or self.definition).responses

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.definition.parameters

    @property
    def formulas(self) -> Definition:
        """The definition, for those who want to see its expressions."""
        return self.definition

    @property
    def foreign(self) -> list[str]:
        """The parts that are the user's own Python objects, in words; files never hold code."""
        own = not isinstance(self.arguments["family"], str)
        return [f"the family {self.family.name}"] * own

    @classmethod
    def read(cls, kind: str, given: Mapping[str, Any]) -> Declaration:
        """Check a user's arguments, and compile at once unless that must wait for a region."""
        if kind == "mean" and given["factors"] is None:
            raise _without_factors(given["mean"])
        family = Family.read(
            given["family"], given["link"], given["dispersion"], usual_link=kind == "glm"
        )
        arguments: dict[str, Any] = {
            key: _READERS[key](value, key)
            for key, value in given.items()
            if key in _READERS and not (value is None and key in _OPTIONAL)
            if not (key == "coded" and value is False)
        }
        if "variance" in arguments and not isinstance(family.likelihood, ExponentialFamily):
            raise InputError(
                f"variance= cannot be used with the family {family.name}, which states its own "
                "information. Leave it out."
            )
        if "variance" in arguments and family.name == "choice":
            raise InputError("The chances of a choice fix its variance. Leave variance= out.")
        declaration = cls(kind, arguments | family.arguments())
        if declaration.is_defined and not declaration.definition.labels:
            _ = declaration.kernel
        return declaration

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.kind, self.arguments, self.levels)

    @cached_property
    def key(self) -> str:
        """Equal for equal declarations."""
        arguments = {key: value for key, value in self.arguments.items() if key != "catalogue"}
        return json.dumps([self.kind, arguments, self.levels], default=id)

    @property
    def is_defined(self) -> bool:
        """Whether the parameters are known yet."""
        return self._linear is None or not self._linear.awaited(self.levels)

    @cached_property
    def definition(self) -> Definition:
        if self._linear is None:
            return define(self.arguments, self.family)
        definition = replace(self._linear.define(self.levels), factors=self.factors)
        return with_settings(definition, self.arguments)

    @property
    def numeric_categories(self) -> Levels:
        """The levels of each factor that holds numbers, but enters as a category."""
        if self._linear is None:
            return {}
        levels = {**self.levels, **self._linear.declared}
        levels |= {lag: self.levels[lag] for lag in lags_among(self.levels)}
        known = self._linear.categorical & levels.keys()
        return {name: levels[name] for name in known if not is_text(levels[name])}

    @cached_property
    def kernel(self) -> Kernel:
        return self._compiled(self.definition)

    def variant(self, definition: Definition) -> Kernel:
        """A fresh kernel of a changed definition, which is compiled once for all problems."""
        if definition not in self._variants:
            self._variants[definition] = self._compiled(definition)
        return self._variants[definition].fresh()

    def declaring(self, levels: Levels) -> Declaration:
        """Return a linear formula with these levels declared, unless it has its own for them."""
        if self._linear is None:
            return self
        new = {
            name: as_named(values)
            for name, values in levels.items()
            if name not in self._linear.declared
            and not (self._linear.first_dialect and is_logical(values))
        }
        if not new:
            return self
        declared = self.arguments.get("levels", {}) | read_levels(new, "levels")
        given = {"dispersion": None} | self.arguments | {"levels": declared}
        return Declaration.read(self.kind, given)

    def bind(self, levels: Levels) -> Declaration:
        """Return the declaration for a region with these discrete factors, compiled."""
        if self.arguments.get("coded") is True:
            raise InputError(AWAITED)
        categorical = self._linear.categorical if self._linear else ()
        for name in categorical:
            if name not in levels:
                raise InputError(
                    f"The model treats {name!r} as categorical, so the region must give it levels "
                    f"and not an interval, as in {{{name!r}: od.Levels([1, 2, 3])}}."
                )
        plain = {}
        for name in self.factors:
            values = levels.get(name, ())
            if is_logical(values) and (self._linear is None or self._linear.first_dialect):
                values = [float(value) for value in values]
            if name in categorical or is_text(values) or is_logical(values):
                plain[name] = tuple(read_levels({name: values}, "")[name])
        key = json.dumps(plain)  # in which true is not 1
        if key == json.dumps(self.levels):
            return self._afresh()
        bound = self._bindings.get(key) or type(self)(self.kind, self.arguments, plain)
        if len(self._bindings) < _MAX_BINDINGS:
            self._bindings[key] = bound
        return bound._afresh()

    def _afresh(self) -> Declaration:
        """Compile; a kernel that remembers its calls is not shared between problems."""
        if (kernel := self.kernel.fresh()) is self.kernel:
            return self
        other = object.__new__(type(self))  # `copy.copy` would parse the formulas again
        vars(other).update(vars(self), kernel=kernel)
        return other

    def _compiled(self, definition: Definition) -> Kernel:
        declared = self._linear.declared if self._linear else {}
        levels = {**declared, **self.levels}
        try:
            coded = definition.map(lambda expression: encode(expression, levels, declared))
            if not coded.states:
                return FormulaKernel(coded)
            from optdesign.symbolic.ode.kernel import OdeKernel

            return OdeKernel(coded)
        except RecursionError:
            raise InputError("The formula is nested too deeply to differentiate.") from None
