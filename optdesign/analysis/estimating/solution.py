"""A fit in numbers, and how one is found for any model, data and structure."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.parallel import ignoring
from optdesign.analysis.estimating.block_terms import require_fixed_blocks, with_block_terms
from optdesign.analysis.estimating.bounds import Bounds
from optdesign.analysis.estimating.data import Data
from optdesign.analysis.estimating.estimation import estimate
from optdesign.analysis.estimating.families import exponential_family, vector_likelihood
from optdesign.analysis.estimating.maximum_likelihood import (
    log_likelihood_near,
    maximize_likelihood,
)
from optdesign.analysis.estimating.runs import Estimate, Responses, Runs
from optdesign.analysis.estimating.starts import natural_bounds, own_starts, plausible_ranges
from optdesign.analysis.estimating.structured import Dependence, DependentRuns, Linearised
from optdesign.analysis.estimating.vector_fits import first_guess
from optdesign.errors import InputError
from optdesign.structure.kinds import Kind
from optdesign.symbolic import kernel_of, likelihood_of

SEPARATED = (
    "The data are separated: the fit improves for ever as it takes some outcomes to be certain, "
    "so there is no estimate. Add runs where the outcome is in doubt, or fit fewer parameters."
)


class NoEstimate(InputError):
    """These data give none, although other results of the same runs might."""

    separated = False


@dataclass(frozen=True, eq=False)
class Solution:
    """The estimates from `data`, which are gathered by point in `runs` and `responses`."""

    data: Data
    runs: Runs
    responses: Responses
    theta: Array
    covariance: Array
    scale: float
    """σ², or the dispersion."""
    spare: float
    """The degrees of freedom on which that was estimated."""
    student: float
    """The degrees of freedom of t for independent runs; infinite where intervals are normal."""
    limits: Limits
    held: tuple[str, ...] = ()
    """The parameters that have ended on a bound."""
    linearised: Linearised | None = None
    """For a family with a mean, under a structure."""
    in_blocks: tuple[Solution, Mapping[str, Sequence[str]]] | None = None
    """For another family: the fit with a term for each fixed block, and those of each stratum."""

    def freedom(self, gradients: Array) -> Array:
        """The degrees of freedom of the standard errors of estimates with the gradients (p, q)."""
        if self.linearised is None:
            return np.full(gradients.shape[1], self.student)
        return self.linearised.freedom(gradients)

    @property
    def with_fixed_blocks(self) -> tuple[Array, Array]:
        """The coefficients of any fixed blocks followed by θ, and their covariance."""
        if (linearised := self.linearised) is None or not (size := len(linearised.runs.strata)):
            return self.theta, self.covariance
        root = linearised.model.root()
        return np.r_[linearised.model.coefficients[:size], self.theta], self.scale * root @ root.T

    def errors(self, gradients: Array) -> Array:
        """The standard errors of estimates with the gradients (p, q), by the delta method."""
        return np.sqrt(((self.covariance @ gradients) * gradients).sum(0).clip(0))


@dataclass(frozen=True)
class Limits:
    """The user's bounds, and for the other parameters of a catalogue model their own."""

    given: Bounds
    allowed: Bounds
    """The given bounds together with the natural ones."""

    @staticmethod
    def read(bounds: Any, runs: Runs) -> Limits:
        """A parameter that the user names has just the bounds that are given."""
        given = Bounds.read(bounds, runs.model.parameters)
        return Limits(given, Bounds.read(bounds, runs.model.parameters, natural_bounds(runs.model)))

    def fallback(self, runs: Runs) -> Bounds:
        """The bounds for a second try: plausible ranges take the place of the natural bounds."""
        own = (np.array(self.allowed) == self.given).all(0) & np.isfinite(self.given).any(0)
        return Bounds(*np.where(own, self.given, plausible_ranges(runs)))


def solved(
    runs: Runs,
    responses: Responses,
    data: Data,
    kind: Kind | None,
    start: Array | None,
    limits: Limits,
    saturated: bool = False,
) -> Solution:
    """Fit the runs of some data as independent ones, and from there under any structure.

    Independent ones may be `saturated`: they then give estimates, but no σ and no errors.
    """
    scaled, dependence = likelihood_of(runs.model).scaled, Dependence.of(kind, data)
    if dependence is not None and exponential_family(runs.model) is None:
        require_fixed_blocks(runs.model, dependence)
    _require_enough(runs, runs.spare + (saturated and scaled and dependence is None))
    _require_estimable(runs)
    found, within = estimate_within(runs, responses, start, limits)
    theta = found.theta if found.status == "converged" or start is None else start
    if dependence is None or found.status == "separated" or not np.isfinite(theta).all():
        return _solution(data, runs, responses, found, limits, within)
    if exponential_family(runs.model) is None:
        return _in_fixed_blocks(runs, responses, data, dependence, theta, limits)
    assert responses.single is not None
    dependent = DependentRuns(runs, responses.single[0], data, dependence, theta)
    _require_enough(runs, spare := runs.spare - dependent.fixed.shape[1])
    found, linearised = dependent.fit(theta, within := limits.allowed)
    if linearised is None and not np.array_equal(within := limits.fallback(runs), limits.allowed):
        found, linearised = dependent.fit(theta.clip(*within), within)
    solution = _solution(data, runs, responses, found, limits, within)
    return replace(
        solution, spare=spare, student=spare if scaled else np.inf, linearised=linearised
    )


def _require_enough(runs: Runs, spare: int) -> None:
    if spare < likelihood_of(runs.model).scaled:
        blocks = " the blocks," * (spare < runs.spare)
        raise NoEstimate(
            f"{runs.recorded.max(1).sum():.0f} runs are too few to estimate{blocks} "
            f"{len(runs.model.parameters)} parameters and their errors. Add runs, or make some of "
            "the parameters constants."
        )


