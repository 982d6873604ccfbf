"""What data teach a problem: new values, ranges, priors and weights, and the runs in hand."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from optdesign._util.arrays import Array
from optdesign._util.columns import distinct_rows, is_number
from optdesign._util.schedules import tuples
from optdesign.analysis.estimating.data import Data, as_batches, joined_designs
from optdesign.analysis.estimating.runs import Responses, Runs
from optdesign.analysis.estimating.solution import Limits, NoEstimate, Solution, solved
from optdesign.analysis.inference.goodness import aic
from optdesign.analysis.pilot import Fit
from optdesign.analysis.planning.members import (
    guess_of,
    joined_name,
    kind_of,
    members_of,
    own_part,
    runs_like,
)
from optdesign.analysis.planning.posterior import effective_size, marginal_likelihood, sampled
from optdesign.design import Design, columns_of
from optdesign.problem import Problem
from optdesign.quadrature.prior import Product
from optdesign.region.schedules import sampled_factor
from optdesign.solve.across import Across
from optdesign.solve.compiled import compiled_of
from optdesign.solve.groups import observed_periods
from optdesign.structure.groups import Sequences
from optdesign.symbolic import Model, likelihood_of
from optdesign.tables.long_form import OBSERVED
from optdesign.uncertainty import Bayes
from optdesign.uncertainty.boxes import OverBox

_VAGUE = 10  # standard errors; the spread of the prior that stands for a guess
_FEW_DRAWS, _MANY_DRAWS = 20, 100  # a sample that has shrunk from many to few no longer serves
_NO_WEIGHT = 1e-9  # a draw or a model with less is dropped, lest an infinite loss there count


class Lesson:
    """What some data teach a problem. What they cannot teach is told to `complain`.

    The fits start from the values of the `latest` problem, which also stay where a fit fails.
    """

    def __init__(
        self,
        problem: Problem,
        latest: Problem,
        data: Mapping[str, Data],
        bounds: Any,
        start: Any,
        complain: Callable[[str], None],
    ) -> None:
        self._problem, self._data, self._complain = problem, data, complain
        self._members, self._bounds, self._start = members_of(problem), bounds, start
        self._gathered: dict[str, tuple[Runs, Responses, Limits]] = {}
        self._fits: dict[str, Solution | NoEstimate] = {}
        self._latest, self.has_failed = members_of(latest), False

    def gathered(self, name: str) -> tuple[Runs, Responses, Limits]:
        """The data of one model, on the levels of its problem."""
        if name not in self._gathered:
            member = self._members[name]
            runs, responses = self._data[name].gathered(member.model, runs_like(member))
            limits = Limits.read(own_part(self._bounds, name, self._members), runs)
            self._gathered[name] = runs, responses, limits
        return self._gathered[name]

    def fit(self, name: str) -> Solution | NoEstimate:
        """The fit of one model, or the reason why there is none."""
        if name not in self._fits:
            runs, responses, limits = self.gathered(name)
            start, given = guess_of(self._latest[name]), own_part(self._start, name, self._members)
            start = start if given is None or not len(given) else runs.vector(given, "start")
            start = None if start is None else start.clip(*limits.given)
            data, kind = self._data[name], kind_of(self._problem)
            is_a_guess = isinstance(self._members[name].theta, dict)  # which needs no errors
            try:
                self._fits[name] = solved(runs, responses, data, kind, start, limits, is_a_guess)
            except NoEstimate as error:
                self._fits[name] = error
        return self._fits[name]

    def following(self) -> Problem:
        """The problem of the next runs."""
        return self._taught(self._problem, "", existing=self.existing)[0]

    @cached_property
    def existing(self) -> Design:
        """All the runs that have been made."""
        data = next(iter(self._data.values()))
        made, existing = self._design(data), self._problem.existing
        if isinstance(kind := kind_of(self._problem), Sequences):
            made = data.as_observed(kind._covariance().seen)
            if existing and OBSERVED in {*columns_of(made), *columns_of(existing)}:
                made, existing = _with_periods(made, kind), _with_periods(existing, kind)
        if data.form is not None:  # so that the same sequence or set is always spelt alike
            compiled = compiled_of(self._problem)
            spelt = partial(compiled.units.attached, on_region=compiled.on_region)
            made, existing = spelt(made), existing and spelt(existing)
        return _with_the_others(made, existing)

    def _design(self, data: Data) -> Design:
        """The runs made. Samples whose batches are unknown get one batch for each setting."""
        time = sampled_factor(self._problem.region)
        if time is None or data.batches is not None:
            return data.batches if time and data.batches else replace(data, batches=None).design
        others = {name: column for name, column in data.points.items() if name != time}
        batch = distinct_rows(others or {"": np.zeros(len(data.y))})[1]
        return as_batches(data, batch, time, next(iter(self._members.values())).model.responses)

    def _taught(
        self, problem: Problem, name: str, **shared: Any
    ) -> tuple[Problem, Callable[[], float]]:
        """The updated problem, and a function that gives its log evidence; NaN if unknown.

        That is −AIC / 2. Of several models, the evidence is the weighted mean of theirs.
        """
        if not isinstance(across := problem.criterion, Across):
            return problem._replace(theta=self._theta(name), **shared), lambda: self._evidence(name)
        parts = [
            self._taught(each.problem, joined_name(name, each.name)) for each in across.candidates
        ]
        weights = np.array([each.weight for each in across.candidates])

        def evidence() -> Array:
            return np.array([of_one() for _, of_one in parts])

        new = weights if across.maximin else _reweighted(weights, evidence())
        pairs = zip(across.candidates, new.tolist(), parts, strict=True)
        candidates = tuple(each._replace(weight=w, problem=part[0]) for each, w, part in pairs)
        following = problem._replace(criterion=replace(across, candidates=candidates), **shared)
        return following, lambda: float(logsumexp(evidence(), b=weights / weights.sum()))

    def _evidence(self, name: str) -> float:
        """−AIC / 2; NaN without a fit, or if its responses differ from the first model's."""
        first = next(iter(self._data.values()))
        if isinstance(fit := self.fit(name), NoEstimate) or not np.array_equal(fit.data.y, first.y):
            return np.nan
        return -aic(fit, restricted=False) / 2 if np.isfinite(fit.scale) else np.nan

    def _theta(self, name: str) -> Any:
        theta, model = self._members[name].theta, self._members[name].model
        if isinstance(theta, Bayes):
            return self._posterior(theta, name)
        if theta is None:
            return None
        if isinstance(fit := self.fit(name), NoEstimate):
            return self._unchanged(name, str(fit))
        if isinstance(theta, OverBox):
            return type(theta)(
                **theta.arguments() | {"box": self._overlap(theta, Fit._of(fit), name)}
            )
        return dict(zip(model.parameters, fit.theta.tolist(), strict=True))

    def _tell(self, name: str, message: str) -> None:
        self._complain(joined_name(name, message))

    def _unchanged(self, name: str, why: str) -> Any:
        self.has_failed = True
        self._tell(name, f"The parameter values stay as they were. {why}")
        return self._latest[name].theta

    def _overlap(self, theta: OverBox, fit: Fit, name: str) -> Any:
        """Cut a box down to the confidence intervals. A single value becomes the estimate."""
        box, intervals, names = theta.box, fit.box(), list(fit.theta)
        if isinstance(box, pd.DataFrame):
            rows, (low, high) = theta.space(names).table, np.transpose(list(intervals.values()))
            assert rows is not None
            rows = np.where(np.ptp(rows, axis=0) > 0, rows, list(fit.theta.values()))
            if (inside := ((rows >= low) & (rows <= high)).all(1)).any():
                return pd.DataFrame(rows[inside], columns=names)
            self._tell(name, "The data rule out every scenario, so their confidence box is used.")
            return {
                p: intervals[p] if np.ptp(v) else fit.theta[p]
                for p, v in zip(names, rows.T, strict=True)
            }
        found: dict[str, Any] = {}
        for p, ends in box.items():
            if is_number(ends):
                found[p] = fit.theta[p]
                continue
            found[p] = max(ends[0], intervals[p][0]), min(ends[1], intervals[p][1])
            if not found[p][0] <= found[p][1]:
                found[p] = intervals[p]
                self._tell(
                    name, f"The data put {p} outside its range, so its own interval is used."
                )
        return found

    def _posterior(self, theta: Bayes, name: str) -> Any:
        runs, responses, limits = self.gathered(name)
        names, prior, fit = runs.model.parameters, theta.prior, None
        guesses = (
            [] if isinstance(prior, pd.DataFrame) else [p for p in prior if is_number(prior[p])]
        )
        if guesses or self._problem.structure is not None:
            if isinstance(found := self.fit(name), Solution):
                fit = found
            elif self._problem.structure is not None:
                return self._unchanged(name, str(found))
        if likelihood_of(runs.model).scaled and runs.spare < 1:
            return self._unchanged(
                name, "There are too few runs to tell their error from the curve."
            )
        likelihood = marginal_likelihood(
            runs, responses, self._data[name].counts, fit, limits.allowed
        )
        if fit is not None and guesses:
            theta = Bayes({**prior, **_vague(fit, guesses)})
        if isinstance(measure := theta.measure(names), Product):
            draws = sampled(measure, likelihood) if measure.axes else None
            found_prior = None if draws is None else Bayes(pd.DataFrame(draws, columns=list(names)))
        else:
            found_prior = self._reweighted_draws(*measure.rule((1,)), likelihood, runs.model, name)
        return found_prior or self._unchanged(
            name, "No values of the prior could have given these data."
        )

    def _reweighted_draws(
        self,
        rows: Array,
        before: Array,
        likelihood: Callable[[Array], Array],
        model: Model,
        name: str,
    ) -> Bayes | None:
        if not np.isfinite(logs := likelihood(rows)).any():
            return None
        weights = softmax(logs + np.log(before))
        if (size := effective_size(weights)) < _FEW_DRAWS and len(rows) >= _MANY_DRAWS:
            self._tell(
                name,
                f"After the data, the prior's {len(rows):,} draws are worth only {size:.0f}. "
                "Give more draws, or distributions, or go on from od.Bayes(fit.prior()).",
            )
        kept = weights > _NO_WEIGHT
        return Bayes(pd.DataFrame(rows[kept], columns=list(model.parameters)), weights[kept])


