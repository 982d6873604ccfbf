"""The fits of the significant curves, their average by AIC, and its bootstrap.

Each replicate draws new responses around the means of the arms, so it assumes none of the curves.
All of them are then fitted and averaged again (Schorning and others, Statistics in Medicine 35,
4021-4040, 2016).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from optdesign._util.arrays import Array
from optdesign.analysis.contrasts.curves import predicted
from optdesign.analysis.contrasts.trial import Trial, off_the_edges
from optdesign.analysis.estimating.families import exponential_family
from optdesign.analysis.estimating.maximum_likelihood import (
    log_likelihood_near,
    maximize_likelihood,
)
from optdesign.analysis.estimating.runs import Responses
from optdesign.analysis.estimating.solution import NoEstimate
from optdesign.analysis.fitting import fit_of
from optdesign.analysis.pilot import Fit
from optdesign.criteria import TD
from optdesign.models.registry import search_of
from optdesign.problem import Problem
from optdesign.solve.compiled import compiled_of
from optdesign.symbolic import Model, from_spec, to_spec

_LOWEST_MIDPOINT = 0.001  # of the range of the doses, as in DoseFinding


class Fitted(NamedTuple):
    """One model, which may stand for several curves that differ only in their guesses."""

    names: list[str]
    curve: Problem
    fit: Fit
    prior: float

    def own(self, thetas: Array) -> Array:
        """The parameters of the curve, without those of any covariates."""
        parameters = self.fit.model.parameters
        return thetas[:, [parameters.index(name) for name in self.curve.model.parameters]]

    def target_dose(self, effect: float) -> float:
        """The least dose with that effect; NaN if the curve does not reach it in the region."""
        dose = TD(effect).prepare(compiled_of(self.curve).models.single).doses[0][1]
        return float(dose(self.own(self.fit._solution.theta[None]))[0].item())


class Average:
    """The curves whose contrasts are significant. Those without an estimate are in `failures`."""

    def __init__(
        self, trial: Trial, extend: Callable[[Model], Model], bounds: Mapping[str, Any]
    ) -> None:
        self._trial, curves = trial, trial.curves
        priors = dict(zip(curves.members, curves.weights, strict=True))
        alike: dict[str, list[str]] = {}
        for name in trial.tests.index[trial.tests["p"] <= trial.alpha]:
            key = repr((to_spec(curves.members[name].model), bounds[name]))
            alike.setdefault(key, []).append(name)
        self.fitted: list[Fitted] = []
        self.failures: list[str] = []
        for names in alike.values():
            curve = curves.members[names[0]]
            try:
                fit = self._fit(curve, extend, bounds[names[0]])
                self.fitted.append(Fitted(names, curve, fit, np.mean([priors[n] for n in names])))
            except NoEstimate:
                self.failures += names

    def _fit(self, curve: Problem, extend: Callable[[Model], Model], given: Any) -> Fit:
        """A curve of the catalogue finds its own starts, so that its guess has no say."""
        trial, usual = self._trial, _usual_bounds(curve.model, self._trial.doses)
        is_changed = "dispersion" in trial.family
        model = extend(
            from_spec(to_spec(curve.model) | trial.family) if is_changed else curve.model
        )
        guess = None if usual else np.array([curve.theta.get(p, 0.0) for p in model.parameters])
        fit = fit_of(model, trial.data.of(model), None, None, usual | dict(given or {}), guess)
        return replace(fit, _region=curve.region if len(model.factors) == 1 else None)

    def weights(self, aic: Array) -> Array:
        """Akaike weights (Buckland, Burnham and Augustin, Biometrics 53, 603-618, 1997)."""
        return np.asarray(softmax(np.log([each.prior for each in self.fitted]) - aic / 2, axis=-1))

    def each_curve(self, thetas: list[Array] | None = None) -> Array:
        """The means (values of θ, models, nodes), by default at the estimates."""
        curves = self._trial.curves
        thetas = thetas or [each.fit._solution.theta[None] for each in self.fitted]
        pairs = zip(self.fitted, thetas, strict=True)
        found = [predicted(each.curve.model, curves.nodes, each.own(some)) for each, some in pairs]
        return np.asarray(curves.link.inverse(np.stack(found, axis=1)))

    def curve(self) -> Array:
        """The averaged means (nodes,)."""
        return self.weights(np.array([each.fit.aic for each in self.fitted])) @ self.each_curve()[0]

    def bootstrap(self, draws: int, rng: np.random.Generator) -> Array:
        """The averaged means (draws, nodes) of each replicate."""
        found = [self._refitted(*self._drawn(rng)) for _ in range(draws)]
        thetas = [np.array(some) for some in zip(*(each for each, _ in found), strict=True)]
        weights = self.weights(np.array([aic for _, aic in found]))
        return np.asarray(np.einsum("dm,dmn->dn", weights, self.each_curve(thetas)))

    def _drawn(self, rng: np.random.Generator) -> tuple[Array, float]:
        """The average response of each row, and σ², which is drawn too so that its error counts."""
        trial, arms = self._trial, self._trial.solution
        family, data = exponential_family(arms.runs.model), trial.data
        assert family is not None
        assert arms.responses.single is not None
        scale = arms.scale * (trial.df / rng.chisquare(trial.df) if family.scaled else 1)
        means = arms.runs.mean(arms.theta)[arms.responses.single[0]]
        y = family.average(rng, means, data.counts[:, None] / scale)
        arm = np.searchsorted(trial.doses, data.points[trial.curves.factor])
        return off_the_edges(family, y, data.counts, arm), scale

    def _refitted(self, y: Array, scale: float) -> tuple[list[Array], list[float]]:
        """Each model's estimates, and its AIC but for a constant."""
        thetas, aic = [], []
        for each in self.fitted:
            old = each.fit._solution
            assert old.responses.single is not None
            responses = Responses.of(old.responses.single[0], y, old.data.counts)
            # Steps only ever gain, so the last values serve even where a fit has not settled.
            bounds = old.limits.allowed
            theta = maximize_likelihood(old.runs, responses, old.theta, bounds, roughly=True).theta
            total = log_likelihood_near(old.runs, responses, theta)(theta[None])[0]
            thetas.append(theta)
            aic.append(2 * (len(theta) - total / scale))
        return thetas, aic


def _usual_bounds(model: Model, doses: Array) -> dict[str, tuple[float, float]]:
    """The plausible ranges of a catalogue curve, with any midpoint above the lowest dose."""
    found = {}
    for name, usual in search_of(model).ranges.items():
        if name in model.parameters:
            usual = usual._replace(low=_LOWEST_MIDPOINT) if usual.unit == "place" else usual
            found[name] = usual.ends({usual.factor: doses})
    return found


def first_reaching(doses: Array, means: Array, effect: float) -> Array:
    """The least dose at which each row of means is `effect` from its first; infinite if none is."""
    parts = np.maximum.accumulate((means - means[:, :1]) / effect, axis=1)
    return np.array([np.interp(1, row, doses, right=np.inf) for row in parts])
