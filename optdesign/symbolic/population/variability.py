"""What varies between subjects, between occasions and between samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.columns import is_finite_number, is_number
from optdesign.errors import InputError
from optdesign.symbolic import checks

DISTRIBUTIONS = {"lognormal": "log-normal", "normal": "normal", "logit": "logit-normal"}
"""As a user gives them, and as a summary names them."""
ERROR_VARIANCES, ERROR_DEVIATIONS = ("additive", "proportional"), ("additive_sd", "proportional_sd")
ERRORS = (*ERROR_VARIANCES, *ERROR_DEVIATIONS)
_MOST_OCCASIONS = 20


class Effect(NamedTuple):
    """A random effect on a parameter, for a whole subject or for one of its occasions."""

    parameter: str
    distribution: str
    variance: str
    """The name of its variance, such as var(cl)."""
    occasion: int | None = None


class Variability:
    """The plain arguments of `Model.population`, checked against the individual model."""

    def __init__(
        self, arguments: Mapping[str, Any], parameters: Sequence[str], responses: Sequence[str]
    ) -> None:
        self.values: dict[str, float] = {}
        """Each variance and covariance, by name."""
        self.starts: list[float] = arguments.get("occasions", {}).get("starts", [])
        self.effects = self._effects(arguments["random"], parameters, "var")
        self.pairs: dict[str, tuple[int, int]] = {}
        """The two effects of each covariance."""
        for first, second, value in arguments.get("covariances", ()):
            self._add_covariance(first, second, value)
        within = self._effects(arguments.get("occasions", {}).get("random", {}), parameters, "iov")
        self.effects += [e._replace(occasion=i) for e in within for i in range(len(self.starts))]
        self.errors: dict[str, tuple[int, str]] = {}
        """The response and the kind of each parameter of the residual errors."""
        self._add_errors(arguments["error"], responses)
        checks.distinct_roles({"parameter": parameters, "variance": self.values})
        known, every = arguments.get("known", []), [*parameters, *self.values]
        checks.only_known(known, every, "known=", f"The parameters are {', '.join(every)}.")
        self.estimated = tuple(name for name in every if name not in known)
        checks.check_count(len(self.estimated))
        if fault := self.fault(self.values):
            raise InputError(f"{fault[0].upper()}{fault[1:]}.")

    @property
    def shares(self) -> list[str]:
        """The parameters that have an effect on their logit."""
        return [effect.parameter for effect in self.effects if effect.distribution == "logit"]

    def covariance(self, values: Mapping[str, Any]) -> Array:
        """That (..., effects, effects) of the random effects, from values of one shape."""
        size, shape = len(self.effects), np.shape(next(iter(values.values())))
        matrix = np.zeros((*shape, size, size))
        for i, effect in enumerate(self.effects):
            matrix[..., i, i] = values[effect.variance]
        for name, (i, j) in self.pairs.items():
            matrix[..., i, j] = matrix[..., j, i] = values[name]
        return matrix

    def fault(self, values: Mapping[str, float]) -> str | None:
        """Why these values describe no population, if that is so."""
        for name in self.shares:
            if name in values and not 0 < values[name] < 1:
                return (
                    f"{name} is {values[name]:.6g}, but it has a logit effect, so it must lie "
                    "strictly between 0 and 1"
                )
        for name in self.values:
            if name not in self.pairs and not values[name] > 0:
                is_sd = name in self.errors and self.errors[name][1] in ERROR_DEVIATIONS
                what = "standard deviation" if is_sd else "variance"
                return f"the {what} {name} is {values[name]:.6g}, and must be positive"
        matrix = self.covariance(values)
        for size in range(2, len(matrix) + 1):
            if np.linalg.slogdet(matrix[:size, :size])[0] <= 0:
                names = [name for name, pair in self.pairs.items() if max(pair) < size]
                return (
                    "the covariance matrix of the random effects is not positive definite; make "
                    f"{', '.join(names)} smaller. A covariance is a correlation times both "
                    "standard deviations"
                )
        return None

    def _effects(self, given: Mapping[str, Any], known: Sequence[str], kind: str) -> list[Effect]:
        checks.only_known(given, known, "random=", f"The parameters are {', '.join(known)}.")
        self.values |= {f"{kind}({name})": variance for name, (_, variance) in given.items()}
        return [Effect(name, how, f"{kind}({name})") for name, (how, _) in given.items()]

    def _add_covariance(self, first: str, second: str, value: float) -> None:
        names = [effect.parameter for effect in self.effects]
        checks.only_known([first, second], names, "covariances=", "Each needs a random effect.")
        pair = names.index(first), names.index(second)
        if first == second:
            raise InputError(
                f"A covariance needs two names. Give that of {first} alone in random=."
            )
        if {*pair} in [{*other} for other in self.pairs.values()]:
            raise InputError(f"The covariance of {first} and {second} is given twice.")
        self.values[name := f"cov({first},{second})"], self.pairs[name] = value, pair

    def _add_errors(self, errors: Sequence[Mapping[str, float]], responses: Sequence[str]) -> None:
        if len(errors) != len(responses):
            raise InputError(
                f"error= needs a dict of variances for each of {', '.join(responses)}; got "
                f"{len(errors)}."
            )
        for response, own in enumerate(errors):
            for kind, value in own.items():
                name = f"{kind}[{response}]" if len(errors) > 1 else kind
                self.values[name], self.errors[name] = value, (response, kind)


def plain_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """A user's arguments as plain data, without those left at their defaults."""
    error = given["error"]
    found: dict[str, Any] = {
        "random": _random(given["random"]),
        "error": [_error(each) for each in (error if isinstance(error, list | tuple) else [error])],
        "covariances": _covariances(given["covariances"] or {}),
        "occasions": given["occasions"] and _occasions(given["occasions"]),
        "known": _known(given["known"]),
        "information": given["information"],
        "dropout": _dropout(given["dropout"]),
    }
    if found["information"] not in ("reduced", "full"):
        raise InputError(f"information is 'reduced' or 'full'; got {given['information']!r}.")
    if (limits := given["quantification_limit"]) is not None:
        limits = limits if isinstance(limits, list | tuple) else [limits]
        if len(limits) != len(found["error"]) or not all(
            each in (None, "none") or is_finite_number(each) for each in limits
        ):
            raise InputError("quantification_limit is a number, or 'none', for each response.")
        found["quantification_limit"] = [float(v) if is_number(v) else "none" for v in limits]
    return {
        key: v for key, v in found.items() if key in ("random", "error") or (v and v != "reduced")
    }


