"""Unions of pieces, and their intersections: a disjunctive normal form over intervals.

A *form* is a continuous factor, or a smooth function of the factors. A piece keeps some forms
within limits, at some settings of the levels. Equal limits make a face. An open end is held as the
next float inside it, so that open and closed intervals compare as closed ones do.

A union is kept short as in Quine's method of consensus (Amer. Math. Monthly 62, 1955): each piece
grows as far as its neighbours allow, and a piece that lies within another is dropped.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, Mask

MOST_PIECES = 1000
UNBOUNDED = 1e300
"""A limit that only asks for the form to be defined."""

_MOST_BEFORE_SIMPLIFYING = 4 * MOST_PIECES

Limits: TypeAlias = tuple[float, float]


class TooManyPieces(Exception):
    """A union has grown beyond `MOST_PIECES`."""


class Piece(NamedTuple):
    """The limits of each form that it restricts, by number; and a bit for each allowed setting."""

    limits: dict[int, Limits]
    settings: int


Union: TypeAlias = list[Piece]


class Algebra:
    """Operations on unions over a growing list of forms, at `settings` combinations of levels."""

    def __init__(self, settings: int) -> None:
        self.forms: dict[sp.Expr, int] = {}
        self.everywhere: Union = [Piece({}, (1 << settings) - 1)]
        self.natural: list[Limits] = []
        self._open_ends: dict[tuple[int, float], float] = {}

    def number(self, form: sp.Expr, natural: Limits) -> int:
        """Return the number of a form; `natural` limits are those that it keeps by itself."""
        if form not in self.forms:
            self.forms[form] = len(self.forms)
            self.natural.append(natural)
        return self.forms[form]

    def open_end(self, form: int, end: float, inward: int) -> float:
        """Return the limit that stands for `end` itself being left out."""
        limit = float(np.nextafter(end, inward * np.inf))
        self._open_ends[form, limit] = end
        return limit

    def left_out(self, form: int, limit: float) -> float | None:
        """The end that a limit leaves out; None if the limit is closed."""
        return self._open_ends.get((form, limit))

    def between(self, form: int, low: float, high: float) -> Union:
        """Where a form lies within limits."""
        natural = self.natural[form]
        limits = max(low, natural[0]), min(high, natural[1])
        if limits[0] > limits[1]:
            return []
        return [self.everywhere[0]._replace(limits={} if limits == natural else {form: limits})]

    def union(self, parts: Iterable[Union]) -> Union:
        """Where any of the parts holds."""
        total: Union = []
        for part in parts:
            total = total + part
            if len(total) > MOST_PIECES:
                total = self._simplified(total)
        return self._simplified(total)

    def intersection(self, parts: Iterable[Union]) -> Union:
        """Where all of the parts hold."""
        total = self.everywhere
        for part in parts:
            found: Union = []
            for piece in total:
                common = [both for other in part if (both := _meet(piece, other)) is not None]
                found += [piece] if piece in common else common
                if len(found) > _MOST_BEFORE_SIMPLIFYING:
                    raise TooManyPieces
            total = self._simplified(found)
        return total

    def arrays(self, pieces: Union, forms: list[int]) -> tuple[Array, Array]:
        """The lower and the upper limits (pieces, forms)."""
        rows = [[piece.limits.get(f, self.natural[f]) for f in forms] for piece in pieces]
        limits = np.array(rows, dtype=float).reshape(len(pieces), len(forms), 2)
        return limits[..., 0], limits[..., 1]

    def _simplified(self, pieces: Union) -> Union:
        while len(pieces) > 1:
            forms = sorted({form for piece in pieces for form in piece.limits})
            low, high = self.arrays(pieces, forms)
            # On how many forms each piece (a row) reaches beyond each other (a column).
            beyond = np.zeros((len(pieces),) * 2, dtype=np.int16)
            for lows, highs in zip(low.T, high.T, strict=True):
                beyond += (lows[:, None] < lows) | (highs[:, None] > highs)
            covered = _settings_within(pieces)
            within = (beyond == 0) & covered
            kept = ~(within & ~(within.T & ~np.tri(len(pieces), k=-1, dtype=bool))).any(1)
            grown = list(pieces)
            pairs = kept[:, None] & kept
            for i, j in np.argwhere(pairs & (beyond == 0) & ~covered):
                grown[i] = grown[i]._replace(settings=grown[i].settings | pieces[j].settings)
            steady = np.array([new is old for new, old in zip(grown, pieces, strict=True)])
            neighbours = pairs & (beyond == 1) & covered & steady[:, None]
            for row, column, limits in _extensions(low, high, neighbours):
                wider = pieces[row].limits | {forms[column]: limits}
                wider = {form: ends for form, ends in wider.items() if ends != self.natural[form]}
                grown[row] = pieces[row]._replace(limits=wider)
            changed = grown != pieces
            pieces = [piece for piece, keep in zip(grown, kept, strict=True) if keep]
            if not changed:
                break
        if len(pieces) > MOST_PIECES:
            raise TooManyPieces
        return pieces


def _meet(one: Piece, other: Piece) -> Piece | None:
    limits = dict(one.limits)
    for form, (low, high) in other.limits.items():
        before = limits.get(form, (low, high))
        limits[form] = max(low, before[0]), min(high, before[1])
        if limits[form][0] > limits[form][1]:
            return None
    settings = one.settings & other.settings
    return Piece(limits, settings) if settings else None


def _settings_within(pieces: Union) -> Mask:
    """Whether each piece (a row) has only settings that each other (a column) has too."""
    kinds = {settings: kind for kind, settings in enumerate({piece.settings for piece in pieces})}
    table = np.array([[one & other == one for other in kinds] for one in kinds])
    rows = np.array([kinds[piece.settings] for piece in pieces])
    return table[rows[:, None], rows]


def _extensions(low: Array, high: Array, neighbours: Mask) -> list[tuple[int, int, Limits]]:
    """For each piece, one form on which a neighbour continues it, and the limits of the two.

    A neighbour holds the piece on every form but one.
    """
    i, j = np.nonzero(neighbours)
    if not len(i):
        return []
    form = ((low[i] < low[j]) | (high[i] > high[j])).argmax(1)
    a, b, c, d = low[i, form], high[i, form], low[j, form], high[j, form]
    touching = (c <= np.nextafter(b, np.inf)) & (a <= np.nextafter(d, np.inf))
    useful = np.flatnonzero(touching & ((c < a) | (d > b)))
    first = useful[np.unique(i[useful], return_index=True)[1]]
    return [(i[n], form[n], (float(min(a[n], c[n])), float(max(b[n], d[n])))) for n in first]
