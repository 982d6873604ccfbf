"""Parameter values and their uncertainty in a saved result."""

from __future__ import annotations

from typing import Any

import pandas as pd

from optdesign._util.columns import is_number
from optdesign.errors import InputError
from optdesign.files.plain_data import choose, distributions, freeze, joint_normal
from optdesign.files.saved_values import (
    dump_array,
    dump_number,
    dump_pairs,
    dump_table,
    read_array,
    read_number,
    read_pairs,
    read_table,
)
from optdesign.uncertainty import Bayes, Hurwicz, Minimax, Regret
from optdesign.uncertainty.priors import is_joint_normal

_BOXES = {"minimax": Minimax, "regret": Regret, "hurwicz": Hurwicz}
#: The classes of SciPy's newer interface that can be saved, with their arguments.
_CLASSES = {"Normal": ("mu", "sigma"), "Uniform": ("a", "b")}


def dump_theta(theta: Any) -> dict[str, Any] | None:
    """Write `Problem.theta`."""
    if theta is None:
        return None
    if isinstance(theta, dict):
        return {"kind": "values", "values": dump_pairs(theta)}
    if type(theta) not in (Bayes, *_BOXES.values()):
        raise InputError(f"Cannot save the uncertainty {type(theta).__name__}: it is not built in.")
    data: dict[str, Any] = {"kind": type(theta).__name__.lower()}
    arguments = theta.arguments()
    if (prior := arguments.get("prior")) is not None:
        if not isinstance(prior, pd.DataFrame):
            return data | {"prior": [_dump_part(key, value) for key, value in prior.items()]}
        weights = dump_array(arguments["weights"]) if "weights" in arguments else None
        return data | {"draws": dump_table(prior, "the draws"), "weights": weights}
    if isinstance(box := arguments.pop("box"), pd.DataFrame):
        return data | arguments | {"scenarios": dump_table(box, "the scenarios")}
    return data | arguments | {"box": dump_pairs(box)}


def read_theta(data: Any) -> Any:
    """Read what `dump_theta` wrote."""
    if data is None:
        return None
    kind = choose(data["kind"], ["values", "bayes", *_BOXES], "kind of uncertainty")
    if kind == "values":
        return read_pairs(data["values"])
    if kind != "bayes":
        box = read_table(data["scenarios"]) if "scenarios" in data else read_pairs(data["box"])
        return _BOXES[kind](box, *([data["optimism"]] if kind == "hurwicz" else []))
    if "draws" in data:
        weights = None if data["weights"] is None else read_array(data["weights"], 1)
        return Bayes(read_table(data["draws"]), weights)
    prior = {}
    for part in data["prior"]:
        prior[part["of"] if isinstance(part["of"], str) else tuple(part["of"])] = _read_part(part)
    return Bayes(prior)


def _dump_part(key: Any, value: Any) -> dict[str, Any]:
    """Write the prior of one parameter, or of several that share a multivariate normal."""
    from scipy import stats

    data = {"of": key}
    if is_number(value):
        return data | {"value": value}
    if is_joint_normal(value):
        return data | {"mean": dump_array(value.mean), "covariance": dump_array(value.cov)}
    for name, arguments in _CLASSES.items():
        if isinstance(value, getattr(stats, name)):
            keywords = {argument: float(getattr(value, argument)) for argument in arguments}
            return data | {"class": name, "keywords": keywords}
    family = getattr(value, "dist", value)
    if type(family).__name__ == "rv_sample":
        atoms = family.xk + (value.support()[0] - family.xk[0])
        return data | {"atoms": dump_array(atoms), "probabilities": dump_array(family.pk)}
    name = getattr(family, "name", "")
    standard: Any = distributions().get(name)
    if type(standard) is not type(family) or (standard.a, standard.b) != (family.a, family.b):
        raise InputError(
            f"Cannot save the prior of {key!r}: {type(family).__name__} is not one of SciPy's "
            "named distributions. Use one such as scipy.stats.norm(0, 1), or a table of draws."
        )
    return data | {
        "distribution": name,
        "arguments": list(map(dump_number, value.args)),
        "keywords": {keyword: dump_number(number) for keyword, number in value.kwds.items()},
    }


def _read_part(data: Any) -> Any:
    from scipy import stats

    if "value" in data:
        return read_number(data["value"])
    if "mean" in data:
        return joint_normal(read_array(data["mean"], 1), read_array(data["covariance"], 2))
    if "atoms" in data:
        values = read_array(data["atoms"], 1), read_array(data["probabilities"], 1)
        return stats.rv_discrete(values=values)
    keywords = {keyword: read_number(number) for keyword, number in data["keywords"].items()}
    if "class" in data:
        name = choose(data["class"], _CLASSES, "distribution")
        return getattr(stats, name)(**{key: keywords[key] for key in _CLASSES[name]})
    return freeze(data["distribution"], list(map(read_number, data["arguments"])), keywords)
