"""The power of a test of a function of the parameters, or of a term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.columns import is_finite_number
from optdesign._util.parallel import numerics
from optdesign.combinations import Feature
from optdesign.design import Design, whole_runs
from optdesign.diagnostics.freedom import AS_GOOD_AS_KNOWN, freedom, joint_freedom, satterthwaite
from optdesign.diagnostics.groups import freedom_of_sequences
from optdesign.errors import InputError, nearest
from optdesign.information.groups import GroupsOnRegion
from optdesign.solve.compiled import CompiledProblem
from optdesign.structure.strata import Strata
from optdesign.symbolic import compile_functions, likelihood_of
from optdesign.symbolic.kernels.groups import InPlaces
from optdesign.symbolic.kernels.sequence import SequenceKernel
from optdesign.symbolic.likelihoods.vector import VectorLikelihood
from optdesign.symbolic.model import has_scale, terms_of
from optdesign.symbolic.targets import as_term

USUAL_EFFECT = 2.0
"""In standard deviations, by how much a term of unknown size is taken to move the mean."""
_SIDES = {"two-sided": 0, "two.sided": 0, "greater": 1, "less": -1}  # the second is R's spelling
_LONGEST = 1e6  # standard errors, between the value and the null
_SURE = 1e3  # standard errors, beyond which Wald's test cannot miss
_MOST_SETTINGS = 1500  # of one term, among which the least favourable pair is looked for


@dataclass(frozen=True)
class Hypothesis:
    """A user's null value, level and alternative, checked."""

    null: float
    alpha: float
    alternative: str

    def __post_init__(self) -> None:
        numbers = is_finite_number(self.null) and is_finite_number(self.alpha)
        if not (numbers and 0 < self.alpha < 1):
            raise InputError("null must be a number, and alpha one between 0 and 1.")
        if not isinstance(self.alternative, str) or self.alternative not in _SIDES:
            raise InputError(
                f"alternative is 'two-sided', 'greater' or 'less'; got {self.alternative!r:.40}."
                + nearest(self.alternative, _SIDES)
            )

    @property
    def side(self) -> int:
        """The sign of the effect that the test looks for; 0 for either."""
        return _SIDES[self.alternative]

    def require_one(self, target: Any, count: int) -> None:
        """Refuse a one-sided test of several functions at once."""
        if self.side and count > 1:
            raise InputError(
                f"{target!r} has {count} coefficients, whose joint test has no sides. Name one of "
                "them or a contrast, or leave out alternative=."
            )


