"""`ContrastTest`, through which a user plans and analyses a multiple contrast test."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any, Unpack

import numpy as np
import pandas as pd

from optdesign._util.columns import check_seed, is_finite_number, whole
from optdesign._util.parallel import numerics
from optdesign.analysis.contrasts.analysis import Analysis
from optdesign.analysis.contrasts.covariates import Covariates
from optdesign.analysis.contrasts.curves import Curves
from optdesign.analysis.contrasts.planning import Plan, TrialSize, check_sigma, read_design
from optdesign.analysis.contrasts.power import Arms
from optdesign.analysis.contrasts.protocol import write_protocol
from optdesign.analysis.contrasts.trial import Trial
from optdesign.analysis.estimating.bounds import Bounds
from optdesign.analysis.planning.members import own_part
from optdesign.analysis.sheets.reading import as_one, read_sheets, sources_of
from optdesign.criteria import TD
from optdesign.design import Design, with_remarks
from optdesign.errors import InputError, warn
from optdesign.report.text.contrasts import CORRECTED, remarks_on_design
from optdesign.result import Result
from optdesign.solve.compiled import compiled_of
from optdesign.tables.options import TableOptions

_LEAST_ALPHA = 1e-6  # below it the integrals have too few points in the tail


class ContrastTest:
    """The multiple contrast test of MCP-Mod: does the response change with the dose?

    Each candidate curve gives the contrast of the arms that best detects it. The test takes the
    largest of their t statistics, and is one-sided, in the direction of the curves.

    Parameters
    ----------
    curves : dict or list of Problem, or Problem
        As `Problem.average` takes or returns them, most simply from `models.candidate`. Any
        weights count in the mean power, and in the average of the fitted curves. A curve of weight
        0 gives no contrast, but has its power shown.
    alpha : float
        The one-sided level.

    Examples
    --------
    >>> import optdesign as od
    >>> doses = [0, 25, 50, 100, 150]
    >>> line = od.models.candidate("linear", doses, max_effect=0.4)
    >>> emax = od.models.candidate("emax", doses, max_effect=0.4, ed50=25)
    >>> test = od.ContrastTest({"linear": line, "emax": emax})
    >>> test.sample_size(0.8, sigma=0.7, design=od.Design({"dose": doses})).n
    205
    """

    def __init__(self, curves: Any, alpha: float = 0.025) -> None:
        if not is_finite_number(alpha) or not _LEAST_ALPHA <= alpha < 0.5:
            raise InputError(
                f"alpha is a one-sided level from {_LEAST_ALPHA:g} to below 0.5, such as 0.025; "
                f"got {alpha!r}."
            )
        with numerics():
            self._curves, self._alpha = Curves(curves), float(alpha)

    def contrasts(self, design: Design | Result) -> pd.DataFrame:
        """Give the optimal contrasts, doses by curves. Each column has length 1.

        For counts and chances they are those of no effect. The analysis uses the variances it sees.

        Parameters
        ----------
        design : Design or Result

        Examples
        --------
        >>> import optdesign as od
        >>> test = od.ContrastTest({"line": od.models.candidate("linear", [0, 1, 2])})
        >>> test.contrasts(od.Design({"dose": [0, 1, 2]}))["line"].round(3).tolist()
        [-0.707, 0.0, 0.707]
        """
        curves = self._curves
        with numerics():
            doses, amounts = read_design(curves, design, exact=False)
            found = Arms(curves, doses, self._alpha).contrasts(amounts)
        names = pd.Index(list(curves.members))[curves.tested]
        return pd.DataFrame(found.T.round(15) + 0.0, pd.Index(doses, name=curves.factor), names)

    def critical_value(self, design: Design | Result) -> float:
        """Give the value that the largest t statistic of those contrasts must exceed.

        Parameters
        ----------
        design : Design or Result

        Examples
        --------
        >>> import optdesign as od
        >>> test = od.ContrastTest({"line": od.models.candidate("linear", (0, 1))})
        >>> round(test.critical_value(od.Design({"dose": [0, 1]}, counts=[6, 6])), 3)
        2.228
        """
        with numerics():
            doses, counts = read_design(self._curves, design)
            return Arms(self._curves, doses, self._alpha).critical_value(counts)

    def power(self, design: Design | Result, sigma: float = 1) -> pd.Series:
        """Give the chance that the test succeeds, if each of the curves is true.

        Parameters
        ----------
        design : Design or Result
        sigma : float
            The standard deviation of one patient's response. Counts and chances take none.

        Examples
        --------
        >>> import optdesign as od
        >>> test = od.ContrastTest({"line": od.models.candidate("linear", (0, 1), max_effect=0.5)})
        >>> test.power(od.Design({"dose": [0, 1]}, counts=[64, 64])).round(3).tolist()
        [0.801]
        """
        curves = self._curves
        with numerics():
            doses, counts = read_design(curves, design)
            found = Arms(curves, doses, self._alpha, check_sigma(curves, sigma)).power(counts)
        return pd.Series(found, list(curves.members), name="power")

    def sample_size(
        self,
        power: float = 0.8,
        sigma: float = 1,
        design: Design | Result | None = None,
        summary: str = "min",
        *,
        allocation: Any = None,
        support: int | None = None,
    ) -> TrialSize:
        """Find the fewest patients that reach a power.

        Parameters
        ----------
        power : float
        sigma : float
            As for `power`.
        design : Design or Result, optional
            Its doses and shares are kept, and simple ratios such as 2:1:1 exactly. Without it,
            each size gets its most powerful allocation.
        summary, allocation, support
            As for `solve`.

        Returns
        -------
        TrialSize
            With `n`, the `design`, and the `power` that it reaches.

        Examples
        --------
        >>> import optdesign as od
        >>> test = od.ContrastTest({"line": od.models.candidate("linear", (0, 1), max_effect=0.5)})
        >>> test.sample_size(0.9, design=od.Design({"dose": [0, 1]})).design.counts
        array([86, 86])
        """
        if not is_finite_number(power) or not self._alpha < power <= 0.9999:
            raise InputError(f"power must lie above alpha and be at most 0.9999; got {power!r}.")
        with numerics():
            plan = Plan(self._curves, self._alpha, sigma, summary, allocation, support)
            found = plan.smallest(float(power), design)
        powers, curves = self.power(found, sigma), self._curves
        reached = powers[curves.tested].min() if summary == "min" else curves.weights @ powers
        found = self._described(found, powers, is_sought=design is None)
        assert found.counts is not None
        return TrialSize(int(found.counts.sum()), found, float(reached), powers, plan.goal)

    def solve(
        self,
        n: int,
        sigma: float = 1,
        summary: str = "min",
        allocation: Any = None,
        support: int | None = None,
    ) -> Design:
        """Find the allocation of n patients with the greatest power.

        It tends to use two or three doses, which may say little about the curve. So it is printed
        with its D-efficiency for each curve. No bound proves that it is the best.

        Parameters
        ----------
        n : int
        sigma : float
            As for `power`.
        summary : {"min", "mean"}
            Whether the least power over the curves counts, or their weighted mean.
        allocation : Share, Cap, Budget, or a list of them, optional
        support : int, optional
            The most arms.

        Returns
        -------
        Design

        Examples
        --------
        >>> import optdesign as od
        >>> test = od.ContrastTest({"line": od.models.candidate("linear", [0, 1, 2])})
        >>> test.solve(30, allocation=od.Share("dose == 1", at_least=0.2)).counts
        array([12,  6, 12])
        """
        with numerics():
            plan = Plan(self._curves, self._alpha, sigma, summary, allocation, support)
            found = plan.most_powerful(n)
        return self._described(found, self.power(found, sigma), is_sought=True)

    def _described(self, design: Design, powers: pd.Series, is_sought: bool) -> Design:
        """Add remarks on its power. A design sought for power alone also shows its efficiencies."""
        curves = self._curves
        costs = curves.efficiencies(design) if is_sought else None
        has_placebo = design.points[curves.factor].min() <= curves.space.low[0]
        return with_remarks(design, remarks_on_design(powers, costs, has_placebo))

    def analyse(
        self,
        data: Any,
        effect: float | None = None,
        *,
        covariates: str | Sequence[str] | None = None,
        response: str | None = None,
        trials: str | int | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        draws: int = 500,
        seed: int | None = 0,
        **options: Unpack[TableOptions],
    ) -> Analysis:
        """Test the results of a trial, then fit the significant curves and average them.

        Parameters
        ----------
        data : DataFrame, dict, path-like, or a list of them
            As for `optdesign.fit`. The level holds only if the doses did not depend on these data.
        effect : float, optional
            The change from placebo that the target dose gives, on the scale of the response and in
            the direction of the curves. By default it is that of their TD criterion, if any.
        covariates : list of str, optional
            Columns that add to each curve. Text is categorical, and so is ``"C(site)"``.
        response, trials : optional
            As for `optdesign.fit`.
        bounds : dict, optional
            Such as ``{"ed50": (1, 200)}``, or ``"emax: ed50"`` for one curve. Curves of the
            catalogue have those of R's DoseFinding, unless they are named here.
        draws, seed : int
            Of the bootstrap.
        **options
            For a file: `text`, `encoding`, `decimal` and `sheet`.

        Returns
        -------
        Analysis
            With `tests`, `models`, `fits`, `curve`, `target_dose`, `summary()`, `plot()` and
            `report()`.

        Examples
        --------
        >>> import optdesign as od
        >>> test = od.ContrastTest({"line": od.models.candidate("linear", (0, 1))})
        >>> data = {"dose": [0, 0, 1, 1], "response": [0.1, -0.1, 1.1, 0.9]}
        >>> test.analyse(data).tests.round(4)
                   t       p
        line  7.0711  0.0097
        """
        curves, members = self._curves, self._curves.members
        parameters = {name for each in members.values() for name in each.model.parameters}
        others, effect = Covariates.read(covariates, curves.model, parameters), self._effect(effect)
        chance = whole(draws, "draws", 20, 10**6), check_seed(seed)
        own = {name: own_part(bounds, name, members) for name in members}
        for name, member in members.items():
            Bounds.read(own[name], member.model.parameters)
        reader, sources = others.reader(curves.model), sources_of(data)
        results = as_one(read_sheets(reader, sources, (), response, trials, options))
        curves.check_doses(results.points[curves.factor], "The data have", on_levels=True)
        with numerics():
            trial = Trial(curves, results, terms := others.terms(results), self._alpha)
            tables = trial.tests, trial.arms
        if trial.is_corrected:
            warn(CORRECTED)
        extend = partial(others.added, terms=terms)
        return Analysis(*tables, trial, tuple(others.columns), extend, own, effect, *chance)

    def _effect(self, given: Any) -> float | None:
        """The effect that defines the target dose, with the sign of the curves."""
        if given is None:
            leaves = compiled_of(self._curves.problem).models.leaves()
            return next((leaf.effect for leaf in leaves if isinstance(leaf, TD)), None)
        if not is_finite_number(given) or given == 0 or given < 0 < self._curves.direction:
            raise InputError(
                f"effect is a change from placebo in the direction of the curves; got {given!r}."
            )
        if abs(given) >= np.ptp(self._curves.family.mean_range):
            raise InputError(f"A chance cannot change by {given:g}. For 20 points, give 0.2.")
        return self._curves.direction * abs(float(given))

    def report(self, design: Design | Result, path: str | PathLike[str], sigma: float = 1) -> None:
        """Write the curves, the contrasts and the power to one page, for a protocol.

        Parameters
        ----------
        design : Design or Result
        path : path-like
            It ends in ``.html``, or in ``.md`` for Markdown with its pictures beside it.
        sigma : float
            As for `power`.

        Examples
        --------
        >>> import optdesign as od
        >>> test = od.ContrastTest({"line": od.models.candidate("linear", (0, 1))})
        >>> test.report(od.Design({"dose": [0, 1]}, counts=[20, 20]), "protocol.html")
        """
        curves = self._curves
        with numerics():
            doses, counts = read_design(curves, design)
            arms = Arms(curves, doses, self._alpha, check_sigma(curves, sigma))
        write_protocol(arms, counts, self.contrasts(design), path)

    def __repr__(self) -> str:
        way = "rising" if self._curves.direction > 0 else "falling"
        names = ", ".join(self._curves.members)
        return f"Contrast test for a {way} response, at the level {self._alpha:g}: {names}"
