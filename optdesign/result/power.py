"""The power of a two-sided test of one function of the parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.columns import is_finite_number
from optdesign.design import Design, whole_runs
from optdesign.errors import InputError
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.several import Several
from optdesign.symbolic import compile_functions, likelihood_of
from optdesign.symbolic.likelihoods.vector import VectorLikelihood
from optdesign.symbolic.model import has_scale, population_of

_LONGEST = 1e6  # standard errors, between the value and the null


@dataclass(frozen=True)
class Test:
    """Wald's test at the central parameter values; for a normal linear model, the t test."""

    compiled: CompiledProblem
    effect: float
    gradient: Array
    alpha: float

    @staticmethod
    def of(compiled: CompiledProblem, target: Any, null: float, alpha: float) -> Test:
        """Check a user's arguments."""
        if not (is_finite_number(null) and is_finite_number(alpha) and 0 < alpha < 1):
            raise InputError("null must be a number, and alpha one between 0 and 1.")
        if isinstance(compiled, Several) or compiled.truth or compiled.structure is not None:
            raise InputError(
                "Power is for one model and independent runs. Use od.simulate, which gives it."
            )
        if compiled.uncertainty.given is None:
            raise InputError("Power depends on the true values, so give the problem a theta.")
        value, gradient = compile_functions([target], compiled.on_region.model)(
            compiled.central[None]
        )
        return Test(compiled, abs(value.item() - null), gradient[0], float(alpha))

    def error(self, design: Design, runs: float, sigma: float) -> float:
        """The target's standard error with so many new runs."""
        variance = self.compiled.covariance(design, self.gradient).item()
        return float(sigma * np.sqrt(variance / (runs + self.compiled.runs_made)))

    def power(self, error: float, runs: float) -> float:
        """With that standard error."""
        from scipy import stats

        on_region, shift = self.compiled.on_region, min(self.effect / error, _LONGEST)
        model = on_region.model
        if model.family != "gaussian" or not has_scale(model) or any(on_region.kernel.needs):
            return self._by_wald(shift)
        spare = (runs + self.compiled.runs_made) * on_region.rows - len(model.parameters)
        if spare < 1:
            return 0.0
        return float(stats.ncf.sf(stats.f.isf(self.alpha, 1, spare), 1, spare, shift**2 + 1e-300))

    def largest_error(self, power: float) -> float:
        """No larger standard error gives that power."""
        from scipy import optimize

        if not (is_finite_number(power) and self.alpha < power < 1):
            raise InputError(f"power must lie between alpha and 1; got {power!r}.")
        if not self.effect:
            raise InputError("The target equals the null at these parameter values. Change null=.")
        return self.effect / optimize.brentq(lambda shift: self._by_wald(shift) - power, 0, 100)

    def _by_wald(self, shift: float) -> float:
        """The power where the value lies so many standard errors from the null."""
        from scipy import stats

        limit = stats.norm.isf(self.alpha / 2)
        return float(stats.norm.cdf(shift - limit) + stats.norm.cdf(-shift - limit))


def check_sigma(compiled: CompiledProblem, sigma: Any) -> None:
    """Refuse one that is no positive number, or that the model would count twice."""
    if not is_finite_number(sigma) or sigma <= 0:
        raise InputError(f"sigma must be a positive number; got {sigma!r}.")
    model = compiled.on_region.model
    if sigma != 1 and (population_of(model) or isinstance(likelihood_of(model), VectorLikelihood)):
        raise InputError("This model states its own spread, so it takes no sigma. Leave it out.")


def number_of_runs(compiled: CompiledProblem, own: float | None, n: Any) -> float:
    """The `n` that a user asks for, or else the design's own."""
    if n is None and own is None:
        raise InputError("An approximate design has no number of runs. Give one, as in n=50.")
    if n not in (None, own) and (compiled.in_hand or compiled.structure is not None):
        raise InputError(
            f"With {compiled.in_hand or 'a structure'}, the design holds for its own number of "
            "runs. Solve the problem for the other one."
        )
    if (runs := own if n is None else whole_runs(n, 1)) is None or runs <= 0:
        raise InputError(f"n must be at least 1; got {n!r}.")
    return runs
