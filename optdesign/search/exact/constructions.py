"""The designs of the textbooks, in the unit cube, by their general constructions.

Hadamard and conference matrices, composite, Box-Behnken and definitive screening
designs and Taguchi's arrays come from pydoe, which is loaded when the first is wanted.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache

import numpy as np
import sympy as sp
from scipy.linalg import hadamard
from sympy.polys import galoistools

from optdesign._util.arrays import Array, Index, product

_LARGEST_FRACTION = 256  # runs; for more, the search for its columns is slow
_POWERS = np.arange(3, 7)[:, None]  # the lengths of the words that are counted
_STARTS = 6  # enough to match the catalogue of Chen, Sun and Wu (1993) up to 32 runs
_MOST_FAKE_FACTORS = 6


def two_level(k: int, n: int, most: int) -> Iterator[Array]:
    """Designs of k two-level factors in about n runs, or in fewer; none has more than `most`."""
    import pydoe

    below = n - n % 4
    for order in dict.fromkeys([below, below + 4 * (n % 4 > 0), k + 4 - k % 4]):
        if k < order <= most:
            with suppress(ValueError):  # no Hadamard matrix of this order is known to it
                yield (pydoe.pbdesign(order - 1) + 1) / 2
    if n % 4 == 0 and k < n // 2:
        with suppress(ValueError):  # folded over, it has resolution IV
            half = np.column_stack([np.ones(n // 2), pydoe.pbdesign(n // 2 - 1)])
            yield (np.vstack([half, -half]) + 1) / 2
    if n % 4 == 2 and k < n and (matrix := _conference(n)) is not None:
        signs = matrix + np.eye(n) * (matrix == 0)
        yield ((signs * signs[:, :1])[:, 1:] + 1) / 2
    yield from _fractions(k, most)


def three_level(k: int, n: int, most: int) -> Iterator[Array]:
    """Designs for second-order models and for screening, without centre runs that can be spared."""
    import pydoe

    star = (np.vstack([np.eye(k), -np.eye(k)]) + 1) / 2
    if 2 * k < most:
        yield from (np.vstack([cube, star]) for cube in _fractions(k, most - 2 * k))
    if (k + 1) * (k + 2) / 2 <= most:
        yield (pydoe.bbdesign(k, center=0) + 1) / 2
        with suppress(ValueError):
            yield (np.sign(pydoe.small_composite_design(k, center=(0, 0))) + 1) / 2
    for fake in {0, min((n - 1) // 2 - k, _MOST_FAKE_FACTORS * k)}:
        if fake >= 0 and 2 * k < most:
            yield (pydoe.definitive_screening_design(k, n_fake_factors=fake) + 1) / 2


def orthogonal_arrays(levels: Sequence[int], most: int) -> Iterator[Array]:
    """Arrays of strength two or more for factors with these numbers of levels."""
    import pydoe

    span = np.maximum(np.array(levels) - 1, 1)
    if math.prod(levels) <= most:
        yield _factorial(levels) / span
    # The factor with the fewest levels follows from the others, as in a Latin square.
    last = int(np.argmin(levels))
    multiples = sum(count % levels[last] == 0 for count in levels) - 1
    if multiples >= 2 and math.prod(levels) // levels[last] <= most:
        rows = _factorial([1 if f == last else count for f, count in enumerate(levels)])
        rows[:, last] = rows.sum(1) % levels[last]
        yield rows / span
    if max(levels) == 2:
        return
    arrays = [np.array(pydoe.get_orthogonal_array(name)) for name in pydoe.list_orthogonal_arrays()]
    for array in [*arrays, *_linear_arrays(math.lcm(*levels), most)]:
        if len(array) <= most and (some := _assigned(array - array.min(0), levels)) is not None:
            yield some / span


def simplex_lattices(q: int, most: int) -> Iterator[Array]:
    """Scheffé's lattices and his centroid design, as shares of the q vertices of a simplex."""
    import pydoe

    for degree in range(1, 5):
        if math.comb(q + degree - 1, degree) <= most:
            yield pydoe.simplex_lattice_design(q, degree)
    if 2**q - 1 <= most:
        yield pydoe.simplex_centroid_design(q)


def _factorial(levels: Sequence[int]) -> Index:
    return product([np.arange(float(count)) for count in levels]).astype(int)