def _vague(fit: Solution, names: list[str]) -> dict[str, Any]:
    from scipy.stats import norm

    places = {name: fit.runs.model.parameters.index(name) for name in names}
    errors = np.sqrt(fit.covariance.diagonal())
    return {
        n: norm(fit.theta[k], _VAGUE * errors[k]) if errors[k] else fit.theta[k]
        for n, k in places.items()
    }


def _reweighted(weights: Array, evidence: Array) -> Array:
    """Akaike's weights. A model whose evidence is unknown keeps its own, and so the total stays."""
    known, found = np.isfinite(evidence) & (weights > 0), weights.copy()
    if known.any():
        shares = softmax(np.log(weights[known]) + evidence[known])
        found[known] = weights[known].sum() * np.where(shares > _NO_WEIGHT, shares, 0)
    return found


def _with_periods(design: Design, kind: Sequences) -> Design:
    """Sequences that say in which periods they were observed, so that two designs can be joined."""
    cells = tuples(list(map(tuple, observed_periods(design, kind).tolist())))
    return Design(columns_of(design) | {OBSERVED: cells}, counts=design.counts)


def _with_the_others(made: Design, existing: Design | None) -> Design:
    """Add the runs that a problem had without their results, unless the data hold all of those."""
    if existing is None:
        return made
    names = [name for name in columns_of(existing) if name in columns_of(made) and name != OBSERVED]

    def counted(design: Design) -> Counter[Any]:
        found: Counter[Any] = Counter()
        rows = zip(*(columns_of(design)[name] for name in names), strict=True)
        for row, count in zip(rows, np.asarray(design.counts).tolist(), strict=True):
            found[tuple(f"{v:.4g}" if isinstance(v, float) else str(v) for v in row)] += count
        return found

    return made if counted(existing) <= counted(made) else joined_designs([existing, made])
