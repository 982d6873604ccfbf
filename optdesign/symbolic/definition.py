"""What a declaration means: expressions, and the role of each name in them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp

from optdesign.errors import InputError, nearest
from optdesign.symbolic import checks
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.dosing import Regimen, read_doses
from optdesign.symbolic.lags import lags_among
from optdesign.symbolic.likelihoods.categorical import Categorical
from optdesign.symbolic.likelihoods.family import LINKS, Family
from optdesign.symbolic.likelihoods.survival import Survival
from optdesign.symbolic.likelihoods.vector import VectorLikelihood
from optdesign.symbolic.parse.parser import Formula, parse
from optdesign.symbolic.parse.syntax import TRUTHS
from optdesign.symbolic.settings import MU, read_settings

MAX_STATES = 100


@dataclass(frozen=True)
class Definition:
    """A model as SymPy expressions; only differential equations have states."""

    responses: tuple[str, ...]
    factors: tuple[str, ...]
    parameters: tuple[str, ...]
    family: Family
    predictors: tuple[sp.Expr, ...]
    variances: tuple[sp.Expr, ...]
    states: tuple[str, ...] = ()
    rates: tuple[sp.Expr, ...] = ()
    initial: tuple[sp.Expr, ...] = ()
    time: str | None = None
    #: Whether the parameters are named after terms, so that x is a factor and a parameter too.
    linear: bool = False
    #: For each response of a `VectorLikelihood`, the values of its settings; they may hold `MU`.
    settings: tuple[tuple[sp.Expr, ...], ...] = ()
    doses: tuple[Regimen, ...] = ()
    #: Whether tiny means need relative accuracy, as under a population's proportional error.
    in_relative_terms: bool = False

    @property
    def groups(self) -> list[tuple[sp.Expr, ...]]:
        """The predictors of each response."""
        count = len(self.predictors) // len(self.responses)
        return [self.predictors[i : i + count] for i in range(0, len(self.predictors), count)]

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the means: of the responses, or of the chances of their categories."""
        if not isinstance(self.family.likelihood, Categorical):
            return self.responses
        return tuple(f"P({self.responses[0]} = {j + 1})" for j in range(len(self.predictors) + 1))

    def values(self) -> list[list[sp.Expr]]:
        """For each response of a `VectorLikelihood`, all that its distribution depends on."""
        found = []
        for group, settings in zip(self.groups, self.settings, strict=True):
            linked = list(map(LINKS[self.family.link], group))
            found.append([*linked, *(each.xreplace({MU: linked[0]}) for each in settings)])
        return found

    @property
    def coefficients(self) -> list[sp.Symbol]:
        """The symbols of the parameters."""
        return list(map(coefficient if self.linear else sp.Symbol, self.parameters))

    @property
    def means(self) -> tuple[sp.Expr, ...]:
        if isinstance(likelihood := self.family.likelihood, VectorLikelihood):
            return tuple(mean for values in self.values() for mean in likelihood.means(values))
        return tuple(map(LINKS[self.family.link], self.predictors))

    @property
    def expressions(self) -> tuple[sp.Expr, ...]:
        groups = [*self.settings, *(dose.expressions for dose in self.doses)]
        others = [each for some in groups for each in some]
        return (*self.predictors, *self.variances, *self.rates, *self.initial, *others)

    @property
    def labels(self) -> list[str]:
        """The levels that the formulas name in quotes."""
        return [label.name for each in self.expressions for label in each.atoms(fn.Label)]

    def map(self, change: Callable[[sp.Expr], sp.Expr]) -> Definition:
        """Apply `change` to every expression."""
        fields = ("predictors", "variances", "rates", "initial")
        changed: dict[str, Any] = {key: tuple(map(change, getattr(self, key))) for key in fields}
        settings = tuple(tuple(map(change, some)) for some in self.settings)
        doses = tuple(dose.map(change) for dose in self.doses)
        return replace(self, settings=settings, doses=doses, **changed)


