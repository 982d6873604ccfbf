"""The terms of polynomials in any number of factors, and checks on the models' options."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Iterator
from typing import TypeAlias

from optdesign._util import columns
from optdesign.errors import InputError

#: The factors that are multiplied, counted from 1: (1, 1, 2) is x1^2 * x2.
Term: TypeAlias = tuple[int, ...]

MOST_TERMS = 500


def whole(value: object, name: str, least: int = 1) -> int:
    """Check that an option is a whole number of a usable size."""
    return columns.whole(value, name, least, MOST_TERMS)


def positive(value: object, name: str) -> float:
    """Check that an option is a positive number."""
    if isinstance(value, numbers.Real) and 0 < float(value) < math.inf:
        return float(value)
    raise InputError(f"{name} must be a positive number, not {value!r}.")


def factor_names(count: int) -> list[str]:
    """Return x alone, or x1, x2 and so on."""
    return ["x"] if count == 1 else [f"x{i}" for i in range(1, count + 1)]


def products(count: int, degree: int, *, powers: bool) -> Iterator[Term]:
    """Yield the products of 1 to `degree` factors; with `powers`, a factor may be repeated."""
    choose = itertools.combinations_with_replacement if powers else itertools.combinations
    for size in range(1, degree + 1):
        yield from choose(range(1, count + 1), size)


def subscript(term: Term, count: int) -> str:
    """Return 12 for x1 * x2 (1_2 among ten or more factors), or the power of a lone factor."""
    return str(len(term)) if count == 1 else ("_" if count > 9 else "").join(map(str, term))


def summands(terms: Iterable[Term], count: int) -> Iterator[str]:
    """Yield each term with its coefficient, as in ``b112 * x1^2 * x2``."""
    names = factor_names(count)
    for term in terms:
        powers = {names[i - 1]: term.count(i) for i in term}
        product = " * ".join(name if k == 1 else f"{name}^{k}" for name, k in powers.items())
        yield f"b{subscript(term, count)} * {product}"


def total(parts: Iterable[str]) -> str:
    """Return the sum of `parts`, and refuse an enormous one before it is written out."""
    kept = list(itertools.islice(parts, MOST_TERMS + 1))
    if len(kept) > MOST_TERMS:
        raise InputError(
            f"The model has more than {MOST_TERMS} terms. Use a lower degree or fewer factors."
        )
    return " + ".join(kept)


def predictor(count: int, degree: int, *, powers: bool) -> str:
    """Return ``b0`` plus the products of up to `degree` of `count` factors."""
    return total(itertools.chain(["b0"], summands(products(count, degree, powers=powers), count)))
