"""What a pilot study says of the parameters, in the forms that a problem takes."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from optdesign._util.columns import is_number
from optdesign._util.parallel import numerics
from optdesign.analysis.bounds import Bounds
from optdesign.analysis.runs import Runs
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.report.text.summary import Summary
from optdesign.symbolic import Model, likelihood_of
from optdesign.symbolic.aliases import meanings
from optdesign.uncertainty.base import MOST_SCENARIOS

_MOST_BATCHES = 100
_MOST_PROBES = 50


class Estimates(dict[str, float]):
    """Values by parameter, in which b finds b[T.True]."""

    def __missing__(self, name: str) -> float:
        if not (meant := meanings([name], list(self))):
            raise KeyError(name)
        return self[meant[name]]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `optdesign.fit` and `optdesign.from_fit` return.

    Attributes
    ----------
    model : Model
    theta : dict
        The estimates.
    covariance : DataFrame
        Their covariance.
    sigma : float
        The residual standard deviation, or the root of the dispersion; 1 for counts.
    design : Design
        The runs that were made, for ``existing=``.

    Examples
    --------
    >>> import optdesign as od
    >>> data = {"x": [0, 0, 1, 1], "y": [0.9, 1.1, 2.9, 3.1]}
    >>> pilot = od.fit(od.Model.glm("y ~ x"), data)
    >>> round(pilot.theta["x"], 6), round(pilot.sigma, 4)
    (2.0, 0.1414)
    """

    model: Model
    theta: dict[str, float]
    covariance: pd.DataFrame
    sigma: float
    design: Design
    _runs: Runs
    _freedom: float | None
    """The degrees of freedom of Student's t; None where intervals are normal."""
    _spare: float
    """The degrees of freedom on which `sigma` was estimated."""
    _bounds: Bounds | None = None

    def box(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Return each parameter's Wald interval, for `Minimax`, `Regret` or `Hurwicz`.

        Under bounds, it is the middle part of the estimate's distribution once that is cut off at
        them.

        Parameters
        ----------
        level : float
            The confidence of each interval by itself.

        Examples
        --------
        >>> import optdesign as od
        >>> data = {"x": [0, 0, 1, 1], "y": [0.9, 1.1, 2.9, 3.1]}
        >>> low, high = od.fit(od.Model.glm("y ~ x"), data).box()["x"]
        >>> round(low, 3), round(high, 3)
        (1.392, 2.608)
        """
        if not is_number(level) or not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
        centre, errors = np.array(list(self.theta.values())), self._errors()
        ends = centre + critical_value(level, self._freedom) * np.array([-errors, errors])
        if self._bounds is not None:
            freedom = self._freedom or np.inf
            with np.errstate(all="ignore"):
                below, above = stdtr(freedom, (np.array(self._bounds) - centre) / errors)
            shares = below + (above - below) * (1 + level * np.array([[-1], [1]])) / 2
            cut = centre + errors * stdtrit(freedom, shares)
            cut = np.array([np.fmin(cut[0], centre), np.fmax(cut[1], centre)])
            ends = np.where(np.isfinite(self._bounds).any(0), cut.clip(*self._bounds), ends)
        return dict(zip(self.theta, zip(*ends.tolist(), strict=True), strict=True))

    def prior(self, draws: int = 500, seed: int | None = 0) -> pd.DataFrame:
        """Draw from the normal distribution of the estimates, for `Bayes`.

        Values outside the bounds of the fit, or at which the model is undefined on the pilot's own
        runs, are drawn again.

        Parameters
        ----------
        draws : int
        seed : int, optional

        Returns
        -------
        DataFrame
            One draw a row.

        Examples
        --------
        >>> import optdesign as od
        >>> data = {"x": [0, 0, 1, 1], "y": [0.9, 1.1, 2.9, 3.1]}
        >>> od.fit(od.Model.glm("y ~ x"), data).prior(200).shape
        (200, 2)
        """
        draws = whole(draws, "draws", 1, MOST_SCENARIOS)
        rng = np.random.default_rng(check_seed(seed))
        errors, centre = self._errors(), np.array(list(self.theta.values()))
        units = np.where(errors > 0, errors, 1)
        correlation = self.covariance.to_numpy() / units / units[:, None]
        kept, probes = np.empty((0, len(centre))), self._probes()
        for _ in range(_MOST_BATCHES):
            scores = rng.multivariate_normal(np.zeros(len(centre)), correlation, draws)
            batch = centre + units * scores
            batch = batch if self._bounds is None else batch[self._bounds.hold(batch)]
            with numerics():
                parts = np.array_split(batch, 1 + len(batch) // 1000) if len(batch) else []
                kept = np.vstack([kept, *(part[probes.defined(part).all(1)] for part in parts)])
            if len(kept) >= draws:
                return pd.DataFrame(kept[:draws], columns=list(self.theta))
        raise InputError(
            "The estimates are so uncertain that nearly every draw is out of bounds, or leaves the "
            "model undefined. "
            "Give od.Bayes a prior of your own, or write the model in other parameters."
        )

    def summary(self) -> Summary:
        """Tabulate the estimates, their standard errors, tests against 0, and intervals.

        Examples
        --------
        >>> import optdesign as od
        >>> data = {"x": [0, 0, 1, 1], "y": [0.9, 1.1, 2.9, 3.1]}
        >>> od.fit(od.Model.glm("y ~ x"), data).summary().splitlines()[0]
        'Fit to 4 runs on 2 points'
        """
        table = pd.DataFrame({"Estimate": pd.Series(self.theta), "Std. Error": self._errors()})
        letter = "z" if self._freedom is None else "t"
        table[f"{letter} value"] = ratio = table["Estimate"] / table["Std. Error"]
        tail = ndtr(-ratio.abs()) if self._freedom is None else stdtr(self._freedom, -ratio.abs())
        table[f"Pr(>|{letter}|)"] = 2 * tail
        table[["2.5 %", "97.5 %"]] = list(self.box().values())
        runs = self._runs
        blocks = [
            f"Fit to {runs.counts.sum():,.0f} runs on {len(runs.counts):,} points\n{self.model}",
            table.to_string(float_format="{:.5g}".format),
        ]
        if likelihood_of(self.model).scaled or self.sigma != 1:
            blocks.append(f"sigma = {self.sigma:.5g} on {self._spare:,.0f} degrees of freedom")
        ends = np.transpose(self._bounds or np.full((2, len(table)), np.nan))
        if held := [n for (n, v), pair in zip(self.theta.items(), ends, strict=True) if v in pair]:
            blocks.append(f"At a bound, so the tests and intervals are rough: {', '.join(held)}")
        return Summary("\n\n".join(blocks))

    def _errors(self) -> Any:
        return np.sqrt(np.diag(self.covariance))

    def _probes(self) -> Runs:
        """The runs; of a large study, the extreme ones and a spread of the others."""
        runs = self._runs
        spread = np.linspace(0, len(runs.x) - 1, _MOST_PROBES).astype(int)
        rows = np.unique([*spread, *runs.x.argmin(0), *runs.x.argmax(0)])
        observed = None if runs.observed is None else runs.observed[rows]
        return Runs(runs.model, runs.x[rows], runs.counts[rows], runs.labels, observed)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def critical_value(level: float, freedom: float | None) -> float:
    """Return the half-width of a Wald interval, in standard errors."""
    upper = (1 + level) / 2
    return float(ndtri(upper) if freedom is None else stdtrit(freedom, upper))


def whole(value: Any, name: str, least: int, most: int) -> int:
    """Check a user's whole number."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}; got {value!r}.")
    return int(value)


def check_seed(seed: Any) -> int | None:
    """Check a user's seed."""
    return None if seed is None else whole(seed, "seed", 0, 2**128)
