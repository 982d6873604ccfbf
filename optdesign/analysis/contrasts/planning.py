"""From a user's designs and rules to the numbers of a planned contrast test, and back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from optdesign._util.apportion import SLACK
from optdesign._util.arrays import Array
from optdesign._util.columns import is_finite_number, whole
from optdesign.allocation.rules import as_rules
from optdesign.analysis.contrasts import sizes
from optdesign.analysis.contrasts.allocation import MostPowerful, doses_to_try
from optdesign.analysis.contrasts.curves import Curves
from optdesign.analysis.contrasts.power import Arms, Goal
from optdesign.combinations import Feature, refuse
from optdesign.design import MOST_RUNS, Design, columns_of, for_the_sheet
from optdesign.errors import InputError
from optdesign.result.result import design_of
from optdesign.solve.compiled import compiled_of
from optdesign.solve.compiling import with_allocation
from optdesign.symbolic.left_sides import measured_columns

_PRINTED = 1e-3  # by which shares that were copied with three digits may miss a rule


def read_design(curves: Curves, given: Any, exact: bool = True) -> tuple[Array, Array]:
    """The doses in their order, and the patients at each; or their shares, if those will do."""
    if not isinstance(design := design_of(given), Design):
        raise InputError(
            f"Give an od.Design, as in od.Design({{{curves.factor!r}: [0, 50, 150]}}, "
            f"counts=[40, 40, 40]); got {given!r:.60}."
        )
    compiled = compiled_of(curves.problem)
    doses = compiled.encode(design, inside=False)[0][:, 0]
    if len(doses) < 2:
        raise InputError(f"The design has one {curves.factor}. A contrast needs at least two.")
    curves.check_doses(doses, "The design has")
    if exact and design.counts is None:
        raise InputError("An approximate design has no patients. Give design.round(n).")
    amounts = design.weights if design.counts is None else 1.0 * design.counts
    if exact and amounts.sum() == len(doses) and curves.family.scaled:
        raise InputError(
            "With one patient in each arm σ cannot be estimated. Give the patients of each arm, "
            "as in od.Design(..., counts=[40, 40, 40])."
        )
    return np.sort(doses), amounts[np.argsort(doses)]


def check_sigma(curves: Curves, sigma: Any) -> float:
    """A user's standard deviation."""
    if not is_finite_number(sigma) or sigma <= 0:
        raise InputError(f"sigma must be a positive number; got {sigma!r}.")
    if sigma != 1 and not curves.family.scaled:
        raise InputError(
            f"The mean of a {curves.model.family} response fixes its variance. Leave out sigma."
        )
    return float(sigma)


class Plan:
    """The aim and the rules of a search for an allocation, or for a size."""

    def __init__(
        self, curves: Curves, alpha: float, sigma: Any, summary: Any, allocation: Any, support: Any
    ) -> None:
        if not isinstance(summary, str) or summary not in ("min", "mean"):
            raise InputError(f"summary is 'min' or 'mean'; got {summary!r:.60}.")
        self._curves, self.goal = curves, cast(Goal, summary)
        self._arms_at = partial(Arms, curves, alpha=alpha, sigma=check_sigma(curves, sigma))
        self._support = None if support is None else whole(support, "support", 2, MOST_RUNS)
        rules = (*curves.problem.allocation, *as_rules(allocation))
        self._compiled = with_allocation(compiled_of(curves.problem), rules)
        self._allocation = self._compiled.feasible.allocation if rules else None

    def most_powerful(self, n: Any) -> Design:
        """See `ContrastTest.solve`."""
        n = whole(n, "n", 2 + self._curves.family.scaled, MOST_RUNS)
        arms = self._arms_at(doses_to_try(self._curves, self._allocation))
        if (counts := self._best(arms, n)) is None:
            limit = f" and support={self._support}" * (self._support is not None)
            raise InputError(
                f"No design of {n:,} patients in two or more arms was found that keeps the "
                f"allocation{limit}. Loosen a rule, or choose another n."
            )
        return self._design(arms.doses, counts)

    def smallest(self, power: float, given: Any) -> Design:
        """See `ContrastTest.sample_size`."""
        refuse({Feature.SAMPLE_SIZE}, self._compiled.feasible.features)
        allocating: sizes.Allocating
        if given is None:
            arms = self._arms_at(doses_to_try(self._curves, self._allocation))
            allocating = cache(partial(self._best, arms))
            even = np.full(len(arms.doses), 1 / len(arms.doses))
            counts = sizes.first_allowed(allocating, sizes.rough_size(arms, even, self.goal, power))
            shares = counts / counts.sum()
        else:
            doses, amounts = read_design(self._curves, given, exact=False)
            arms, shares = self._arms_at(doses), amounts / amounts.sum()
            self._check_given(doses, shares)
            allocating = partial(self._in_shares, doses, shares)
        guess = sizes.rough_size(arms, shares, self.goal, power)
        return self._design(arms.doses, sizes.fewest(arms, allocating, self.goal, power, guess))

    def _check_given(self, doses: Array, shares: Array) -> None:
        if self._support is not None:
            raise InputError("With design= the arms are given. Leave out support=.")
        if why := self._allocation and self._allocation.breach(doses[:, None], shares, _PRINTED):
            raise InputError(f"The design breaks the allocation: {why}. Change it, or the rule.")

    def _best(self, arms: Arms, n: int) -> Array | None:
        return MostPowerful(arms, self.goal, n, self._allocation, self._support).counts()

    def _in_shares(self, doses: Array, shares: Array, size: int) -> Array | None:
        counts = sizes.in_shares(shares, size)
        broken = self._allocation and self._allocation.quotas(doses[:, None]).excess(counts)
        return None if broken else counts

    def _design(self, doses: Array, counts: Array) -> Design:
        """The design of these counts, checked against the rules as that of any search is."""
        design = Design({self._curves.factor: doses}, counts=counts)
        feasible = replace(self._compiled.feasible, support=self._support)
        x = columns_of(design)[self._curves.factor][:, None]
        if why := feasible.breach(self._compiled.on_region, x, design, SLACK):
            raise InputError(f"No design was found that keeps the rules: {why}.")
        measured = measured_columns(self._curves.model)
        return for_the_sheet(self._compiled.attached(design), (), None, measured)


@dataclass(frozen=True, eq=False, repr=False)
class TrialSize:
    """What `ContrastTest.sample_size` returns.

    Attributes
    ----------
    n : int
        The patients in all.
    design : Design
    power : float
        The least or the mean, as was asked for.
    powers : Series
        By curve.

    Examples
    --------
    >>> import optdesign as od
    >>> test = od.ContrastTest({"line": od.models.candidate("linear", (0, 1), max_effect=0.5)})
    >>> test.sample_size(0.8).n
    128
    """

    n: int
    design: Design
    power: float
    powers: pd.Series
    _goal: Goal

    def __repr__(self) -> str:
        which = "least" if self._goal == "min" else "mean"
        return f"{self.n:,} patients reach a {which} power of {self.power:.4f}.\n\n{self.design}"
