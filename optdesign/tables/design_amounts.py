"""The columns of weights and of counts in a design's table, and the checks of their values."""

from __future__ import annotations

import numpy as np

from optdesign._util.advice import Advice, AdvisedError
from optdesign._util.arrays import Array
from optdesign.errors import InputError, warn
from optdesign.tables.columns import Columns
from optdesign.tables.layout import Layout
from optdesign.tables.words import fold, letters

OWN_PREFIX = "design_"  # of a design's own column, when a factor has the plain name
_LEAST_ROUNDING, _MOST_ROUNDING = 0.011, 0.05  # by which rounded weights may miss a sum of 1
_AGREEMENT = 0.01  # by which a weight may miss the share of its count
_FLOAT_ERROR = 1e-12
_LARGE_RATIO = 10  # whole weights that all exceed this may be measurements


def role(name: str) -> str:
    """Return a heading without case, punctuation and a percent sign: 'Weight (%)' is 'weight'."""
    name = name.replace(OWN_PREFIX, "")
    return letters(name) or fold(name).strip("()[]")


def as_a_factor(name: str) -> Advice:
    """Advice for a column that may have been mistaken for the weights or the counts."""
    return Advice("If it is a factor, name it with the others, as in {}.", "factors", [name])


def are_shares(table: Columns, name: str) -> bool:
    try:
        values = table.amounts(name)
    except InputError:
        return False
    return bool((values >= 0).all()) and (_sums_to_one(values) or _sums_to_one(values / 100))


def are_proportional(table: Columns, weight: str, count: str) -> bool:
    try:
        weights, counts = table.amounts(weight), table.amounts(count)
    except InputError:
        return False
    return are_whole(counts) and not _disagreement(weights, counts).any()


def are_whole(values: Array) -> bool:
    return bool((values == np.round(values)).all())


def _rounding(values: Array) -> float:
    """Return the most by which a value can be off, given the decimals that are written."""
    exact = (
        d for d in range(1, 4) if np.allclose(values, values.round(d), rtol=0, atol=_FLOAT_ERROR)
    )
    return 0.5 * 10.0 ** -next(exact, 4) + _FLOAT_ERROR


def _sums_to_one(values: Array) -> bool:
    slack = np.clip(len(values) * _rounding(values), _LEAST_ROUNDING, _MOST_ROUNDING)
    return bool(abs(values.sum() - 1) <= slack)


def _amounts(table: Columns, name: str) -> Array:
    layout, values = table.layout, table.amounts(name)
    if (faulty := (values < 0) | (values > 1e15)).any():
        row = int(faulty.argmax())
        fault = f"{values[row]:g} is not between 0 and 1e15."
        raise layout.error(name, row, fault, as_a_factor(name))
    if not values.any():
        raise InputError(f"{layout.grid.source}, column {name!r}: every value is 0.")
    return values


def read_weights(table: Columns, name: str) -> Array:
    """Return shares from weights that sum to 1 or 100, or that are whole-number ratios."""
    layout, values = table.layout, _amounts(table, name)
    signed = bool(np.strings.endswith(layout.cells(name), "%").any())
    ratios = are_whole(values) and "%" not in name and not role(name).startswith("percent")
    if _sums_to_one(values) or (not signed and (ratios or _sums_to_one(values / 100))):
        if values[values > 0].min() > _LARGE_RATIO and not _sums_to_one(values / 100):
            warn(
                f"{layout.grid.source}: the column {name!r}, with values up to {values.max():g}, "
                "is taken as shares of the runs. If it holds measurements such as body weights, "
                "give it another name. If it holds numbers of runs, call it 'replicates'."
            )
        return values / values.sum()
    total = f"{100 * values.sum():g}%, not 100%" if signed else f"{values.sum():g}, not 1 or 100"
    raise AdvisedError(
        f"{layout.grid.source}, column {name!r}: the weights sum to {total}. Look for a missing "
        "row or a row of totals. If the column is a response, give it another name.",
        as_a_factor(name),
    )


def read_counts(table: Columns, name: str) -> Array:
    layout, values = table.layout, _amounts(table, name)
    if not are_whole(values):
        position = int(np.argmax(values != np.round(values)))
        raise layout.error(
            name,
            position,
            f"{values[position]:g} is not a whole number of runs. Call the column 'weight' if it "
            "holds proportions.",
            as_a_factor(name),
        )
    return values


def _disagreement(weights: Array, counts: Array) -> Array:
    """Return by how much each weight misses its count's share, beyond rounding."""
    with np.errstate(all="ignore"):
        gap = np.abs(weights / weights.sum() - counts / counts.sum())
    return np.maximum(gap - _AGREEMENT, 0)


def check_agreement(layout: Layout, weights: Array, counts: Array, weight: str, count: str) -> None:
    gap = _disagreement(weights, counts)
    if gap.any():
        i = int(gap.argmax())
        raise layout.error(
            weight,
            i,
            f"the weight {weights[i]:.3g} disagrees with {counts[i]:g} runs of {counts.sum():g} "
            f"in the column {count!r}. Delete the column that is not meant.",
            as_a_factor(weight),
        )
