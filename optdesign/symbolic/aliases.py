"""Other names for coefficients: b for b[T.True], and I(x^2) for I(x ^ 2)."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

_TRUE = re.compile(r"\[(?:T\.)?(?:True|1)\]")


def meanings(names: Iterable[str], parameters: Sequence[str]) -> dict[str, str]:
    """The parameter that each of the `names` stands for, where it is not one itself."""
    short = {name: _TRUE.sub("", name) for name in parameters}
    unique = [key for key, count in Counter(short.values()).items() if count == 1]
    long = {key: name for name, key in short.items() if key in unique}
    found = {name: long.get(_TRUE.sub("", str(name))) for name in names if name not in parameters}
    truths = {name: meant for name, meant in found.items() if meant and "True]" in name + meant}
    return respaced(found, parameters) | truths


def respaced(names: Iterable[object], parameters: Sequence[str]) -> dict[str, str]:
    """The coefficient that each of the `names` spells with other spaces, where one does."""
    keys = [name.replace(" ", "") for name in parameters]
    spaced = {k: name for k, name in zip(keys, parameters, strict=True) if keys.count(k) == 1}
    others = [name for name in names if isinstance(name, str) and name not in parameters]
    return {n: spaced[key] for n in others if "(" in n and (key := n.replace(" ", "")) in spaced}
