"""Shorter names for the coefficients of a factor that is true or false: b for b[T.True]."""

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
    return {name: meant for name, meant in found.items() if meant and "True]" in name + meant}
