"""Criteria, distributions and optimizers by name, as problem files and saved results hold them.

Each name is looked up in a fixed list, so a file can never choose what is called.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from optdesign import criteria, swarm
from optdesign._util.columns import is_number
from optdesign.criteria.base import Criterion
from optdesign.criteria.names import LETTERS
from optdesign.errors import InputError, nearest
from optdesign.swarm.options import Method

#: For each criterion its class and the name of its argument, which is also an attribute.
CRITERIA: dict[str, tuple[Callable[..., Criterion], str | None]] = {
    **{letter: (LETTERS[letter], None) for letter in "DAE"},
    "I": (criteria.I, "region"),
    "G": (criteria.G, "region"),
    "C": (criteria.C, "target"),
    "L": (criteria.L, "targets"),
    "Ds": (criteria.Ds, "targets"),
    "Phi": (criteria.Phi, "p"),
    "Compound": (criteria.Compound, "parts"),
}
#: The same for the target doses, which take further arguments.
DOSES, _OF_A_DOSE = {"ED": "share", "TD": "effect"}, ("factor", "at")
OPTIMIZERS: dict[str, type[Method]] = {
    type(method).__name__: type(method) for method in swarm.METHODS.values()
}
_ASYMMETRY = 1e-6  # that a typed covariance may have, on the scale of a correlation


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


class Readers(NamedTuple):
    """How one kind of file holds the parts that a criterion can have."""

    region: Callable[[Any], Any]
    model: Callable[[Any], Any]
    box: Callable[[Any], Any]


def read_criterion(data: Any, readers: Readers) -> Criterion:
    """Make a criterion from its name, or from a table with its name and its argument."""
    data = data if isinstance(data, dict) else {"name": data}
    every = ("name", "target", "targets", "region", "p", "parts", "criterion", "efficiencies")
    check_keys(
        data, "the criterion", (*every, *DOSES.values(), *_OF_A_DOSE, "rival", "box"), ["name"]
    )
    name = choose(data["name"], [*CRITERIA, "Constrained", *DOSES, "T"], "criterion")
    if name == "Constrained":
        return _read_constrained(data, readers)
    if name == "T":
        check_keys(data, "the criterion T", ("name", "rival", "box"), ("rival", "box"))
        return criteria.T(readers.model(data["rival"]), readers.box(data["box"]))
    if name in DOSES:
        check_keys(data, f"the criterion {name}", ("name", DOSES[name], *_OF_A_DOSE), [DOSES[name]])
        return getattr(criteria, name)(data[DOSES[name]], *map(data.get, _OF_A_DOSE))
    kind, key = CRITERIA[name]
    keys = ["name", key] if key else ["name"]
    check_keys(data, f"the criterion {name}", keys, [] if key == "region" else keys)
    if key is None or key not in data:
        return kind()
    if key == "region":
        return kind(readers.region(data[key]))
    if key != "parts":
        return kind(data[key])
    mend = 'Each of the parts needs a weight, as in { weight = 0.5, name = "D" }.'
    return kind([(weight, part) for part, weight in _read_each(data[key], "weight", readers, mend)])


def _read_each(tables: Any, key: str, readers: Readers, mend: str) -> list[tuple[Criterion, Any]]:
    """Read a list of criteria, each with the value of one further `key` in its table."""
    if not isinstance(tables, list) or not all(isinstance(t, dict) and key in t for t in tables):
        raise InputError(mend)
    return [
        (read_criterion({k: v for k, v in table.items() if k != key}, readers), table[key])
        for table in tables
    ]


def _read_constrained(data: Any, readers: Readers) -> Criterion:
    keys = ("name", "criterion", "efficiencies")
    limits = check_keys(data, "the criterion Constrained", keys, keys)["efficiencies"]
    mend = 'Write the efficiencies as in [{ name = "D", at_least = 0.9 }].'
    pairs = _read_each(limits, "at_least", readers, mend)
    return criteria.Constrained(read_criterion(data["criterion"], readers), pairs)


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
