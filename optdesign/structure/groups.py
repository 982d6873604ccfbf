"""Runs that are groups of observations, as a user declares them: sequences and choice sets."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.columns import as_column, is_finite_number, whole
from optdesign.errors import InputError
from optdesign.symbolic.kernels.sequence import Periods
from optdesign.symbolic.levels import as_named, is_text
from optdesign.tables.long_form import ALTERNATIVE, SET, UNITS, LongForm

_MOST_PERIODS, _MOST_ALTERNATIVES = 100, 12
_LARGEST = 10**8  # of a size or a ratio; their product is the condition number of a covariance
_LARGEST_PRODUCT = 1e10  # which leaves the information six digits


@dataclass(frozen=True, init=False)
class Sequences:
    """Each run is a subject or a cluster that is observed in every period.

    It serves for crossovers, follow-up studies, and parallel, crossover and stepped-wedge cluster
    trials. The region leaves out `time`. A constraint holds in every period, or names a period by
    its place, as in ``treated_1 == 0``. In a formula, ``previous(arm)`` is the value one period
    earlier.

    Parameters
    ----------
    time : str
        The name of time in the formula.
    periods : list of numbers, or of str
        Its value in each period. Named periods are one unit of time apart.
    varying : list of str, optional
        The factors that may change between periods. A design has a tuple of values for each.
    rising : list of str, optional
        Varying factors that never fall. Named levels rise in the order of the region.
    size : int
        The observations in each period, such as the people in a cluster.
    variance_ratio : float
        The variance of a run's random effect: over that of the errors for a normal response, and
        on the scale of the link for counts and binary responses.
    decay : float
        The correlation between that effect's values one unit of time apart.
    period_ratio : float
        On the same scale, the variance of an effect that is new in each period.
    dropout : float
        The chance of leaving between one period and the next.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model.glm("C(period) + arm")
    >>> subjects = od.Sequences("period", [1, 2], varying=["arm"])
    >>> od.Problem(model, {"arm": ["A", "B"]}, structure=subjects).solve(n=12).design
    Exact design of 12 subjects in 2 sequences
       arm  count
    (A, B)      6
    (B, A)      6
    """

    time: str
    periods: tuple[Any, ...]
    varying: tuple[str, ...]
    rising: tuple[str, ...]
    size: int
    variance_ratio: float
    decay: float
    period_ratio: float
    dropout: float

    def __init__(
        self,
        time: str,
        periods: Iterable[float] | Iterable[str],
        *,
        varying: Sequence[str] | str = (),
        rising: Sequence[str] | str = (),
        size: int = 1,
        variance_ratio: float = 1,
        decay: float = 1,
        period_ratio: float = 0,
        dropout: float = 0,
    ) -> None:
        if not (isinstance(time, str) and time.strip()):
            raise InputError(
                "Sequences takes the name of time and its periods, as in Sequences('period', "
                f"[1, 2, 3]); got {time!r:.60} first."
            )
        rising = names_of_factors(rising, "rising", "treated")
        varying = names_of_factors(varying, "varying", "treated")
        parts = {
            "time": time,
            "periods": _periods(periods),
            "varying": tuple(dict.fromkeys([*varying, *rising])),
            "rising": rising,
            "size": whole(size, "size", 1, _LARGEST),
            "variance_ratio": _within(variance_ratio, "variance_ratio", _LARGEST),
            "decay": _within(decay, "decay", 1),
            "period_ratio": _within(period_ratio, "period_ratio", _LARGEST),
            "dropout": _within(dropout, "dropout", 1),
        }
        if dropout == 1:
            raise InputError("With dropout=1 nobody reaches the second period. Give a lower one.")
        if size * variance_ratio > _LARGEST_PRODUCT:
            raise InputError(
                f"size times variance_ratio is at most {_LARGEST_PRODUCT:g}, or the information "
                "loses its digits. Take a smaller size, which gives the same design."
            )
        for name, value in parts.items():
            object.__setattr__(self, name, value)

    @property
    def _has_random_effects(self) -> bool:
        return bool(self.variance_ratio or self.period_ratio)

    def _times(self) -> Array:
        named = is_text(self.periods)
        return np.arange(1.0 * len(self.periods)) if named else np.array(self.periods, dtype=float)

    def _covariance(self) -> Periods:
        times = self._times()
        lasting = self.variance_ratio * self.decay ** np.abs(times[:, None] - times)
        seen = (1 - self.dropout) ** np.arange(len(times))
        return Periods(lasting, self.period_ratio, self.size, seen)

    def _form(self) -> LongForm:
        unit = UNITS[self.size > 1]
        return LongForm(unit, self.time, self.periods, size=self.size)

    def __str__(self) -> str:
        who = "subjects" if self.size == 1 else f"clusters of {self.size:,}"
        shown = [str(each) for each in self.periods]
        shown = shown if len(shown) <= 8 else [*shown[:3], "...", shown[-1]]
        parts = [f"{who}, observed at {self.time} = {', '.join(shown)}"]
        parts += [f"{n} {'never falls' if n in self.rising else 'varies'}" for n in self.varying]
        parts.append(f"variance ratio {self.variance_ratio:g}")
        usual = {"decay": 1, "period_ratio": 0, "dropout": 0}
        given = (name for name, value in usual.items() if getattr(self, name) != value)
        return "; ".join([*parts, *(f"{n.replace('_', ' ')} {getattr(self, n):g}" for n in given)])


@dataclass(frozen=True, init=False)
class ChoiceSets:
    """Each run is a set of alternatives, of which a respondent chooses one.

    The model has ``family="choice"``, and its formula is the utility of an alternative. A
    constraint holds for every alternative, or names one by its place, as in ``price_1 < price_2``.
    No set holds one profile twice.

    Parameters
    ----------
    alternatives : int
        The profiles in each set.
    opt_out : bool
        Whether a respondent may choose none of them. That has the utility 0, and gives an R formula
        its ``Intercept``.
    versions : int
        The questionnaires among which the run sheet splits the sets.

    Examples
    --------
    >>> import optdesign as od
    >>> taste = od.Model.glm("brand + size", family="choice")
    >>> attributes = {"brand": ["a", "b"], "size": ["large", "small"]}
    >>> od.Problem(taste, attributes, structure=od.ChoiceSets(2)).solve(n=2).design
    Exact design of 2 choice sets
     brand           size  count
    (a, b) (large, small)      1
    (a, b) (small, large)      1
    """

    alternatives: int
    opt_out: bool
    versions: int

    def __init__(self, alternatives: int = 2, *, opt_out: bool = False, versions: int = 1) -> None:
        if not isinstance(opt_out, bool | np.bool_):
            raise InputError(f"opt_out is True or False; got {opt_out!r:.60}.")
        count = whole(alternatives, "alternatives", 1 if opt_out else 2, _MOST_ALTERNATIVES)
        object.__setattr__(self, "alternatives", count)
        object.__setattr__(self, "opt_out", bool(opt_out))
        object.__setattr__(self, "versions", whole(versions, "versions", 1, 1000))

    def _form(self) -> LongForm:
        places = tuple(range(1, self.alternatives + 1))
        return LongForm(SET, ALTERNATIVE, places, opt_out=self.opt_out, versions=self.versions)

    def __str__(self) -> str:
        text = f"choice sets of {self.alternatives}" + " and an opt-out" * self.opt_out
        return text + f", in {self.versions} versions" * (self.versions > 1)


def names_of_factors(given: Any, what: str, example: str) -> tuple[str, ...]:
    """Check the argument `what`, which names one factor or lists several."""
    names = [given] if isinstance(given, str) else given
    names = list(names) if isinstance(names, Iterable) else [None]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} lists factors, such as [{example!r}]; got {given!r:.80}.")
    return tuple(dict.fromkeys(names))


def _periods(given: Any) -> tuple[Any, ...]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"periods lists the time of each, such as [1, 2, 3]; got {given!r:.60}.")
    periods = as_column(given, "The list of periods").tolist()
    if not 0 < len(periods) <= _MOST_PERIODS:
        raise InputError(f"Give from 1 to {_MOST_PERIODS} periods; got {len(periods):,}.")
    if len({*periods}) < len(periods) or not (is_text(periods) or periods == sorted(periods)):
        raise InputError(f"List each period once, in the order of time; got {periods!r:.80}.")
    return tuple(as_named(periods))


def _within(value: Any, name: str, most: float) -> float:
    if not (is_finite_number(value) and 0 <= value <= most):
        raise InputError(f"{name} must be a number from 0 to {most:g}; got {value!r:.40}.")
    return float(value)
