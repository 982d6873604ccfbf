"""A trial's analysis as its user reads it. Each part is worked out when it is first asked for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.parallel import numerics
from optdesign.analysis.contrasts.modelling import Average, first_reaching
from optdesign.analysis.contrasts.trial import Trial
from optdesign.analysis.pilot import Fit
from optdesign.errors import warn
from optdesign.report.facts import TrialFacts
from optdesign.report.text.contrasts import (
    CORRECTED,
    at_a_bound,
    trial_summary,
    without_estimate,
    without_placebo,
)
from optdesign.report.text.summary import Summary
from optdesign.symbolic import Model

_ENDS = (0.025, 0.975)


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `ContrastTest.analyse` returns. With covariates, all means are the average patient's.

    Attributes
    ----------
    tests : DataFrame
        By curve, `t` and the `p` that is adjusted for there being several.
    arms : DataFrame
        By dose, the patients `n`, and their `mean` with a 95% interval from `low` to `high`.

    Examples
    --------
    >>> import optdesign as od
    >>> test = od.ContrastTest({"line": od.models.candidate("linear", [0, 1, 2])})
    >>> data = {"dose": [0, 0, 1, 1, 2, 2], "response": [0.1, -0.1, 1.1, 0.9, 2.1, 1.9]}
    >>> test.analyse(data, effect=0.5).models["target_dose"].round(3).tolist()
    [0.5]
    """

    tests: pd.DataFrame
    arms: pd.DataFrame
    _trial: Trial
    _covariates: tuple[str, ...]
    _extend: Callable[[Model], Model]
    _bounds: Mapping[str, Any]
    _effect: float | None
    _draws: int
    _seed: int | None

    @cached_property
    def _average(self) -> Average:
        with numerics():
            found = Average(self._trial, self._extend, self._bounds)
        if found.failures:
            warn(without_estimate(found.failures))
        return found

    @cached_property
    def fits(self) -> dict[str, Fit]:
        """By significant curve, its fit within bounds, as `optdesign.fit` returns it."""
        found = {name: each.fit for each in self._average.fitted for name in each.names}
        return {name: found[name] for name in self.tests.index if name in found}

    @cached_property
    def models(self) -> pd.DataFrame:
        """By significant curve, its `aic`, its `weight` in the average and its `target_dose`.

        Curves that differ only in their guesses have one fit, and share its weight.
        """
        average = self._average
        rows = dict.fromkeys(average.failures, (np.nan, 0.0, np.nan))
        aic = np.array([each.fit.aic for each in average.fitted])
        for each, weight in zip(
            average.fitted, average.weights(aic) if len(aic) else (), strict=True
        ):
            with numerics():
                dose = np.nan if self._effect is None else each.target_dose(self._effect)
            rows |= dict.fromkeys(each.names, (each.fit.aic, weight / len(each.names), dose))
        names = [name for name in self.tests.index if name in rows]
        return pd.DataFrame(
            [rows[n] for n in names], names, ["aic", "weight", "target_dose"], float
        )

    @cached_property
    def _curves(self) -> Array:
        """The averaged curve, and below it those of the bootstrap."""
        if not self._average.fitted:
            return np.full((2, len(self._trial.curves.nodes)), np.nan)
        with numerics():
            drawn = self._average.bootstrap(self._draws, np.random.default_rng(self._seed))
            return np.vstack([self._average.curve(), drawn])

    @cached_property
    def curve(self) -> pd.DataFrame:
        """By dose, the `mean` of the averaged curve, with a 95% interval from `low` to `high`."""
        curves, (low, high) = self._trial.curves, np.quantile(self._curves[1:], _ENDS, axis=0)
        doses = pd.Index(curves.nodes, name=curves.factor)
        return pd.DataFrame({"mean": self._curves[0], "low": low, "high": high}, doses).dropna()

    @cached_property
    def target_dose(self) -> pd.Series:
        """The target dose on the averaged curve: `value`, `low` and `high`; inf if not reached."""
        found = [np.nan] * 3
        if self._effect is not None and self._average.fitted:
            doses = first_reaching(self._trial.curves.nodes, self._curves, self._effect)
            found = [doses[0], *np.quantile(doses[1:], _ENDS, method="inverted_cdf")]
        return pd.Series(found, ["value", "low", "high"])

    def summary(self) -> Summary:
        """Give the verdict of the test, the fits and the target dose.

        Examples
        --------
        >>> import optdesign as od
        >>> test = od.ContrastTest({"line": od.models.candidate("linear", (0, 1))})
        >>> data = {"dose": [0, 0, 1, 1], "response": [0.1, -0.1, 1.1, 0.9]}
        >>> test.analyse(data).summary().splitlines()[0]
        'Contrast test of 4 patients in 2 arms'
        """
        return trial_summary(self._facts())

    def plot(self, ax: Any = None) -> Any:
        """Draw the means of the arms, the fitted curves, and their average with its band.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        Axes

        Examples
        --------
        >>> import optdesign as od
        >>> test = od.ContrastTest({"line": od.models.candidate("linear", (0, 1))})
        >>> data = {"dose": [0, 0, 1, 1], "response": [0.1, -0.1, 1.1, 0.9]}
        >>> test.analyse(data, draws=50).plot().get_xlabel()
        'dose'
        """
        from optdesign.report.plots.contrasts import plot_trial

        average, trial = self._average, self._trial
        with numerics():
            means = average.each_curve()[0] if average.fitted else ()
        each = {", ".join(f.names): row for f, row in zip(average.fitted, means, strict=True)}
        fitted = pd.DataFrame(each, self.curve.index)
        return plot_trial(self.arms, fitted, self.curve, self.target_dose, trial.data.names[0], ax)

    def report(self, path: str | PathLike[str]) -> None:
        """Write the test, the fits and the plot to one page.

        Parameters
        ----------
        path : path-like
            It ends in ``.html``, or in ``.md`` for Markdown with its pictures beside it.

        Examples
        --------
        >>> import optdesign as od
        >>> test = od.ContrastTest({"line": od.models.candidate("linear", (0, 1))})
        >>> data = {"dose": [0, 0, 1, 1], "response": [0.1, -0.1, 1.1, 0.9]}
        >>> test.analyse(data, draws=50).report("analysis.html")
        """
        from optdesign.report.documents.on_contrasts import trial_document
        from optdesign.result.reporting import drawn, report_path, write_document

        target = report_path(path)
        picture = drawn("curves", "The means of the arms, and the fitted curves", self.plot)
        write_document(trial_document(self._facts(), picture), target)

    def _facts(self) -> TrialFacts:
        trial, failures = self._trial, self._average.failures
        held = {name: fit._solution.held for name, fit in self.fits.items() if fit._solution.held}
        doubts = [CORRECTED] * trial.is_corrected
        doubts += [without_estimate(failures)] * bool(failures) + [at_a_bound(held)] * bool(held)
        if self.fits and (placebo := trial.curves.nodes[0]) < trial.doses[0]:
            doubts.append(without_placebo(placebo))
        return TrialFacts(
            alpha=trial.alpha,
            direction=trial.curves.direction,
            df=trial.df,
            critical_value=trial.critical_value,
            covariates=self._covariates,
            dispersion=trial.family.get("dispersion"),
            arms=self.arms,
            tests=self.tests,
            models=self.models,
            estimates={name: fit.theta for name, fit in self.fits.items()},
            effect=self._effect,
            target_dose=self.target_dose,
            draws=self._draws,
            doubts=doubts,
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