def is_first_dialect(arguments: Mapping[str, Any]) -> bool:
    """Whether formulas are read as version 0.1 read them; see docs/reference/upgrading.md."""
    return arguments.get("dialect") == 1


def coefficient(term: str) -> sp.Symbol:
    """Return the symbol for the coefficient of a term in a linear predictor."""
    return sp.Symbol(f"β[{term}]")


def symbols(names: Sequence[str]) -> list[sp.Symbol]:
    """Return a symbol for each name."""
    return [sp.Symbol(name) for name in names]


def scope(names: Sequence[str], constants: Mapping[str, float]) -> dict[str, sp.Expr]:
    """Return what the declared names stand for; declaring `pi` makes it an ordinary name."""
    values = {name: fn.number(value) for name, value in constants.items()}
    return values | {name: sp.Symbol(name) for name in names}


def read_variances(
    texts: Sequence[str] | None, responses: int, factors: Sequence[str], constants: Mapping
) -> tuple[sp.Expr, ...]:
    """Parse the variance functions; a single one serves every response."""
    if texts is None:
        return (sp.S.One,) * responses
    if len(texts) not in (1, responses):
        raise InputError(
            f"There are {len(texts)} variance functions for {responses} responses. "
            "Give one for each."
        )
    variances = []
    for text in texts:
        formula = parse(text, {"mu": MU} | scope(factors, constants))
        mend = "A variance is a known function of mu, the factors and the constants."
        names = [name for name in formula.names if name != MU.name]
        checks.only_known(names, ["mu", *factors], f"the variance {text!r}", mend)
        if formula.expression.is_number and formula.expression <= 0:
            raise InputError(f"The variance must be positive, not {text}.")
        variances.append(formula.expression)
    return tuple(variances) * (responses // len(texts))


def _parameters(
    formulas: Sequence[Formula], others: Sequence[str], declared: Sequence[str] | None
) -> tuple[str, ...]:
    names = dict.fromkeys(name for formula in formulas for name in formula.names)
    found = tuple(name for name in names if name not in others)
    if declared is not None:
        mend = "List it among the parameters, the factors or the constants."
        checks.only_known(found, [*declared, *others], "the model", mend)
        for name in declared:
            if name not in found:
                raise InputError(
                    f"The parameter {name!r} does not appear in the model. Remove it from "
                    "parameters, or write it into the formula."
                )
        found = tuple(declared)
    checks.check_count(len(found))
    return found


def _check_system(arguments: Mapping[str, Any]) -> None:
    states, initial, time = arguments["states"], arguments["initial"], arguments["time"]
    if not 0 < len(states) <= MAX_STATES:
        raise InputError(f"Give from 1 to {MAX_STATES} states, as in states={{'c': '-k * c'}}.")
    checks.only_known(initial, states, "initial", "Its keys are the states.")
    if missing := [state for state in states if state not in initial]:
        raise InputError(f"There is no initial value for {checks.listed(missing)}. Give one, or 0.")
    if time not in arguments["factors"]:
        raise InputError(
            f"Time, {time!r}, is not among the factors. Add it to them, or give its name as time=."
        )


def define(arguments: Mapping[str, Any], family: Family) -> Definition:
    """Read the arguments of `Model` or of `Model.ode`."""
    factors, declared = tuple(arguments["factors"]), arguments.get("parameters")
    constants, states = arguments.get("constants", {}), arguments.get("states", {})
    roles = {"factor": factors, "parameter": declared or (), "constant": constants, "state": states}
    checks.distinct_roles(roles)
    if "states" in arguments:
        _check_system(arguments)
    truths = [name for name in TRUTHS if is_first_dialect(arguments) and name not in constants]
    values = scope([*factors, *states, *(declared or ()), *truths], constants)
    texts = arguments["observe" if states else "mean"]
    if not texts or not factors:
        raise InputError("A model needs at least one formula and one factor, as in factors=['x'].")
    rates = [parse(text, values) for text in states.values()]
    initial = [parse(arguments["initial"][state], values) for state in states]
    means = [parse(text, values, response=True) for text in texts]
    doses, in_doses = read_doses(arguments, values)
    formulas = [*rates, *initial, *means, *in_doses]
    for state, start in zip(states, initial, strict=True):
        if moving := [name for name in start.names if name in (*states, arguments["time"])]:
            raise InputError(
                f"The initial value of {state!r} holds {moving[0]!r}. It may hold numbers, "
                "constants, parameters and factors other than time."
            )
    for text, mean in zip(texts, means, strict=True):
        if states and not states.keys() & mean.names:
            raise InputError(
                f"The observed {text!r} holds no state.{nearest(text, states)} "
                f"The states are {checks.listed(states)}."
            )
    variances = read_variances(arguments.get("variance"), len(means), factors, constants)
    named = [
        mean.response or (t.strip() if t.strip() in states else "")
        for mean, t in zip(means, texts, strict=True)
    ]
    responses = name_responses(named, family)
    settings = read_settings(arguments, family, len(responses), values, factors)
    formulas += [formula for some in settings for formula in some]

    named_in_order = [name for formula in formulas for name in formula.names]
    lags = lags_among(named_in_order)
    checks.only_known(lags.values(), factors, "previous()", "It takes one of the factors.")
    used = {*named_in_order, *lags.values()}
    in_variance = {symbol.name for variance in variances for symbol in variance.free_symbols}
    for name in factors:
        if name not in {*used, *in_variance, arguments.get("time"), *arguments.get("unused", ())}:
            hint = nearest(name, sorted(used - {*factors}))
            raise InputError(
                f"The factor {name!r} does not appear in the model.{hint} "
                "List in factors only the names that the experimenter sets."
            )
    factors = tuple(dict.fromkeys([*factors, *lags, *arguments.get("unused", ())]))
    return Definition(
        responses=responses,
        factors=factors,
        parameters=_parameters(formulas, [*factors, *states, MU.name], declared),
        family=family,
        predictors=tuple(mean.expression for mean in means),
        variances=variances,
        states=tuple(states),
        rates=tuple(rate.expression for rate in rates),
        initial=tuple(start.expression for start in initial),
        time=arguments.get("time"),
        settings=tuple(tuple(formula.expression for formula in some) for some in settings),
        doses=tuple(doses),
    )


def name_responses(given: Sequence[str], family: Family) -> tuple[str, ...]:
    """From the name that each formula gives its response, which is empty where it gives none."""
    likelihood = family.likelihood
    if isinstance(likelihood, VectorLikelihood) and likelihood.joins_predictors:
        return (next(filter(None, given), "y"),)
    if isinstance(likelihood, Survival) and len(given) > 1:
        raise InputError(f"The {family.name} family takes one formula, for one kind of event.")
    unnamed = ["y"] if len(given) == 1 else [f"y{i + 1}" for i in range(len(given))]
    names = [name or default for name, default in zip(given, unnamed, strict=True)]
    return checks.name_list(names, "The list of responses")


def with_settings(definition: Definition, arguments: Mapping[str, Any]) -> Definition:
    """Add the settings to an R formula's definition. Their new names are further parameters."""
    factors = definition.factors
    values = scope(factors, arguments.get("constants", {}))
    settings = read_settings(arguments, definition.family, 1, values, factors)
    names = [name for some in settings for formula in some for name in formula.names]
    new = [name for name in dict.fromkeys(names) if name not in (*factors, MU.name)]
    renamed = {sp.Symbol(name): coefficient(name) for name in new}
    return replace(
        definition,
        parameters=tuple(dict.fromkeys([*definition.parameters, *new])),
        settings=tuple(tuple(f.expression.xreplace(renamed) for f in some) for some in settings),
    )