def _require_estimable(runs: Runs) -> None:
    """Refuse a linear model whose matrix is singular, which shows before any fit."""
    if runs.linear is None:
        return
    matrix = runs.linear[0]
    if (bad := ~np.isfinite(matrix).all(1)).any():
        runs.require_defined(np.ones(matrix.shape[1]), f"any values, in {bad.sum()} of the points,")
    if runs.root(matrix) is None:
        raise NoEstimate(
            f"These runs cannot determine {runs.confounded(matrix)}. "
            "Add runs at other points, or drop a term."
        )


def _solution(
    data: Data, runs: Runs, responses: Responses, found: Estimate, limits: Limits, within: Bounds
) -> Solution:
    """Complete an estimate that has converged, or else say why there is none."""
    parameters, theta = runs.model.parameters, found.theta
    if found.root is not None:
        covariance = found.scale * found.root @ found.root.T
        student = runs.spare if likelihood_of(runs.model).scaled else np.inf
        held = tuple(np.array(parameters)[(theta == np.array(within)).any(0)].tolist())
        parts = theta, covariance, found.scale, runs.spare, student, limits, held
        return Solution(data, runs, responses, *parts)
    if found.status == "separated":
        error = NoEstimate(SEPARATED)
        error.separated = True
        raise error
    end = ", ".join(f"{n} = {v:.5g}" for n, v in zip(parameters, theta, strict=True))
    where = f" It ended at {end}." if np.isfinite(theta).all() else ""
    if found.status == "singular":
        where += f" There the data cannot determine {runs.confounded(runs.information(theta))}."
    raise NoEstimate(
        f"The fit did not converge.{where} Try other values in start. If none help, the data do "
        "not hold enough to estimate every parameter: add points, or make one a constant."
    )


def _in_fixed_blocks(
    runs: Runs,
    responses: Responses,
    data: Data,
    dependence: Dependence,
    theta: Array,
    limits: Limits,
) -> Solution:
    model, more, terms = with_block_terms(runs, data, dependence, theta)
    whole, theirs = more.gathered(model)
    own = [whole.model.parameters.index(name) for name in runs.model.parameters]
    size = len(whole.model.parameters)
    start, ends = np.zeros(size), np.tile([[-np.inf], [np.inf]], size)
    start[own], ends[:, own] = theta, limits.allowed
    found = solved(whole, theirs, more, None, start, Limits(Bounds(*ends), Bounds(*ends)))
    parts: Any = {"theta": found.theta[own], "covariance": found.covariance[np.ix_(own, own)]}
    ours: Any = {"data": data, "runs": runs, "responses": responses, "limits": limits}
    return replace(found, **ours, **parts, in_blocks=(found, terms))


def estimate_within(
    runs: Runs, responses: Responses, start: Array | None, limits: Limits
) -> tuple[Estimate, Bounds]:
    """The estimate for independent runs, and the bounds within which it was sought.

    From a `start` that leads to an estimate, no other is tried.
    """
    fallback = limits.fallback(runs)
    starts: Iterator[Array | None] = own_starts(runs, responses, fallback)
    if start is not None:
        found = _from(runs, responses, start, limits.allowed, fallback)
        if found[0].status in ("converged", "separated"):
            return found
        fits = [found, *(_from(runs, responses, each, limits.allowed, fallback) for each in starts)]
    else:
        starts = starts if _is_in_catalogue(runs) else iter([_usual_start(runs, responses)])
        fits = [_from(runs, responses, each, limits.allowed, fallback) for each in starts]
    if not fits:
        return Estimate("failed", np.full(len(fallback.low), np.nan)), fallback
    if len(good := [each for each in fits if each[0].status == "converged"]) < 2:
        return (good or fits)[0]
    totals = log_likelihood_near(runs, responses, good[0][0].theta)
    return good[totals(np.array([found.theta for found, _ in good])).argmax()]


def _is_in_catalogue(runs: Runs) -> bool:
    return bool(np.isfinite(plausible_ranges(runs)).any())


def _usual_start(runs: Runs, responses: Responses) -> Array | None:
    """A start for a linear model, or None where statsmodels has its own."""
    names, theta = ", ".join(runs.model.parameters), None
    if vector_likelihood(runs.model) is not None:
        with ignoring():  # the fit judges where this ends
            theta = first_guess(runs, responses)
    elif runs.sets is not None and not any(kernel_of(runs.model).needs):
        theta = np.zeros(len(runs.model.parameters))
    elif exponential_family(runs.model) is None:
        raise InputError(f"This family needs start, a guess for {names}.")
    if theta is None and runs.linear is None:
        raise InputError(f"A nonlinear model needs start, a guess for {names}.")
    return theta


def _from(
    runs: Runs, responses: Responses, start: Array | None, allowed: Bounds, fallback: Bounds
) -> tuple[Estimate, Bounds]:
    """Fit without bounds, which is quicker; if that fails or breaks one, fit within `fallback`."""
    found = estimate(runs, responses, start)
    if found.status != "converged" and start is not None and runs.linear is not None:
        found = estimate(runs, responses, None)
    is_fine = found.status == "converged" and allowed.hold(found.theta)
    if is_fine or not np.isfinite(fallback).any():
        return found, allowed
    for theta in (start, found.theta):
        if theta is not None and np.isfinite(theta).all():
            within = maximize_likelihood(runs, responses, theta.clip(*fallback), fallback)
            if within.status == "converged":
                return within, fallback
    return (found if found.status != "converged" else Estimate("failed", found.theta)), fallback