@dataclass(frozen=True)
class Test:
    """Wald's test at the central parameter values; for a normal linear model, the t or F test.

    Several functions at once have as their standard error the effect over the root of the
    noncentrality.
    """

    compiled: CompiledProblem
    effects: Array
    """(q,): how far the functions lie from the null."""
    gradients: Array
    hypothesis: Hypothesis

    @staticmethod
    def of(compiled: CompiledProblem, target: Any, hypothesis: Hypothesis) -> Test:
        """Check a user's arguments."""
        compiled, target = _model_meant(compiled, target)
        if compiled.models.uncertainty.given is None:
            raise InputError(
                "This depends on the true values of the parameters, so give the problem a theta. "
                "For a term of a linear model, you may give the size of its effect= instead."
            )
        if isinstance(target, str) and (dose := dict(compiled.models.criterion.doses).get(target)):
            with numerics():
                values, gradients = dose(compiled.models.central[None])
            return Test(compiled, values[0] - hypothesis.null, gradients[0], hypothesis)
        model = compiled.models.single.model
        targets = target if isinstance(target, list | tuple) else as_term(target, model) or [target]
        if not targets:
            raise InputError("Name a parameter, a function of the parameters or a term to test.")
        hypothesis.require_one(target, len(targets))
        values, gradients = compile_functions(targets, model)(compiled.models.central[None])
        slopes = gradients[0] / np.abs(gradients[0]).max(0).clip(1e-300)
        if np.linalg.matrix_rank(slopes) < len(targets):
            raise InputError(f"{target!r} cannot be tested: its parts repeat, or have no slope.")
        return Test(compiled, values[0] - hypothesis.null, gradients[0], hypothesis)

    @staticmethod
    def for_effect(
        compiled: CompiledProblem,
        target: Any,
        hypothesis: Hypothesis,
        effect: float,
        design: Design | None,
    ) -> Test:
        """That of a term which moves the mean by `effect`, as is hardest for a design to detect."""
        each, text = _model_meant(compiled, target)
        model = each.models.single.model
        is_parameter = isinstance(text, str) and text in model.parameters
        columns = [text] if is_parameter else as_term(text, model)
        if not columns or not (test := _of_term(each, text, columns, hypothesis, effect, design)):
            raise InputError(
                f"{target!r} is no term that varies, so its power depends on the true values. Give "
                "the problem a theta and leave effect= out, or name one of "
                f"{', '.join(terms_of(model))}."
            )
        return test

    @property
    def effect(self) -> float:
        """The distance from the null; negative if it lies on the side that is not tested."""
        side = self.hypothesis.side
        return float(side * self.effects[0] if side else np.linalg.norm(self.effects))

    def error(self, design: Design, runs: float, sigma: float) -> float:
        """The target's standard error with so many new runs."""
        if not np.isfinite(matrix := self.compiled.covariance(design, self.gradients)).all():
            return np.inf
        direction = self.effects / self.effect if self.effect else np.eye(len(matrix))[0]
        variance = 1 / (direction @ np.linalg.solve(matrix, direction))
        return float(sigma * np.sqrt(variance / (runs + self.compiled.existing_runs)))

    def power(self, error: float, design: Design, runs: float) -> float:
        """The power with that standard error; 0 where no test can be made."""
        from scipy import stats

        if error == np.inf:
            return 0.0
        shift, count = float(np.clip(self.effect / error, -_LONGEST, _LONGEST)), len(self.effects)
        on_region = self.compiled.models.single
        model = on_region.model
        normal = model.family == "gaussian" and has_scale(model) and not any(on_region.kernel.needs)
        if not (normal or isinstance(on_region.kernel, SequenceKernel)):
            found = freedom(self.compiled, design, runs) if has_scale(model) else None
            return 0.0 if found and not found.residual else self._by_wald(shift)
        if (spare := self._freedom(design, runs)) < 1:
            return 0.0
        if spare > AS_GOOD_AS_KNOWN:
            return self._by_wald(shift)
        alpha = self.hypothesis.alpha
        if self.hypothesis.side:
            power = stats.nct.sf(stats.t.isf(alpha, spare), spare, shift)
        else:
            limit = stats.f.isf(alpha, count, spare)
            power = stats.ncf.sf(limit, count, spare, shift**2) if shift else alpha
        return float(shift > 0 if np.isnan(power) else power)  # SciPy gives up far out in a tail

    def largest_error(self, power: float) -> float:
        """No larger standard error gives that power."""
        from scipy import optimize

        if not (is_finite_number(power) and self.hypothesis.alpha < power < 1):
            raise InputError(f"power must lie between alpha and 1; got {power!r}.")
        if not self.effect:
            raise InputError("The target equals the null at these parameter values. Change null=.")
        if self.effect < 0:
            raise InputError(
                f"At these parameter values the target is not {self.hypothesis.alternative} than "
                "the null, so no number of runs gives that power. Change alternative= or null=."
            )
        return self.effect / optimize.brentq(lambda shift: self._by_wald(shift) - power, 0, 100)

    def _by_wald(self, shift: float) -> float:
        """The power where the value lies so many standard errors from the null."""
        from scipy import stats

        count, alpha = len(self.effects), self.hypothesis.alpha
        if self.hypothesis.side:
            return float(stats.norm.sf(stats.norm.isf(alpha) - shift))
        limit = stats.chi2.isf(alpha, count)
        return float(stats.ncx2.sf(limit, count, min(shift, _SURE) ** 2))

    def _freedom(self, design: Design, runs: float) -> float:
        """The residual degrees of freedom, or with random effects Satterthwaite's."""
        compiled, structure = self.compiled, self.compiled.layout
        if isinstance(compiled.models.single.kernel, SequenceKernel):
            return joint_freedom(freedom_of_sequences(compiled, design, runs, self._axes(design)))
        found = freedom(compiled, design, runs)
        if found is None or not found.residual:
            return 0
        if not isinstance(structure, Strata) or found.between is None:
            return found.residual
        x = structure.with_earlier(compiled.encode(design, inside=False)[0])
        at, kernel = (x, compiled.models.central[None]), compiled.models.single.kernel
        if kernel.loadings(*at).shape[-1] > 1:
            raise InputError("Among random blocks, power is for one response. Use a model of one.")
        rows, loadings = kernel.information(*at)[0, :, 0], kernel.loadings(*at)[0, :, 0, 0]
        centred = compiled.models.single.centred
        axes = self._axes(design)
        return joint_freedom(satterthwaite(structure.of_all_runs, centred, rows, loadings, axes))

    def _axes(self, design: Design) -> Array:
        """The gradients of combinations of the functions whose estimates are uncorrelated."""
        matrix = self.compiled.covariance(design, self.gradients)
        return np.asarray(self.gradients @ np.linalg.eigh(matrix)[1])


def power_of(
    compiled: CompiledProblem,
    design: Design,
    runs: float,
    target: Any,
    sigma: float,
    hypothesis: Hypothesis,
    effect: float | None,
) -> Any:
    """See `Result.power`."""
    check_effect(effect)

    def power(test: Test) -> float:
        return test.power(test.error(design, runs, sigma), design, runs)

    def is_known(each: CompiledProblem) -> bool:
        return effect is None and each.models.uncertainty.given is not None

    size = effect or USUAL_EFFECT * sigma
    if target is not None:
        if is_known(_model_meant(compiled, target)[0]):
            return power(Test.of(compiled, target, hypothesis))
        return power(Test.for_effect(compiled, target, hypothesis, size, design))
    found = {}
    for name, each in compiled.each_model().items():
        for term in terms_of(each.models.single.model).items():
            if test := _of_term(each, *term, hypothesis, None if is_known(each) else size, design):
                found[f"{name}: {term[0]}" if name else term[0]] = power(test)
    return pd.Series(found, name="power", dtype=float)