def _dropout(given: Any) -> float:
    if not is_finite_number(given) or given < 0:
        raise InputError(
            f"dropout is a rate per unit of time, from 0 up; got {given!r}. If a share q has left "
            "by the time t, give -log(1 - q) / t."
        )
    return float(given)


def _known(given: Any) -> list[str]:
    names = checks.name_list(() if given is None else given, "known")
    return ["".join(name.split()) if name.startswith("cov(") else name for name in names]


def _random(given: Any) -> dict[str, list[Any]]:
    found = {}
    for name, value in checks.named(given, "random").items():
        pair = value if isinstance(value, list | tuple) else ("lognormal", value)
        if len(pair) != 2 or pair[0] not in tuple(DISTRIBUTIONS) or not is_finite_number(pair[1]):
            raise InputError(
                f"The random effect on {name!r} is a variance, for a log-normal one, or "
                f"('normal', variance) or ('logit', variance); got {value!r}."
            )
        found[name] = [pair[0], float(pair[1])]
    return found


def _error(given: Any) -> dict[str, float]:
    errors = checks.named(given, "error")
    mend = (
        "Give the variances 'additive' and 'proportional', or the standard deviations "
        "'additive_sd' and 'proportional_sd'."
    )
    checks.only_known(errors, ERRORS, "error=", mend)
    found = {kind: checks.finite_number(v, f"The {kind} error") for kind, v in errors.items()}
    if not any(found.values()):
        raise InputError("Each response needs an error variance, as in error={'additive': 0.25}.")
    found = {kind: value for kind, value in found.items() if value}
    if found.keys() & ERROR_VARIANCES and found.keys() & ERROR_DEVIATIONS:
        raise InputError(f"The error of a response mixes {' and '.join(found)}. {mend}")
    return found


def _covariances(given: Any) -> list[list[Any]]:
    pairs = given.items() if isinstance(given, Mapping) else None
    rows = [[*k, v] if isinstance(k, tuple) else [] for k, v in pairs] if pairs else given
    if not isinstance(rows, list | tuple | Mapping) or not all(
        isinstance(row, list | tuple) and len(row) == 3 for row in rows
    ):
        raise InputError("covariances is a dict by pairs of names, such as {('cl', 'v'): 0.03}.")
    found = []
    for *pair, value in rows:
        names = [checks.name_of(name, "covariances") for name in pair]
        found.append([*names, checks.finite_number(value, "A covariance")])
    return found


def _occasions(given: Any) -> dict[str, Any]:
    starts = given.get("starts") if isinstance(given, Mapping) else None
    if not np.iterable(starts) or given.keys() != {"starts", "random"}:
        raise InputError(
            "occasions is a dict such as {'starts': [0, 144], 'random': {'cl': 0.09}}."
        )
    times = [checks.finite_number(start, "The start of an occasion") for start in starts]
    if not 2 <= len(times) <= _MOST_OCCASIONS or (np.diff(times) <= 0).any():
        raise InputError(f"Give from 2 to {_MOST_OCCASIONS} starts of occasions, in rising order.")
    return {"starts": times, "random": _random(given["random"])}
