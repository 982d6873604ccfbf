"""A fit as its user reads it, and in the forms that the next problem takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from optdesign._util.arrays import Array
from optdesign._util.columns import check_seed, is_number, whole
from optdesign._util.frames import as_pandas
from optdesign._util.parallel import numerics
from optdesign.analysis.estimating.runs import Runs, where_integrable
from optdesign.analysis.estimating.solution import Solution
from optdesign.analysis.inference import goodness, prediction, views
from optdesign.analysis.inference.anova import anova
from optdesign.analysis.inference.targets import evaluated, named_targets
from optdesign.analysis.sheets.groups import with_earlier_values
from optdesign.design import Design, of_subjects
from optdesign.errors import InputError
from optdesign.region import Region
from optdesign.report.facts import FitFacts
from optdesign.report.formats.blocks import Block
from optdesign.report.text.fits import cautions, fit_summary
from optdesign.report.text.summary import Summary
from optdesign.result import Result
from optdesign.result.result import design_of
from optdesign.symbolic import Model, likelihood_of
from optdesign.symbolic.aliases import meanings
from optdesign.symbolic.population.events import Subject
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
    """What `optdesign.fit`, `Problem.fit` and `optdesign.from_fit` return.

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
        The runs that gave a response, with their blocks, for ``existing=``.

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
    _solution: Solution
    _region: Region | None = None
    """The region of its problem, up to whose highest dose a target dose is sought."""

    @staticmethod
    def _of(found: Solution) -> Fit:
        model, design = found.runs.model, found.data.design
        if found.data.batches is not None:
            design = of_subjects(design, Subject(model, found.theta[None], is_batch=True))
        theta = Estimates(zip(names := list(model.parameters), found.theta.tolist(), strict=True))
        covariance = pd.DataFrame(found.covariance, names, names)
        return Fit(model, theta, covariance, float(np.sqrt(found.scale)), design, found)

    @cached_property
    def aic(self) -> float:
        """Akaike's criterion, on the scale of the left side; with random blocks, that of REML."""
        with numerics():
            return float(goodness.aic(self._solution))

    @cached_property
    def r_squared(self) -> float:
        """The share of the squares, or of the deviance, that the model and the blocks explain."""
        with numerics():
            return goodness.r_squared(self._solution)

    @property
    def residuals(self) -> pd.Series | pd.DataFrame:
        """For each row that was used, after its blocks; of counts and the like, deviance residuals.

        Rows have the index of a DataFrame, or their numbers in a file.
        """
        with numerics():
            data, values = self._solution.data, goodness.residuals(self._solution)
        table = pd.DataFrame(values, data.index, list(data.names))
        return table if table.shape[1] > 1 else table.iloc[:, 0]

    @property
    def variances(self) -> dict[str, float]:
        """The variance between the blocks of each random stratum, and the ``"residual"`` one."""
        found = self._solution
        ratios = {} if found.linearised is None else found.linearised.ratios
        return {name: ratio * found.scale for name, ratio in (ratios | {"residual": 1}).items()}

    def estimates(self, targets: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the parameters, or functions of them, with tests against 0 and Wald intervals.

        Parameters
        ----------
        targets : str, ED or TD, or a list or a dict of them, optional
            Text is a function of the parameters, such as ``"vmax / km"``.
        level : float
            The confidence of each interval by itself.

        Returns
        -------
        DataFrame
            With `value`, `se`, `df`, `p`, `low` and `high`. `df` is infinite where σ is known, and
            among random blocks it is Satterthwaite's. A dose that is never reached has NaN.

        Examples
        --------
        >>> import optdesign as od
        >>> data = {"x": [0, 0, 1, 1], "y": [0.9, 1.1, 2.9, 3.1]}
        >>> table = od.fit(od.Model.glm("y ~ x"), data).estimates("Intercept + x")
        >>> table[["value", "se", "df"]].round(3).to_numpy().tolist()
        [[3.0, 0.1, 2.0]]
        """
        found, upper = self._solution, (1 + check_level(level)) / 2
        names, values = list(self.theta), found.theta
        gradients: Array = np.eye(len(values))
        with numerics():
            if targets is not None:
                names = list(named := named_targets(targets, found.runs, found.theta, self._region))
                values, gradients = evaluated(named.values(), self.model, found.theta)
            errors, freedom = found.errors(gradients), found.freedom(np.nan_to_num(gradients))
            ends = values + stdtrit(freedom, upper) * np.array([-errors, errors])
            ends = self._within_bounds(ends, freedom, level) if targets is None else ends
            p = 2 * stdtr(freedom, -np.abs(values / errors))
        columns = {"value": values, "se": errors, "df": freedom, "p": p}
        return pd.DataFrame(columns | {"low": ends[0], "high": ends[1]}, names, dtype=float)

    def _within_bounds(self, ends: Array, freedom: Array, level: float) -> Array:
        """Cut each distribution off at the user's bounds, and at natural ones that it reaches."""
        found, errors = self._solution, self._errors()
        centre, allowed = found.theta, found.limits.allowed
        below, above = stdtr(freedom, (np.array(allowed) - centre) / errors)
        shares = below + (above - below) * (1 + level * np.array([[-1], [1]])) / 2
        cut = centre + errors * stdtrit(freedom, shares)
        cut = np.array([np.fmin(cut[0], centre), np.fmax(cut[1], centre)]).clip(*allowed)
        bounded = np.isfinite(found.limits.given).any(0) | (ends != ends.clip(*allowed)).any(0)
        return np.where(bounded, cut, ends)

    def anova(self) -> pd.DataFrame:
        """Test each term after all the terms that do not contain it.

        Returns
        -------
        DataFrame
            With `df`, `F` and `p`. Fixed blocks come first. Where runs repeat, a row ``lack of
            fit`` compares the model with a mean of its own at each setting. Where σ is known, F is
            χ² over `df`. In a nonlinear model each parameter is a term.

        Examples
        --------
        >>> import optdesign as od
        >>> data = {"x": [0, 0, 1, 1], "y": [0.9, 1.1, 2.9, 3.1]}
        >>> od.fit(od.Model.glm("y ~ x"), data).anova().round(3)
           df      F      p
        x   1  200.0  0.005
        """
        with numerics():
            return anova(self._solution).drop(columns="residual_df")

    def predict(
        self, points: Any, interval: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Give the fitted mean at some points, on the scale of the left side.

        Parameters
        ----------
        points : DataFrame, dict, Design or Result
            A column, or one value, for each factor. Any ``previous(x)`` is looked up in a table
            that has a column `subject` or `cluster`, as a run sheet has.
        interval : {"confidence", "prediction"}, optional
            For the mean in the average block, or for one new run in a new block.
        level : float

        Returns
        -------
        DataFrame
            With `mean`, and for an interval `low` and `high`. Where there are several responses or
            categories, those columns stand under the name of each. For survival times the mean is
            the formula's own value, such as the log hazard.

        Examples
        --------
        >>> import optdesign as od
        >>> data = {"x": [0, 0, 1, 1], "y": [0.9, 1.1, 2.9, 3.1]}
        >>> od.fit(od.Model.glm("y ~ x"), data).predict({"x": 0.5}, "prediction").round(2)
           mean   low  high
        0   2.0  1.32  2.68
        """
        if interval not in (None, "confidence", "prediction"):
            raise InputError(f"interval is None, 'confidence' or 'prediction'; got {interval!r}.")
        points = (
            design_of(points).points if isinstance(points, Design | Result) else as_pandas(points)
        )
        if isinstance(points, Mapping | pd.Series):
            size = max((np.size(column) for _, column in points.items()), default=1)
            points = {n: v if np.ndim(v) else [v] * size for n, v in points.items()}
        found, level = self._solution, check_level(level)
        index = points.index if isinstance(points, pd.DataFrame) else None
        with numerics():
            at = prediction.at_points(found, with_earlier_values(points, found.data, self.model))
            columns = {"mean": prediction.means(found, at)}
            if interval is not None:
                by = prediction.confidence if interval == "confidence" else prediction.for_a_new_run
                columns = by(found, at, level)._asdict()
        outputs = prediction.names_of_means(found)
        tables = [
            pd.DataFrame({k: v[:, i] for k, v in columns.items()}, index)
            for i in range(len(outputs))
        ]
        return tables[0] if len(tables) == 1 else pd.concat(tables, axis=1, keys=outputs)

    def plot(self, ax: Any = None, *, kind: str = "response") -> Any:
        """Draw the fit.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. Several panels share its place.
        kind : str
            - ``"response"``: the fitted mean along each factor, with its confidence band and the
              data. Those are adjusted for the other factors and the blocks.
            - ``"residuals"``: against the fitted values, normal scores, and the order of the rows.
            - ``"effects"``: each estimate with its interval, in standard errors.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import optdesign as od
        >>> data = {"x": [0, 0, 1, 1], "y": [0.9, 1.1, 2.9, 3.1]}
        >>> od.fit(od.Model.glm("y ~ x"), data).plot().get_xlabel()
        'x'
        """
        if isinstance(ax, str):  # as in plot("residuals")
            ax, kind = None, ax
        return views.plot(self._solution, self.estimates(), kind, ax)

    def report(self, path: str | PathLike[str]) -> None:
        """Write the estimates, the tests and the plots to one page.

        Parameters
        ----------
        path : path-like
            It ends in ``.html``, or in ``.md`` for Markdown with its pictures beside it.

        Examples
        --------
        >>> import optdesign as od
        >>> data = {"x": [0, 0, 1, 1], "y": [0.9, 1.1, 2.9, 3.1]}
        >>> od.fit(od.Model.glm("y ~ x"), data).report("fit.html")
        """
        from optdesign.result.reporting import report_path, write_document

        target = report_path(path)
        write_document(self._document(), target)

    def _document(self) -> list[Block]:
        return views.document(self._solution, self._facts())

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
        table = self.estimates(level=level)
        return dict(zip(self.theta, zip(table["low"], table["high"], strict=True), strict=True))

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
        defined = partial(
            where_integrable, lambda some: probes.defined(some).all(1), otherwise=False
        )
        for _ in range(_MOST_BATCHES):
            scores = rng.multivariate_normal(np.zeros(len(centre)), correlation, draws)
            batch = centre + units * scores
            batch = batch[self._solution.limits.allowed.hold(batch)]
            with numerics():
                parts = np.array_split(batch, 1 + len(batch) // 1000) if len(batch) else []
                kept = np.vstack([kept, *(part[defined(part)] for part in parts)])
            if len(kept) >= draws:
                return pd.DataFrame(kept[:draws], columns=list(self.theta))
        raise InputError(
            "The estimates are so uncertain that nearly every draw is out of bounds, or leaves the "
            "model undefined. Give od.Bayes a prior of your own, or write the model in other "
            "parameters."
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
        return fit_summary(self._facts())

    def _facts(self) -> FitFacts:
        found, linearised = self._solution, self._solution.linearised
        with numerics():
            tests = anova(found)
        return FitFacts(
            model=self.model,
            responses=found.data.names,
            runs=found.runs.size[0],
            points=found.runs.size[1],
            estimates=self.estimates(),
            anova=tests,
            sigma=self.sigma if likelihood_of(self.model).scaled or self.sigma != 1 else None,
            spare=found.spare,
            variances=self.variances,
            aic=self.aic,
            r_squared=self.r_squared,
            uncentred=goodness.is_uncentred(found),
            strata=views.strata_of(found),
            correlated=linearised is not None and not linearised.runs.dependence.strata,
            held=found.held,
            unit=views.unit_of(found),
        )

    def _cautions(self) -> list[str]:
        return cautions(views.strata_of(self._solution), views.unit_of(self._solution))

    def _errors(self) -> Any:
        return np.sqrt(np.diag(self.covariance))

    def _probes(self) -> Runs:
        """The runs; of a large study, the extreme ones and a spread of the others."""
        runs = self._solution.runs
        spread = np.linspace(0, len(runs.x) - 1, _MOST_PROBES).astype(int)
        rows = np.unique([*spread, *runs.x.argmin(0), *runs.x.argmax(0)])
        observed = None if runs.observed is None else runs.observed[rows]
        return Runs(runs.model, runs.x[rows], runs.counts[rows], runs.labels, observed)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def check_level(level: Any) -> float:
    """Check a user's level of confidence."""
    if not is_number(level) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)
