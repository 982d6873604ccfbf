"""A design with the evidence on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optdesign._util.advice import advising, as_keyword
from optdesign._util.arrays import Array
from optdesign._util.parallel import numerics
from optdesign._util.schedules import scheduled
from optdesign.certificate.certificate import Certificate, Curve
from optdesign.combinations import Feature, refuse
from optdesign.design import Design, for_the_sheet, with_dial
from optdesign.diagnostics.power import Hypothesis, check_sigma, number_of_runs, power_of
from optdesign.diagnostics.precision import efficiencies, estimates
from optdesign.diagnostics.subjects import efficiency_in_windows, shrinkage
from optdesign.errors import InputError
from optdesign.notes import Note, Remark, as_note
from optdesign.report.facts import Facts
from optdesign.report.plots.shown import Shown
from optdesign.report.text.summary import Summary, in_brief, summarise
from optdesign.result.gathering import precision_of, under_each
from optdesign.result.settings import Dial
from optdesign.solve.compiled import CompiledProblem, compiled_of
from optdesign.solve.feasible import RESTRICTIONS
from optdesign.solve.given_tables import labels_of
from optdesign.symbolic.left_sides import measured_columns
from optdesign.symbolic.levels import is_logical
from optdesign.symbolic.model import text_levels
from optdesign.tables.deferred import read_columns

if TYPE_CHECKING:
    from optdesign.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `Problem.solve`, `Problem.verify` and `Problem.evaluate` return.

    Attributes
    ----------
    problem : Problem
    design : Design
        With existing runs, the new runs alone.
    loss : float
        The criterion, with the information per run (existing runs included).
    converged : bool
        After `solve`, whether the search ran to its end and certified the approximate optimum.
        After `verify`, whether the bound reaches 0.9999. After `evaluate`, False.
    certificate : Certificate
    history : DataFrame
        The loss and the support size after each round of the search.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("vmax * s / (km + s)", factors=["s"])
    >>> result = od.Problem(model, {"s": (0, 200)}, {"vmax": 75, "km": 125}).solve()
    >>> result.converged, result.design.points["s"].round(3).tolist()
    (True, [55.556, 200.0])
    """

    problem: Problem
    design: Design
    loss: float
    converged: bool
    certificate: Certificate
    history: pd.DataFrame
    _curve: Curve | None = None
    _notes: tuple[Note, ...] = ()
    """On what the bound rests on, and on what the search could not do."""
    _options: Mapping[str, Any] | None = None
    """The arguments of `solve`; None for a verified design."""

    def __post_init__(self) -> None:
        problem, compiled = self.problem, compiled_of(self.problem)
        dial = None if self._options is None else Dial(compiled, self._options)
        logical = [name for name, some in compiled.on_region.levels.items() if is_logical(some)]
        labels = labels_of(problem.region, problem.structure, compiled)
        design = for_the_sheet(self.design, logical, labels, measured_columns(problem.model))
        design = with_dial(design, dial)
        object.__setattr__(self, "design", design)
        object.__setattr__(self, "_notes", tuple(map(as_note, self._notes)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def n(self) -> int | float | None:
        """The number of (new) runs; for an approximate design, what its budget buys, or None."""
        if self.design.counts is not None:
            return int(self.design.counts.sum())
        if not (compiled := self._compiled).feasible.has_budget:
            return None
        x = compiled.encode(self.design, inside=False)[0]
        return float(compiled.feasible.amounts(x, self.design).sum())

    def summary(self, sigma: float = 1.0, n: int | None = None) -> Summary:
        """Describe the problem, the design, its bound, its standard errors and what it can check.

        Parameters
        ----------
        sigma, n
            As for `estimates`. With no `n`, an approximate design has its errors per run.

        Examples
        --------
        >>> import optdesign as od
        >>> result = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}).solve()
        >>> str(result.summary()).splitlines()[0]
        'D-optimal design'
        """
        check_sigma(compiled := self._compiled, sigma)
        runs = None if n is None and self.n is None else number_of_runs(compiled, self.n, n)
        precision = precision_of(compiled, self.design, sigma, runs)
        return summarise(self._facts(), precision, under_each(compiled, self.design))

    def covariance(self) -> pd.DataFrame:
        """Return the covariance of the estimates per run, at the central parameter values.

        Divide it by the number of runs, and for a Gaussian response multiply it by σ². A parameter
        that the design cannot estimate has an infinite variance.

        Examples
        --------
        >>> import optdesign as od
        >>> result = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (0, 1)}).solve()
        >>> result.covariance().round(6)
             a    b
        a  2.0 -2.0
        b -2.0  4.0
        """
        matrix = self._compiled.covariance(self.design)
        names = list(self.problem.model.parameters)
        return pd.DataFrame(matrix, index=names, columns=names)

    def estimates(self, sigma: float = 1.0, n: int | None = None) -> pd.DataFrame:
        """Tabulate the `value`, `se` and `rse` (in percent) of each parameter and each target.

        Parameters
        ----------
        sigma : float
            The standard deviation of a Gaussian response, or the root of a dispersion.
        n : int, optional
            The number of runs, in the design's shares. By default it is the design's own.

        Examples
        --------
        >>> import optdesign as od
        >>> line = od.Model("a + b*x", factors=["x"])
        >>> problem = od.Problem(line, {"x": (-1, 1)}, {"a": 4, "b": 1})
        >>> problem.solve().estimates(sigma=2, n=16).round(6)
           value   se   rse
        a    4.0  0.5  12.5
        b    1.0  0.5  50.0
        """
        check_sigma(compiled := self._compiled, sigma)
        return estimates(compiled, self.design, sigma, number_of_runs(compiled, self.n, n))

    def power(
        self,
        target: str | Sequence[str] | None = None,
        null: float = 0.0,
        alpha: float = 0.05,
        sigma: float = 1.0,
        n: int | None = None,
        effect: float | None = None,
        *,
        alternative: str = "two-sided",
    ) -> Any:
        """Return the power of a test, at the central parameter values.

        It is the t or F test for a normal linear model, and otherwise Wald's. Among random blocks
        the degrees of freedom are Satterthwaite's, and so they are for `Sequences` of any family.

        Parameters
        ----------
        target : str or list of str, optional
            A parameter, a function of the parameters, a term of an R formula, or a list that is
            tested jointly. With several models, begin with the model's name: ``"Emax: emax"``.
            Without a target, each term is tested.
        null : float
            Its value under the null hypothesis.
        alpha : float
            The level of the test.
        sigma, n
            As for `estimates`.
        effect : float, optional
            For a linear model, by how much a term moves the mean between two settings. It takes
            the place of `theta`. With neither, it is 2σ.
        alternative : {"two-sided", "greater", "less"}
            The side of `null` on which the test looks for one target. With a margin as `null`, a
            one-sided test is one of non-inferiority.

        Returns
        -------
        float or Series
            The second, by term, without a target. It is 0 where no test can be made.

        Examples
        --------
        >>> import optdesign as od
        >>> line = od.Model("a + b*x", factors=["x"])
        >>> problem = od.Problem(line, {"x": (0, 1)}, {"a": 4, "b": 1})
        >>> round(problem.solve(n=34).power("b"), 3)
        0.807
        >>> round(problem.solve(n=34).power("b", alternative="greater"), 3)
        0.886
        """
        check_sigma(compiled := self._compiled, sigma)
        runs = number_of_runs(compiled, self.n, n)
        hypothesis = Hypothesis(null, alpha, alternative)
        return power_of(compiled, self.design, runs, target, sigma, hypothesis, effect)

    def shrinkage(self) -> pd.DataFrame:
        """Tabulate how far a subject's estimated random effects shrink towards 0.

        There is a row for each group and random effect. `variance` and `sd` are the shares lost on
        those two scales, and `se` is the standard error of a subject's effect.

        Examples
        --------
        >>> import optdesign as od
        >>> line = od.Model("a + b*t", factors=["t"])
        >>> model = line.population({"a": ("normal", 1)}, {"additive": 3})
        >>> problem = od.Problem(model, {"t": od.Samples(3, [0, 1, 2])}, {"a": 0, "b": 1})
        >>> problem.solve(n=10, support=1).shrinkage()["variance"].round(6).tolist()
        [0.5]
        """
        return shrinkage(self._compiled, self.design)

    def efficiency_in_windows(self, distance: float, seed: int | None = 0) -> pd.Series:
        """Give the efficiency that is left when samples are taken only near their times.

        In each of 200 trials, every sample of every subject falls evenly within `distance` of its
        time. It stays within the first and last times of the region, and on its own side of each
        dose. The efficiency is against the design as it was planned.

        Parameters
        ----------
        distance : float
        seed : int, optional

        Returns
        -------
        Series
            The `mean`, the `least`, and the quantiles `5%`, `median` and `95%`.

        Examples
        --------
        >>> import optdesign as od
        >>> pk = od.Model("conc ~ 100 / v * exp(-cl / v * t)", factors=["t"])
        >>> model = pk.population(random={"cl": 0.09}, error={"additive": 0.01})
        >>> problem = od.Problem(model, {"t": od.Samples(3, [1, 2, 8, 24])}, {"v": 10, "cl": 1})
        >>> bool(problem.solve(n=20).efficiency_in_windows(0.25)["5%"] > 0.95)
        True
        """
        return efficiency_in_windows(self._compiled, self.design, distance, seed)

    def efficiencies(self) -> pd.DataFrame:
        """Tabulate the design's `loss` and `efficiency` under each of several models.

        Each efficiency is against the best approximate design for that model's own problem, which
        is found anew. A problem of one model has no such table.

        Examples
        --------
        >>> import optdesign as od
        >>> line = od.Problem(od.Model.glm("x"), {"x": (-1, 1)})
        >>> curve = od.Problem(od.Model.glm("x + I(x^2)"), {"x": (-1, 1)})
        >>> result = od.Problem.maximin({"line": line, "curve": curve}).solve()
        >>> result.efficiencies()["efficiency"].round(3).to_dict()
        {'line': 0.916, 'curve': 0.916}
        """
        if not self._compiled.models.parts:
            raise InputError(
                "efficiencies() is for od.Problem.average and od.Problem.maximin. For one model, "
                "see certificate.efficiency_bound."
            )
        return efficiencies(self._compiled, self.design)

    def sensitivity(self, points: pd.DataFrame | Mapping[str, Any]) -> Array:
        """Evaluate the function that `plot` draws: at most 0 everywhere for an optimal design.

        Parameters
        ----------
        points : DataFrame or dict
            A column for each factor.

        Examples
        --------
        >>> import optdesign as od
        >>> result = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}).solve()
        >>> result.sensitivity({"x": [0, 0.5]}).round(6)
        array([-1.  , -0.75])
        """
        refuse({Feature.SENSITIVITY}, self._compiled.features)
        if self._evaluated:
            raise InputError("evaluate seeks no sensitivity function. Use problem.verify(design).")
        compiled, curve = self._compiled, self._verified()._curve
        if isinstance(points, str | PathLike):
            names, levels = compiled.units.space.names, text_levels(self.problem.model)
            with advising(lambda *option: f"read_table(path, {as_keyword(*option)})"):
                points = read_columns(points, names, {}, levels)
        columns = compiled.units.read(points)
        compiled = compiled.admitting(Design(columns)) if scheduled(columns) else compiled
        x = compiled.units.encode(columns, "the points")
        if curve is None:
            return np.full(len(x), np.inf)
        with numerics():
            return curve.at(compiled.on_region, compiled.feasible.allocation, x)

    def plot(
        self, ax: Any = None, *, kind: str = "sensitivity", sigma: float = 1.0, n: int | None = None
    ) -> Any:
        """Draw the evidence that the design is good, or another view of it.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. Several panels share its place.
        kind : str
            - ``"sensitivity"``: the function of the equivalence theorem, with the design marked. A
              design with a structure is drawn run by run instead, and a population by groups.
              Sequences are drawn as a grid by periods, and choice sets by alternatives.
              After `Problem.evaluate` there is no such function, and the design is drawn.
            - ``"response"``: the expected curve or surface, with the runs and a confidence band.
            - ``"design"``: where the runs lie; for many factors, a scatter matrix.
            - ``"variance"``: the variance of the fitted mean across the region.
            - ``"fds"``: the fraction of the region in which that variance is below each value.
            - ``"aliases"``: the correlations among the terms, and with interactions left out.
        sigma, n
            As for `estimates`, for the response and its variance.

        Returns
        -------
        Axes
            The first of the panels; ``ax.figure.savefig(path)`` saves them all.

        Examples
        --------
        >>> import optdesign as od
        >>> result = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}).solve()
        >>> result.plot().get_xlabel()
        'x'
        """
        from optdesign.report.plots.kinds import plot

        kind, ax = (ax, None) if isinstance(ax, str) else (kind, ax)
        result = self._verified() if isinstance(kind, str) and kind == "sensitivity" else self
        return plot({"": result._shown()}, kind, ax, sigma, n)

    def plot_efficiency(self, over: Any = None, ax: Any = None) -> Any:
        """Draw the design's efficiency across parameter values; see `Problem.plot_efficiency`.

        Examples
        --------
        >>> import optdesign as od
        >>> model = od.Model("exp(-b * t)", factors=["t"])
        >>> result = od.Problem(model, {"t": (0, 10)}, {"b": 1}).solve()
        >>> result.plot_efficiency({"b": (0.5, 2)}).get_xlabel()
        'b'
        """
        return self.problem.plot_efficiency(self.design, over, ax)

    def report(
        self,
        path: str | PathLike[str],
        sigma: float = 1.0,
        n: int | None = None,
        *,
        title: str | None = None,
        power: str | Sequence[str] | Mapping[str, str] = (),
    ) -> None:
        """Write a document for colleagues: one HTML file, or Markdown with its figures.

        Parameters
        ----------
        path : path-like
            Ends in ``.html`` or ``.md``.
        sigma, n
            As for `estimates`. With no `n`, an approximate design is shown for a round number.
        title : str, optional
            The heading of the document.
        power : str, list of str, or dict of them by name
            Targets whose power the report gives at its head, each for a test against 0.

        Examples
        --------
        >>> import optdesign as od
        >>> result = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}).solve()
        >>> result.report("design.html")
        """
        from optdesign.result.reporting import report_path, sizes_of, write_result
        from optdesign.result.script import script_of_result

        target, result = report_path(path), self._verified()
        runs = sizes_of({"": (shown := result._shown())}, sigma, n)[""]
        if not isinstance(title, str | None):
            raise InputError(f"The title of a report is text; got {title!r:.60}.")
        listed = power if isinstance(power, list | tuple) else [power]
        targets: Any = power if isinstance(power, Mapping) else {str(each): each for each in listed}
        size = None if runs == result.n else int(runs)
        powers = {name: result.power(text, sigma=sigma, n=size) for name, text in targets.items()}
        code = script_of_result(self.problem, shown.facts, result._options, target.stem)
        write_result(shown, target, sigma, runs, title, powers, code)

    def save(self, path: str | PathLike[str]) -> None:
        """Save the result and its problem as JSON, for `optdesign.load`.

        Parameters
        ----------
        path : path-like

        Examples
        --------
        >>> import optdesign as od
        >>> result = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}).solve()
        >>> result.save("design.json")
        >>> od.load("design.json").design == result.design
        True
        """
        from optdesign.files.results import save

        save(self, path)

    @cached_property
    def _compiled(self) -> CompiledProblem:
        return compiled_of(self.problem).admitting(self.design)

    @property
    def _evaluated(self) -> bool:
        """Whether it comes from `Problem.evaluate`, which seeks no bound."""
        return Remark.NOT_SOUGHT() in self._notes

    def _verified(self) -> Result:
        """The result with its evidence, which a time limit may have left out."""
        return self.problem.verify(self) if Remark.UNVERIFIED() in self._notes else self

    def _facts(self) -> Facts:
        searched, bounded = self._options is not None, self._compiled.is_below_independent
        return Facts(
            self.problem._facts(),
            self.design,
            self.n,
            self.loss,
            self.converged,
            self.certificate,
            self._notes,
            origin="evaluate" if self._evaluated else "solve" if searched else "verify",
            has_bound=not self._evaluated and (bounded or self.certificate.efficiency_bound > 0),
            restrictions={k: v for k, v in (self._options or {}).items() if k in RESTRICTIONS},
        )

    def _shown(self) -> Shown:
        return Shown(self._compiled, self.design, self._curve, self._facts())

    def __repr__(self) -> str:
        return in_brief(self._facts())

    def _repr_html_(self) -> str:
        from optdesign.report.documents.notebook import result_html

        if Remark.UNVERIFIED() in self._notes:
            return self.summary()._repr_html_()
        return result_html(self._facts())


def design_of(given: Design | Result) -> Design:
    """A result stands for its design. Anything else is passed on, for `encode` to check."""
    return given.design if isinstance(given, Result) else given
