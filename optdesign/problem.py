"""The front door: a model, a region, parameter values and a criterion."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from optdesign._util.parallel import numerics
from optdesign._util.workers import workers_of_the_call
from optdesign.allocation.rules import Rule, as_rules
from optdesign.criteria.base import Criterion
from optdesign.criteria.names import as_criterion
from optdesign.design import Design, columns_of, spelt_as
from optdesign.diagnostics.local_efficiency import efficiency_across
from optdesign.diagnostics.power import Hypothesis
from optdesign.errors import ConvergenceWarning, InputError, warn
from optdesign.information.prior import PriorInformation
from optdesign.region import Region
from optdesign.report.facts import ProblemFacts
from optdesign.report.text.summary import problem_lines
from optdesign.result import Result
from optdesign.result.gathering import problem_facts
from optdesign.result.result import design_of
from optdesign.search.options import Options
from optdesign.solve.across import Across, Candidate, compile_across
from optdesign.solve.binding import columns_beside_factors, factors_to_set, with_its_factor
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.compiling import compile_problem
from optdesign.solve.given_tables import existing_for, region_for, units_for
from optdesign.solve.groups import require_tuples
from optdesign.solve.run import solve, verify
from optdesign.solve.subjects import theta_as_given
from optdesign.solve.unbounded import evaluated
from optdesign.structure.groups import ChoiceSets, Sequences
from optdesign.structure.kinds import Units, as_kind, is_same
from optdesign.structure.scaling import with_so_many
from optdesign.structure.strata import Strata
from optdesign.studies.comparison import Comparison, compare
from optdesign.studies.sample_size import Aim, sample_size
from optdesign.studies.sizing import EfficiencyCurve, SampleSize, efficiency_by_n
from optdesign.symbolic import Model
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.lags import lags_among
from optdesign.symbolic.model import in_order
from optdesign.tables.options import TableOptions
from optdesign.uncertainty.base import as_uncertainty

if TYPE_CHECKING:
    from optdesign.analysis.planning.memory import Memory

_FROM_A_KERNEL = " optdesign.extend.model_from(kernel) makes one of a kernel."


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """A design problem. It is checked when it is made, and never changes.

    Parameters
    ----------
    model : Model
    region : dict, DataFrame, Region or path-like
        For each factor an interval ``(low, high)`` or its levels; or candidate points.
    theta : dict, Series, Minimax, Regret, Hurwicz or Bayes, optional
        The parameter values. Leave them out where the information does not depend on them.
    criterion : str or criterion
        ``"D"``, ``"A"``, ``"E"``, ``"I"``, ``"G"``, or one from `optdesign.criteria`.
    existing : Design, optional
        Runs already made, which new runs will join. Columns that the model lacks are left out,
        but for those of their blocks. Without these they are one block. Sequences may have a
        column ``"(observed)"``, with a tuple of 1 and 0 for the periods that have results.
    prior_information : dict or DataFrame, optional
        The total information in hand, for σ = 1: a precision for some of the parameters, or a
        matrix with their names on its rows and columns. Like `existing`, it needs `n` or a budget.
    structure : Blocks, list of Blocks, Crossed, Correlated, Units, Sequences or ChoiceSets
        How the runs hang together. The last two make one run of a subject, a cluster or a choice
        set. Under the others designs are exact, and `n` is needed only for a series.
    allocation : list of Share, Cap and Budget, optional
        Rules on how the runs are shared out, for approximate and exact designs.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("rate ~ vmax * s / (km + s)", factors=["s"])
    >>> problem = od.Problem(model, {"s": (0, 200)}, {"vmax": 75, "km": 125})
    >>> problem.solve().design
    Approximate design on 2 points
          s  weight
    55.5556     0.5
        200     0.5
    """

    model: Model
    region: Region
    criterion: str | Criterion | Across
    existing: Design | None
    allocation: tuple[Rule, ...]
    structure: Any
    _prior: PriorInformation | None
    _compiled: CompiledProblem
    _memory: Memory | None = None

    def __init__(
        self,
        model: Model,
        region: Any,
        theta: Any = None,
        *,
        criterion: str | Criterion | Across = "D",
        existing: Design | None = None,
        prior_information: Any = None,
        allocation: Any = None,
        structure: Any = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(
                "model must be an od.Model, such as od.Model('a + b*x', factors=['x']); "
                f"got {model!r}.{_FROM_A_KERNEL if isinstance(model, Kernel) else ''}"
            )
        if isinstance(criterion, Across):
            structure = criterion.structure if structure is None else structure
        structure = units_for(model, structure) if isinstance(structure, Units) else structure
        kind = None if structure is None else as_kind(structure)
        model = with_its_factor(model, kind)
        if isinstance(structure, list | tuple):
            structure = list(structure)
        existing = None if existing is None else design_of(existing)
        if existing is not None and (not isinstance(existing, Design) or existing.counts is None):
            raise InputError(
                "existing must be an exact design: od.Design(points) with one row a run, "
                "od.Design(points, counts=[...]), or design.round(n)."
            )
        if existing is not None and isinstance(kind, Sequences | ChoiceSets):
            require_tuples(existing, kind)
        region = region_for(model, region, factors_to_set(model, kind))
        existing = existing and existing_for(model, region, existing, columns_beside_factors(kind))
        prior = None if prior_information is None else PriorInformation.read(prior_information)
        rules = as_rules(allocation)
        with numerics():
            if isinstance(criterion, Across):
                if prior is not None:
                    raise InputError("Give prior_information= to the problem of each model.")
                shared = model.factors, existing, structure
                members = [_member(each, *shared) for each in criterion.candidates]
                compiled = compile_across(criterion, members, rules)
            else:
                chosen, uncertainty = as_criterion(criterion), as_uncertainty(theta)
                compiled = compile_problem(
                    model, region, uncertainty, chosen, existing, prior, rules, kind
                )
        parts = {
            "model": compiled.on_region.model,
            "region": region,
            "criterion": criterion,
            "existing": existing,
            "allocation": rules,
            "structure": structure,
            "_prior": prior,
            "_compiled": compiled,
        }
        for name, part in parts.items():
            object.__setattr__(self, name, part)

    @staticmethod
    def average(
        problems: Sequence[tuple[float, Problem] | Problem]
        | Mapping[str, tuple[float, Problem] | Problem],
        *,
        standardize: bool = True,
        allocation: Any = None,
        existing: Design | None = None,
        structure: Any = None,
    ) -> Problem:
        """Make the problem whose designs are good on average over several models.

        Parameters
        ----------
        problems : list of (float, Problem), or dict of them by name
            They share one region. Each has its own model, parameter values and criterion. Without
            weights they count alike.
        standardize : bool
            The loss is the weighted mean of the −log efficiencies, each against the best design of
            its own problem. With False it is the weighted sum of the losses, or for T criteria −log
            of the weighted sum of their values; the weights are then used as they are given.
        allocation, existing, structure : optional
            As for `Problem`. The problems may also all have that structure themselves.

        Returns
        -------
        Problem

        Examples
        --------
        >>> import optdesign as od
        >>> line = od.Problem(od.Model.glm("x"), {"x": (-1, 1)})
        >>> curve = od.Problem(od.Model.glm("x + I(x^2)"), {"x": (-1, 1)})
        >>> od.Problem.average([(0.5, line), (0.5, curve)]).solve().design.weights.round(3)
        array([0.389, 0.222, 0.389])
        """
        return _across(Across.read(problems, False, standardize), allocation, existing, structure)

    @staticmethod
    def maximin(
        problems: Sequence[Problem] | Mapping[str, Problem],
        *,
        allocation: Any = None,
        existing: Design | None = None,
        structure: Any = None,
    ) -> Problem:
        """Make the problem whose designs have the highest least efficiency over several models.

        Parameters
        ----------
        problems : list of Problem, or dict of them by name
            As for `average`. The loss is −log of the least efficiency.
        allocation, existing, structure : optional
            As for `Problem`. The problems may also all have that structure themselves.

        Returns
        -------
        Problem

        Examples
        --------
        >>> import optdesign as od
        >>> line = od.Problem(od.Model.glm("x"), {"x": (-1, 1)})
        >>> curve = od.Problem(od.Model.glm("x + I(x^2)"), {"x": (-1, 1)})
        >>> round(od.Problem.maximin([line, curve]).solve().certificate.worst_efficiency, 3)
        0.916
        """
        return _across(Across.read(problems, True), allocation, existing, structure)

    @property
    def theta(self) -> Any:
        """The parameter values, or the uncertainty about them."""
        return theta_as_given(self.model, self._compiled.models.uncertainty)

    @property
    def prior_information(self) -> dict[str, float] | pd.DataFrame | None:
        """The information in hand, as precisions or as a matrix."""
        if self._prior is None:
            return None
        return self._prior.plain() if self._prior.is_diagonal else pd.DataFrame(self._prior.plain())

    def solve(
        self,
        n: int | str | None = None,
        *,
        method: Any = "auto",
        efficiency: float = 0.9999,
        seed: int | None = 0,
        time_limit: float | None = None,
        n_jobs: int = 1,
        progress: bool | str = "auto",
        support: int | None = None,
        polish: bool = True,
        max_replicates: int | None = None,
        spacing: Mapping[str, float] | None = None,
        prove: bool | str = "auto",
    ) -> Result:
        """Find the best design.

        Parameters
        ----------
        n : int or "auto", optional
            The number of (new) runs of an exact design. Without it the design is approximate.
            Under a `Budget`, ``"auto"`` gives the exact design of the best size.
        method : str or optimizer
            ``"auto"``; or a search over whole designs by a name in `optdesign.swarm.METHODS`,
            a configured optimizer, or ``"nested-pso"``.
        efficiency : float
            The bound at which an approximate design counts as certified.
        seed : int, optional
            The same seed gives the same result.
        time_limit : float, optional
            Seconds after which the best design so far is verified and returned, with a warning.
            Ctrl-C does the same.
        n_jobs : int
            Workers for long exact searches and for the local problems of regret; -1 is all cores.
        progress : bool or "auto"
            ``"auto"`` shows a long search's progress on a terminal or in a notebook.
        support : int, optional
            The most distinct points (arms, groups) that the design may have. The efficiency bound
            is still against the unrestricted optimum.
        polish : bool
            For a swarm method, False gives the published algorithm alone.
        max_replicates : int, optional
            The most runs at one point.
        spacing : dict, optional
            The least distance between runs, such as ``{"t": 0.5}``. With several factors named,
            two runs are apart when they are apart in one of them.
        prove : bool or "auto"
            ``"auto"`` spends a bounded amount of work on proving the bound, and on proving an
            exact design the best of its size. True goes on until that is done or `time_limit` is
            reached, and False only searches.

        Returns
        -------
        Result

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("a + b*x + c*x^2", factors=["x"]), {"x": (-1, 1)})
        >>> problem.solve(n=9).design.counts
        array([3, 3, 3])
        """
        options = Options(
            n, method, efficiency, seed, time_limit, n_jobs, progress,
            support, polish, max_replicates, spacing, prove,
        )  # fmt: skip
        problem = self._in_blocks_for(options.runs) if self._memory else self
        outcome, warning = solve(problem._compiled, options)
        if warning:
            warn(warning, ConvergenceWarning)
        return Result(problem, *outcome)

    def verify(
        self,
        design: Design | Result,
        *,
        prove: bool | str = "auto",
        time_limit: float | None = None,
    ) -> Result:
        """Bound the efficiency of anybody's design.

        Parameters
        ----------
        design : Design or Result
        prove : bool or "auto"
            As in `solve`.
        time_limit : float, optional
            Seconds after which the proof is given up.

        Returns
        -------
        Result

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
        >>> ours = od.Design({"x": [-0.5, 0.5]})
        >>> round(problem.verify(ours).certificate.efficiency_bound, 4)
        0.5
        """
        options = Options(prove=prove, time_limit=time_limit)
        outcome, warning = verify(self._compiled, design_of(design), options)
        if warning:
            warn(warning, ConvergenceWarning)
        return Result(self, *outcome)

    def evaluate(self, design: Design | Result) -> Result:
        """Give the loss, the standard errors and the power of a design, with no search for a bound.

        Parameters
        ----------
        design : Design or Result
            Its runs may lie outside the region, as schedules do that were cut short. Its blocks
            count as they are, so one may have lost a run.

        Returns
        -------
        Result
            Its efficiency bound is 0. Its problem has the blocks of the design.

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
        >>> ours = od.Design({"x": [-2, 2]}, counts=[2, 2])
        >>> problem.evaluate(ours).estimates()["se"].round(6).tolist()
        [0.5, 0.25]
        """
        problem = self._with_blocks_of(design := design_of(design))
        return Result(problem, *evaluated(problem._compiled, design))

    def loss(self, design: Design | Result) -> float:
        """Return the loss of a design; infinite where it cannot estimate the target.

        Parameters
        ----------
        design : Design or Result
            As for `evaluate`.

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}, criterion="A")
        >>> round(problem.loss(od.Design({"x": [-1, 1]})), 9), problem.loss(od.Design({"x": [1]}))
        (2.0, inf)
        """
        return self._with_blocks_of(design := design_of(design))._compiled.loss(design)

    def compare(self, designs: Mapping[str, Design | Result]) -> Comparison:
        """Set designs side by side, exact and approximate ones alike.

        Parameters
        ----------
        designs : dict
            A name for each design or result.

        Returns
        -------
        Comparison

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
        >>> designs = {"best": problem.solve(), "ours": od.Design({"x": [-0.5, 0.5]})}
        >>> problem.compare(designs).table["efficiency"].round(4).tolist()
        [1.0, 0.5]
        """
        return compare(self, designs)

    def efficiency_by_n(self, n: Iterable[int], **options: Any) -> EfficiencyCurve:
        """Give the efficiency of rounding and of the exact search for each number of runs.

        Parameters
        ----------
        n : iterable of int
        **options
            Passed on to `solve`. `n_jobs` spreads the sizes over workers.

        Returns
        -------
        EfficiencyCurve
            With `.table`, `.results` and `.plot()`.

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
        >>> problem.efficiency_by_n([2, 3]).table["exact"].round(4).tolist()
        [1.0, 0.9428]
        """
        return efficiency_by_n(self, n, options)

    def sample_size(
        self,
        target: Any,
        standard_error: float | None = None,
        *,
        power: float | None = None,
        null: float = 0.0,
        alpha: float = 0.05,
        alternative: str = "two-sided",
        effect: float | None = None,
        design: Design | Result | None = None,
        sigma: float = 1.0,
        **options: Any,
    ) -> SampleSize:
        """Find the fewest runs whose exact design reaches a wanted standard error or power.

        Over a box or a table the standard error is the worst one, and under a prior it is the
        root of the mean variance. With several models it is the largest of theirs. If existing
        runs suffice, the answer is 0. With blocks, it is the fewest blocks of their size.

        Parameters
        ----------
        target : str, ED or TD
            A parameter, a function of the parameters, or a target dose. For a power, also a term.
        standard_error : float, optional
        power : float, optional
            Of the test that `Result.power` describes, with its `null`, `alpha` and `alternative`.
            With no `standard_error`, it is by default 0.8.
        effect : float, optional
            For a term of a linear model, by how much it moves the mean. It then needs no `theta`.
        design : Design or Result, optional
            Its points and shares are kept, or its blocks repeated, in place of a search.
        sigma : float
            The standard deviation of a Gaussian response, or the root of a dispersion.
        **options
            Passed on to `solve`.

        Returns
        -------
        SampleSize
            With `.n`, the `.standard_error` reached and the `.result`.

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
        >>> problem.sample_size("b", 0.25, sigma=2).n
        64
        """
        hypothesis = Hypothesis(null, alpha, alternative)
        aim = Aim.of(self, target, sigma, standard_error, power, hypothesis, effect)
        design = None if design is None else design_of(design)
        with workers_of_the_call():
            return sample_size(aim, design, options)

    def efficiency_across(self, design: Design | Result, values: Any) -> pd.Series:
        """Give a design's efficiency against the locally optimal design at each parameter value.

        Parameters
        ----------
        design : Design or Result
        values : DataFrame or dict
            A column for each parameter that varies; the others keep their central values.

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("exp(-b * t)", factors=["t"]), {"t": (0, 10)}, {"b": 1})
        >>> problem.efficiency_across(problem.solve(), {"b": [1, 2]}).round(4).tolist()
        [1.0, 0.5413]
        """
        return efficiency_across(self._compiled, design_of(design), values)

    def plot_efficiency(self, designs: Any, over: Any = None, ax: Any = None) -> Any:
        """Draw efficiency across parameter values: a curve, a map, or profiles.

        Parameters
        ----------
        designs : Design, Result or dict of them
        over : dict or DataFrame, optional
            A box or a table of scenarios. By default it is the problem's own, the bulk of its
            prior, or half to one and a half times each local value.
        ax : matplotlib Axes, optional

        Returns
        -------
        Axes

        Examples
        --------
        >>> import optdesign as od
        >>> problem = od.Problem(od.Model("exp(-b * t)", factors=["t"]), {"t": (0, 10)}, {"b": 1})
        >>> problem.plot_efficiency(problem.solve(), {"b": (0.5, 2)}).get_xlabel()
        'b'
        """
        from optdesign.report.plots.efficiency import plot_efficiency

        given = designs if isinstance(designs, Mapping) else {"": designs}
        named = {str(name): design_of(each) for name, each in given.items()}
        return plot_efficiency(self._compiled, named, over, ax)

    def fit(
        self,
        data: Any,
        start: Mapping[str, float] | None = None,
        *,
        response: str | Sequence[str] | None = None,
        trials: str | int | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        new: bool | None = None,
        **options: Unpack[TableOptions],
    ) -> Any:
        """Fit the model to the results, under the problem's structure and from its `theta`.

        Parameters
        ----------
        data : DataFrame, dict, path-like, or a list of them
            Such as the run sheet, once its responses are filled in.
        start, response, trials, bounds, **options
            As for `optdesign.fit`. Of several models, ``"ed50"`` names that parameter in all that
            have it, and ``"emax: ed50"`` in one.
        new : bool, optional
            A problem that `after` has made remembers its results and their bounds. True adds these
            data to those, and False takes them as all so far. By default, it recognises its rows.

        Returns
        -------
        Fit
            For several models, a dict of them by name.

        Examples
        --------
        >>> import optdesign as od
        >>> days = od.Problem(od.Model.glm("x"), {"x": (-1, 1)}, structure=od.Blocks([2, 2]))
        >>> data = {"block": [1, 1, 2, 2], "x": [-1, 1, -1, 1], "y": [1, 3.2, 11, 12.8]}
        >>> days.fit(data).estimates().loc["x", ["value", "se"]].round(6).tolist()
        [1.0, 0.1]
        """
        from optdesign.analysis.planning.learning import fitted

        return fitted(self, data, start, bounds, new, response, trials, options)

    def after(
        self,
        data: Any,
        start: Mapping[str, float] | None = None,
        *,
        response: str | Sequence[str] | None = None,
        trials: str | int | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        new: bool | None = None,
        **options: Unpack[TableOptions],
    ) -> Problem:
        """Make the problem of the next runs, with these as `existing` and with what they taught.

        A guess becomes the estimates, a prior the posterior, and a box its overlap with the 95%
        confidence box. The weights of an average are multiplied by exp(−AIC / 2). Where the data
        give no estimate, the values stay as they were, with a warning.

        Parameters
        ----------
        data : DataFrame, dict, path-like, or a list of them
            The results.
        start, response, trials, bounds, new, **options
            As for `fit`.

        Returns
        -------
        Problem
            With blocks, its ``solve(n)`` plans as many new ones as n runs fill.

        Examples
        --------
        >>> import optdesign as od
        >>> first = od.Problem(od.Model("exp(-b * t)", factors=["t"]), {"t": (0, 10)}, {"b": 1})
        >>> second = first.after({"t": [1, 1], "y": [0.80, 0.84]})
        >>> round(second.theta["b"], 2), second.solve(n=2).design.points["t"].round(1).tolist()
        (0.2, [5.0])
        """
        from optdesign.analysis.planning.learning import after

        return after(self, data, start, bounds, new, response, trials, options)

    def _facts(self) -> ProblemFacts:
        return problem_facts(self._compiled, self.region, self.structure)

    def _options(self) -> dict[str, Any]:
        """The keyword arguments that make the problem again."""
        return {
            "criterion": self.criterion,
            "existing": self.existing,
            "prior_information": None if self._prior is None else self._prior.plain(),
            "allocation": list(self.allocation),
            "structure": self.structure,
        }

    def _with_blocks_of(self, design: Any) -> Problem:
        """The problem whose blocks have the sizes that they have in a design."""
        if isinstance(strata := self._compiled.layout, Strata) and isinstance(design, Design):
            columns = columns_of(spelt_as(design, strata.headings))
            if kind := strata.resized(columns, design.counts):
                return self._replace(structure=kind)
        return self

    def _in_blocks_for(self, n: int | None) -> Problem:
        """The problem that has as many of these blocks as n runs fill."""
        if not isinstance(strata := self._compiled.layout, Strata) or n is None or n == strata.n:
            return self
        if n % (size := strata.kinds[0].sizes[0]):
            raise InputError(f"{n} runs do not fill blocks of {size}. Give a multiple of that.")
        problem = self._replace(structure=with_so_many(strata, n // size))
        object.__setattr__(problem, "_memory", self._memory)
        return problem

    def _replace(self, **changes: Any) -> Problem:
        parts = {"model": self.model, "region": self.region, "theta": self.theta}
        return Problem(**(parts | self._options() | changes))

    def __reduce__(self) -> tuple[Any, ...]:
        memory = self._memory and {"_memory": self._memory}
        return partial(Problem, **self._options()), (self.model, self.region, self.theta), memory

    def __repr__(self) -> str:
        return "\n".join(["Design problem", *problem_lines(self._facts())])


def _member(
    candidate: Candidate, factors: Sequence[str], existing: Design | None, structure: Any
) -> CompiledProblem:
    """One of several problems, with its factors in the common order and the shared parts."""
    name, _, problem = candidate
    lags = lags_among((model := problem.model).factors)  # which each model may have or lack
    factors = [name for name in factors if not lags_among([name])]
    if [name for name in model.factors if name not in lags] != factors:
        if isinstance(problem.criterion, Across):
            raise InputError(f"List the factors of {name} as {', '.join(factors)}.")
        model = in_order(model, [*factors, *lags])
    elif existing is None and is_same(structure, problem.structure):
        return problem._compiled
    return problem._replace(model=model, existing=existing, structure=structure)._compiled


def _across(criterion: Across, allocation: Any, existing: Any, structure: Any) -> Problem:
    parts = {"allocation": allocation, "existing": existing, "structure": structure}
    region = criterion.candidates[0].problem.region
    return Problem(criterion.model, region, criterion=criterion, **parts)


def _rebuild(model: Model, region: Region, theta: Any, criterion: Any, existing: Any) -> Problem:
    """The pickles of version 0.1 name this."""
    return Problem(model, region, theta, criterion=criterion, existing=existing)