def _of_term(
    compiled: CompiledProblem,
    term: str,
    columns: Sequence[str],
    hypothesis: Hypothesis,
    effect: float | None,
    design: Design | None,
) -> Test | None:
    """The test of a term, with its given values or else an `effect`; None if it never varies."""
    hypothesis.require_one(term, len(columns))
    names = compiled.models.single.model.parameters
    places = [names.index(name) for name in columns]
    gradients = np.eye(len(names))[:, places]
    if effect is None:
        values = compiled.models.central[places]
        return Test(compiled, values - hypothesis.null, gradients, hypothesis)
    if any(compiled.models.single.kernel.needs) or hypothesis.null:
        raise InputError(
            "The power for a size of effect is for a linear model with normal errors, and a "
            "null of 0. Otherwise give the true values as theta, and leave effect= out."
        )
    if (shape := _least_favourable(compiled, design, gradients)) is None:
        return None
    if hypothesis.side:  # an effect of a given size lies on the side that is tested
        shape = hypothesis.side * np.abs(shape)
    return Test(compiled, effect * shape, gradients, hypothesis)


def _least_favourable(
    compiled: CompiledProblem, design: Design | None, gradients: Array
) -> Array | None:
    """The hardest coefficients to detect, among those by which a term changes the mean by 1.

    None for a term that is the same everywhere. Without a design, all the coefficients are taken
    to be estimated alike.
    """
    on_region, kernel = compiled.models.single, compiled.models.single.kernel
    with numerics():
        if isinstance(on_region, GroupsOnRegion) and isinstance(kernel, InPlaces):
            on_region, kernel = on_region.at_single_runs(), kernel.single
        rows = kernel.information(on_region.grid.points, compiled.models.central[None])[0]
    rows = np.unique(np.nan_to_num(np.concatenate(rows) @ gradients), axis=0)
    spread = np.linspace(0, len(rows) - 1, _MOST_SETTINGS).astype(int)
    rows = rows[np.unique(np.r_[spread, rows.argmin(0), rows.argmax(0)])]
    if len(rows) < 2:
        return None
    matrix = compiled.covariance(design, gradients) if design else np.eye(gradients.shape[1])
    if not np.isfinite(matrix).all():
        return np.ones(len(matrix))
    inner = rows @ matrix @ rows.T
    variances = inner.diagonal()[:, None] + inner.diagonal() - 2 * inner
    i, j = np.unravel_index(variances.argmax(), variances.shape)
    return np.asarray(matrix @ (rows[i] - rows[j]) / variances[i, j])


def _model_meant(compiled: CompiledProblem, target: Any) -> tuple[CompiledProblem, Any]:
    """Of several models, a target begins with its own model's name."""
    models = compiled.each_model()
    for name, each in models.items():
        if not name or (isinstance(target, str) and target.startswith(f"{name}:")):
            return each, target.removeprefix(f"{name}:").strip() if name else target
    name, first = next(iter(models.items()))
    example = f"{name}: {first.models.single.model.parameters[-1]}"
    raise InputError(f"With several models, say in which one to test, as in {example!r}.")


def check_effect(effect: Any) -> None:
    """Refuse a size of effect that is no positive number."""
    if effect is not None and not (is_finite_number(effect) and effect > 0):
        raise InputError(f"effect must be a positive number; got {effect!r}.")


def check_sigma(compiled: CompiledProblem, sigma: Any) -> None:
    """Refuse a σ that is no positive number, or that the model already states."""
    if not is_finite_number(sigma) or sigma <= 0:
        raise InputError(f"sigma must be a positive number; got {sigma!r}.")
    model = compiled.on_region.model
    varies = Feature.POPULATION in compiled.features
    if sigma != 1 and (varies or isinstance(likelihood_of(model), VectorLikelihood)):
        raise InputError("This model states its own spread, so it takes no sigma. Leave it out.")


def number_of_runs(compiled: CompiledProblem, own: float | None, n: Any) -> float:
    """The `n` that a user asks for, or else the design's own."""
    if n is None and own is None:
        raise InputError("An approximate design has no number of runs. Give one, as in n=50.")
    if n not in (None, own) and (compiled.earlier_information or compiled.layout is not None):
        raise InputError(
            f"With {compiled.earlier_information or 'a structure'}, the design holds for its own "
            "number of runs. Solve the problem for the other one."
        )
    if (runs := own if n is None else whole_runs(n, 1)) is None or runs <= 0:
        raise InputError(f"n must be at least 1; got {n!r}.")
    return runs
