"""Drawing and fitting replicates of an experiment with blocks or correlated errors.

The fits are statsmodels' own. Random blocks of a linear model get a mixed model, by REML. Anything
else is fitted by generalised least squares on its linearisation, with the structure's own variance
ratios or rate, which for a response that is not normal is marginal quasi-likelihood.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.parallel import ignoring
from optdesign.analysis.families import exponential_family, statsmodels_family
from optdesign.analysis.replication import Replicates, draw
from optdesign.analysis.runs import Runs
from optdesign.diagnostics.freedom import satterthwaite
from optdesign.errors import InputError
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.ranks import rank_of_groups
from optdesign.structure.base import Evaluated, indicators
from optdesign.structure.effects import Effects, lies_within
from optdesign.structure.series import Series
from optdesign.structure.strata import Strata
from optdesign.symbolic import kernel_of, likelihood_of, to_spec
from optdesign.symbolic.likelihoods.family import Family

_MOST_STEPS, _CONVERGED = 50, 1e-7  # of the linearised fit; a step in standard errors


@dataclass(frozen=True)
class Dependent:
    """One row of `runs` for each run, in the order of the structure."""

    runs: Runs
    structure: Effects | Series
    centred: bool = False
    """Whether the fixed effects sum to 0."""

    @staticmethod
    def of(runs: Runs, compiled: CompiledProblem) -> Dependent | None:
        """For the new runs and those already made together; None if they are independent."""
        if isinstance(layout := compiled.layout, Strata):
            return Dependent(runs, layout.of_all_runs, compiled.models.single.centred)
        if isinstance(layout, Series):
            return Dependent(runs, Series(layout.space, layout.kind))
        return None

    def __post_init__(self) -> None:
        runs, spec = self.runs, to_spec(self.runs.model)
        if len(runs.model.responses) > 1 or exponential_family(runs.model) is None:
            raise InputError("With a structure, simulate takes one response of a built-in family.")
        needs_normal = isinstance(self.structure, Series) or spec["link"] == "identity"
        if needs_normal and not self._is_normal:
            raise InputError(
                "With a structure, simulate takes a normal response, or for blocks a model with a "
                "link=, on whose scale it draws their effects."
            )

    @property
    def method(self) -> str:
        """How each experiment is fitted."""
        if self._is_mixed:
            return "Each fit is a mixed model, by REML, with Satterthwaite's degrees of freedom."
        return "Each fit is by generalised least squares, with any variance ratio or rate as given."

    @property
    def _is_normal(self) -> bool:
        spec = to_spec(self.runs.model)
        return (spec["family"], spec["link"]) == ("gaussian", "identity")

    @property
    def _is_mixed(self) -> bool:
        structure = self.structure
        if not isinstance(structure, Effects) or structure.fixed:
            return False
        plain = self.runs.linear is not None and not self.runs.weighted
        return plain and len(structure.blocks) <= 2 and self._is_normal

    def rows(self, theta: Array, *columns: Array) -> Array:
        """The decorrelated information factors (n, p), with any further `columns` (n,)."""
        x, kernel = self.runs.x, kernel_of(self.runs.model)
        rows = np.column_stack([kernel.information(x, theta[None])[0, :, 0], *columns])
        parts = x[None], rows[None, None, :, None], kernel.loadings(x, theta[None])[None]
        found = Evaluated(*parts, np.bool_(self.centred))
        return self.structure.decorrelated(found)[0, 0, :, 0]

    @property
    def spare(self) -> int:
        """The degrees of freedom of the residuals, after any fixed blocks."""
        fixed = self.structure.fixed if isinstance(self.structure, Effects) else []
        return max(self.runs.spare - (rank_of_groups(fixed) - self.centred if fixed else 0), 0)

    def degrees_of_freedom(self, gradients: Array) -> Array:
        """Those of the standard errors of estimates with the `gradients` (p, q).

        Where the variances are estimated, they are Satterthwaite's.
        """
        if not self._is_mixed:
            return np.full(gradients.shape[1], self.spare)
        assert isinstance(self.structure, Effects)
        assert self.runs.linear is not None
        matrix = self.runs.linear[0]
        return satterthwaite(self.structure, False, matrix, np.ones(len(matrix)), gradients).clip(1)

    def replicate(
        self, truth: Array, sigma: float, count: int, rng: np.random.Generator
    ) -> Replicates:
        """Draw and fit so many experiments."""
        size = len(truth)
        estimates, roots = np.full((count, size), np.nan), np.full((count, size, size), np.nan)
        fit = self._mixed if self._is_mixed else self._linearised
        for row in range(count):
            y = self._drawn(truth, sigma, rng)
            with suppress(np.linalg.LinAlgError, ValueError), ignoring():  # a variance of 0 warns
                theta, covariance = fit(y, truth, sigma)
                estimates[row], roots[row] = theta, np.linalg.cholesky(covariance)
        return estimates, roots, np.zeros(count, dtype=bool)

    def _drawn(self, truth: Array, sigma: float, rng: np.random.Generator) -> Array:
        """Fixed effects are drawn as 0, since the estimates do not depend on them."""
        runs, structure = self.runs, self.structure
        mean = runs.mean(truth)
        if isinstance(structure, Series):
            correlation = structure.correlation(runs.x)
            errors = rng.multivariate_normal(0 * mean[:, 0], correlation, method="eigh")
            return mean[:, 0] + sigma * np.sqrt(runs.variance(truth)[:, 0]) * errors
        spec = to_spec(runs.model)
        family = Family.read(spec["family"], spec["link"], spec.get("dispersion"))
        link = statsmodels_family(family).link
        effects = [
            rng.normal(0, sigma * np.sqrt(ratio), block.max() + 1)[block]
            for ratio, block in structure.random
        ]
        shifted = link.inverse(link(mean) + sum(effects, 0 * mean[:, 0])[:, None])
        return draw(runs, shifted, runs.weights(truth) / sigma**2, rng).average[:, 0]

    def _mixed(self, y: Array, truth: Array, sigma: float) -> tuple[Array, Array]:
        from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

        assert isinstance(self.structure, Effects)
        assert self.runs.linear is not None
        matrix, offset = self.runs.linear
        blocks, units = self.structure.blocks, np.abs(matrix).max(0)
        # Crossed blocks join all the runs into one group, within which each side is a component.
        nested = lies_within(blocks[-1], blocks[0])
        group, inner = (blocks[0], blocks[1:]) if nested else (0 * blocks[0], blocks)
        groups = np.unique(group)
        marks = [
            [indicators(np.unique(b[group == each], return_inverse=True)[1]) for each in groups]
            for b in inner
        ]
        names = [[[""] * each.shape[1] for each in some] for some in marks]
        components = VCSpec(list(map(str, range(len(inner)))), names, marks) if inner else None
        constant = np.ones((len(y), 1)) if nested else None
        model = MixedLM(y - offset, matrix / units, group, constant, components)
        fit = model.fit(method="powell" if inner else "bfgs")
        # The covariance is that of least squares at the estimated variances, as R's lme4 gives it.
        ratios = np.r_[np.ravel(fit.cov_re), fit.vcomp] / fit.scale
        rows = Effects(blocks, ratios).taken_out(matrix[:, None], np.ones((len(y), 1, 1)))[:, 0]
        return fit.fe_params / units, fit.scale * np.linalg.inv(rows.T @ rows)

    def _linearised(self, y: Array, theta: Array, sigma: float) -> tuple[Array, Array]:
        from statsmodels.regression.linear_model import OLS

        runs, spare = self.runs, self.spare
        for _ in range(_MOST_STEPS):
            residuals = (y[:, None] - runs.mean(theta)) / np.sqrt(runs.variance(theta))
            rows = self.rows(theta, residuals[:, 0])
            units = np.linalg.norm(rows[:, :-1], axis=0)
            if not np.isfinite(rows).all():
                break
            fit = OLS(rows[:, -1], rows[:, :-1] / units, hasconst=False).fit()
            theta = theta + fit.params / units
            if np.abs(fit.params).max() < _CONVERGED * sigma:
                scaled = likelihood_of(runs.model).scaled and spare > 0
                scale = fit.ssr / spare if scaled else sigma**2
                return theta, scale * fit.normalized_cov_params / units / units[:, None]
        raise ValueError("The fit did not converge.")
