"""The problems of these benchmarks, as a user would declare them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import pandas as pd

import optdesign as od
import optdesign.problem  # now, so that no timed call has to import it
from benchmarks.exact.textbook import Array, Classic


def names(k: int) -> list[str]:
    """x1, x2 and so on."""
    return [f"x{i}" for i in range(1, k + 1)]


def polynomial(k: int, terms: str, extent: Any, criterion: str = "D") -> od.Problem:
    """A model with `main` effects, `interactions` too, or a full `quadratic`."""
    formula = " + ".join(names(k)) if terms == "main" else f"({' + '.join(names(k))})^2"
    formula += "".join(f" + I({name}^2)" for name in names(k) if terms == "quadratic")
    return od.Problem(od.Model.glm(formula), dict.fromkeys(names(k), extent), criterion=criterion)


def squares(k: int, extent: Any, criterion: str) -> od.Problem:
    """Main effects and squares, with no interactions."""
    model = od.Model.glm(" + ".join(f"{name} + I({name}^2)" for name in names(k)))
    return od.Problem(model, dict.fromkeys(names(k), extent), criterion=criterion)


def categorical(sizes: Sequence[int], order: int, criterion: str = "D") -> od.Problem:
    """Categories with so many levels, and their interactions up to an order."""
    model = od.Model.glm(f"({' + '.join(names(len(sizes)))})^{order}")
    levels = ([f"{level:02}" for level in range(size)] for size in sizes)
    return od.Problem(model, dict(zip(model.factors, levels, strict=True)), criterion=criterion)


def nested_table() -> od.Problem:
    """198 parameters on 756 candidates."""
    rows = itertools.product(*([str(level) for level in range(size)] for size in (9, 9, 7, 2)))
    table = pd.DataFrame(list(rows), columns=list("abcd"))
    table = table[(table["a"] < "3") | (table["d"] == "1")]
    return od.Problem(od.Model.glm("(a + b + c + d)^2 - a:d"), table)


def problem_of(classic: Classic, criterion: str) -> od.Problem:
    """The problem for which a classical design was made."""
    if classic.model == "categories":
        return categorical((classic.x.max(0).astype(int) + 1).tolist(), 1, criterion)
    region: Any = dict.fromkeys(classic.names, (-1, 1))
    if classic.model == "mixture":
        region = od.Region(dict.fromkeys(region, (0, 1)), [f"{' + '.join(region)} == 1"])
    return od.Problem(od.Model.glm(classic.formula), region, criterion=criterion)


def rows_of(design: od.Design) -> Array:
    """One row of numbers for each run."""
    assert design.counts is not None
    factors = sorted(design.points, key=lambda name: (len(name), name))
    return design.points[factors].to_numpy(dtype=float).repeat(design.counts, axis=0)