def _fractions(k: int, most: int) -> Iterator[Array]:
    """A regular fraction of each size up to `most`, and the full factorial."""
    for m in range(k.bit_length(), min(k, int(math.log2(max(most, 1)))) + 1):
        if m == k:
            yield 1.0 * _factorial([2] * k)
        elif 2**m <= _LARGEST_FRACTION:
            yield (_least_aberration(k, 2**m) + 1) / 2


@cache
def _least_aberration(k: int, runs: int) -> Array:
    """Exchange the columns of Sylvester's matrix, from a foldover and from random choices.

    Fewer short words mean lower powers of the sums of the rows, from the third on (Xu, Statistica
    Sinica 13, 691-708, 2003).
    """
    columns, rng, found = 1.0 * hadamard(runs)[:, :0:-1], np.random.default_rng(0), []
    for start in range(_STARTS):
        chosen, before = (rng.permutation(runs - 1) if start else np.arange(runs - 1))[:k], None
        while (moments := tuple((columns[:, chosen].sum(1) ** _POWERS).sum(1))) != before:
            before = moments
            for place in range(k):
                others = np.delete(chosen, place)
                rest = columns[:, others].sum(1)
                rises = ((rest + 1) ** _POWERS - (rest - 1) ** _POWERS) @ columns
                rises[:, others] = np.inf
                chosen[place] = np.lexsort(rises[::-1])[0]
        found.append((moments, chosen.tolist()))
    return columns[:, min(found)[1]]


def _conference(order: int) -> Array | None:
    """One half of a definitive screening design, with its zeros put on the diagonal."""
    import pydoe

    rows = pydoe.definitive_screening_design(order)
    zeros = rows == 0
    single = zeros.sum(1) == 1
    if single.sum() != 2 * order:
        return None
    return rows[(zeros & single[:, None]).argmax(0)]


def _assigned(array: Index, levels: Sequence[int]) -> Index | None:
    """Give each factor a column whose levels it can take in equal groups."""
    counts, chosen = array.max(0) + 1, {}
    free = np.argsort(counts, kind="stable").tolist()
    for factor in sorted(range(len(levels)), key=lambda factor: -levels[factor]):
        column = next((c for c in free if counts[c] % levels[factor] == 0), None)
        if column is None:
            return None
        free.remove(column)
        chosen[factor] = array[:, column] % levels[factor]
    return np.column_stack([chosen[factor] for factor in range(len(levels))])


def _linear_arrays(q: int, most: int) -> Iterator[Index]:
    """Rao and Hamming's arrays: every linear form, up to a multiple, on a space over GF(q)."""
    if q * q > most or len(factors := sp.factorint(q)) != 1:
        return
    plus, times = _field(*next(iter(factors.items())))
    for dimension in range(2, int(math.log(most + 0.5, q)) + 1):
        vectors = _factorial([q] * dimension)
        leading = vectors[np.arange(len(vectors)), (vectors > 0).argmax(1)]
        forms = vectors[leading == 1]
        # The coordinates come first, and then the forms that mix the most of them.
        mixed = (forms > 0).sum(1)
        forms = forms[np.argsort(np.where(mixed == 1, -dimension - 1, -mixed), kind="stable")]
        array = np.zeros((len(vectors), len(forms)), dtype=int)
        for coordinate, coefficient in zip(vectors.T, forms.T, strict=True):
            array = plus[array, times[coordinate[:, None], coefficient]]
        yield array


def _field(prime: int, power: int) -> tuple[Index, Index]:
    """The tables of addition and multiplication of a finite field."""
    digits = list(itertools.product(range(prime), repeat=power))
    monic = ([1, *rest] for rest in digits)
    modulus = next(each for each in monic if galoistools.gf_irreducible_p(each, prime, sp.ZZ))
    elements = [galoistools.gf_strip(list(each)) for each in digits]
    number = {tuple(element): place for place, element in enumerate(elements)}

    def table(join: Callable[..., list[int]]) -> Index:
        results = (join(a, b, prime, sp.ZZ) for a in elements for b in elements)
        reduced = [number[tuple(galoistools.gf_rem(r, modulus, prime, sp.ZZ))] for r in results]
        return np.reshape(reduced, (len(elements), -1))

    return table(galoistools.gf_add), table(galoistools.gf_mul)
