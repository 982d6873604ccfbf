"""Criteria, distributions and optimizers by name, as problem files and saved results hold them.

Each name is looked up in a fixed list, so a file can never choose what is called.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from optdesign import criteria, swarm
from optdesign._util.columns import is_number
from optdesign.criteria.base import Criterion
from optdesign.criteria.names import LETTERS
from optdesign.errors import InputError, nearest
from optdesign.swarm.options import Method

#: In a file, the keys of a criterion are the arguments of its class, which are also attributes.
CRITERIA: dict[str, Callable[..., Criterion]] = LETTERS | {
    name: getattr(criteria, name)
    for name in ("C", "L", "Ds", "Phi", "Compound", "Constrained", "ED", "TD", "T")
}
OPTIMIZERS: dict[str, type[Method]] = {
    type(method).__name__: type(method) for method in swarm.METHODS.values()
}
_ASYMMETRY = 1e-6  # that a typed covariance may have, on the scale of a correlation

Readers: TypeAlias = Mapping[str, Callable[[Any], Any]]
"""By key, the readers of those arguments of a criterion that each kind of file holds in its way."""


def check_keys(
    data: Any, where: str, known: Collection[str], required: Collection[str] = ()
) -> dict[str, Any]:
    """Return `data` if it is a table with all the `required` keys and only `known` ones."""
    if not isinstance(data, dict):
        raise InputError(f"{where} must be a table of keys and values; got {data!r:.60}.")
    for key in data:
        if key not in known:
            raise InputError(
                f"Unknown key {key!r} in {where}.{nearest(key, known)} "
                f"The keys are {', '.join(known)}."
            )
    for key in required:
        if key not in data:
            raise InputError(f"{where} needs the key {key!r}.")
    return data


def choose(name: Any, known: Collection[str], what: str) -> str:
    """Return the known name that `name` spells, in any letter case."""
    spelling = {option.casefold(): option for option in known}
    if not isinstance(name, str) or name.casefold() not in spelling:
        raise InputError(
            f"Unknown {what} {name!r:.60}.{nearest(name, known)} Choose from {', '.join(known)}."
        )
    return spelling[name.casefold()]


def arguments_of(function: Callable[..., Any]) -> tuple[list[str], list[str]]:
    """Return the names of a function's arguments, and of those that it requires."""
    named = [a for a in inspect.signature(function).parameters.values() if a.kind != a.VAR_KEYWORD]
    return [a.name for a in named], [a.name for a in named if a.default is a.empty]


def read_criterion(data: Any, readers: Readers) -> Criterion:
    """Make a criterion from its name, or from a table with its name and its arguments."""
    data = data if isinstance(data, dict) else {"name": data}
    every_key = dict.fromkeys(key for kind in CRITERIA.values() for key in arguments_of(kind)[0])
    check_keys(data, "the criterion", ["name", *every_key], ["name"])
    name = choose(data["name"], CRITERIA, "criterion")
    keys, required = arguments_of(CRITERIA[name])
    check_keys(data, f"the criterion {name}", ["name", *keys], required)
    arguments = {key: _read_argument(key, data[key], readers) for key in keys if key in data}
    return CRITERIA[name](**arguments)


def _read_argument(key: str, value: Any, readers: Readers) -> Any:
    if key == "criterion":
        return read_criterion(value, readers)
    if key == "efficiencies":
        mend = 'Write the efficiencies as in [{ name = "D", at_least = 0.9 }].'
        return _read_each(value, "at_least", readers, mend)
    if key == "parts":
        mend = 'Each of the parts needs a weight, as in { weight = 0.5, name = "D" }.'
        return [(weight, part) for part, weight in _read_each(value, "weight", readers, mend)]
    return readers[key](value) if key in readers else value


def _read_each(tables: Any, key: str, readers: Readers, mend: str) -> list[tuple[Criterion, Any]]:
    """Read a list of criteria, each with the value of one further `key` in its table."""
    if not isinstance(tables, list) or not all(isinstance(t, dict) and key in t for t in tables):
        raise InputError(mend)
    return [
        (read_criterion({k: v for k, v in table.items() if k != key}, readers), table[key])
        for table in tables
    ]


def read_optimizer(data: dict[str, Any]) -> Method:
    """Configure a built-in optimizer from a table with its class's name and its options."""
    options = dict(data)
    return OPTIMIZERS[choose(options.pop("name", None), OPTIMIZERS, "optimizer")](**options)


def distributions() -> dict[str, Any]:
    """Return SciPy's families of univariate distributions, by name."""
    from scipy import stats

    kinds = (stats.rv_continuous, stats.rv_discrete)
    return {name: family for name, family in vars(stats).items() if isinstance(family, kinds)}


def freeze(name: Any, args: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
    """Return the frozen SciPy distribution of this name."""
    families = distributions()
    if not isinstance(name, str) or name not in families:
        raise InputError(
            f"SciPy has no distribution {name!r:.60}.{nearest(name, families)} "
            "Use a name from scipy.stats, such as norm, lognorm, gamma, beta or uniform."
        )
    family = families[name]
    shapes = (family.shapes or "").replace(",", " ").split()
    known = [*shapes, "loc", *(["scale"] if hasattr(family, "pdf") else [])]
    check_keys(dict(keywords), f"the distribution {name}", known[len(args) :], shapes[len(args) :])
    if not all(map(is_number, [*args, *keywords.values()])):
        raise InputError(f"Each argument of the distribution {name} must be one number.")
    return family(*args, **keywords)


def joint_normal(mean: Any, covariance: Any) -> Any:
    """Return a frozen multivariate normal distribution."""
    from scipy.stats import multivariate_normal

    try:
        centre, matrix = np.array(mean, dtype=float), np.array(covariance, dtype=float)
        if matrix.shape == (len(centre),) * 2 and np.isfinite(centre).all():
            spread = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
            if (np.abs(matrix - matrix.T) <= _ASYMMETRY * spread).all():
                return multivariate_normal(centre, matrix, allow_singular=True)
    except (TypeError, ValueError):
        pass
    raise InputError(
        "A multivariate normal needs a list of means and a covariance with a row for each, "
        "which is symmetric and has no negative eigenvalue."
    )
