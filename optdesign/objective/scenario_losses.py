"""A criterion at a stack of parameter values, and the exact loss of a design there."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.criteria.base import PreparedCriterion
from optdesign.errors import NotEstimable
from optdesign.information.covariance import covariance_root
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitened_model import WhitenedModel
from optdesign.symbolic.model import is_linear_formula, population_of

_INVOLVED = 1e-6  # the part of a target or a parameter in a direction that no design can see
_UNDERFLOW = 1e-290  # a smaller slope of the mean is taken for none
_CONSTANT_SUM = 1e-6  # relative to the ranges of the factors of a mixture


class ScenarioLosses:
    """Binds a criterion to the parameter values `theta`, shaped as `WhitenedModel` describes."""

    def __init__(
        self,
        on_region: ModelOnRegion,
        criterion: PreparedCriterion,
        theta: Array,
        quick: bool = False,
    ) -> None:
        self.on_region, self.theta = on_region, theta
        self.whitened = WhitenedModel(on_region, theta, quick)
        self.function = criterion.bind(self.whitened)
        if self.whitened.null is not None:
            self._refuse_the_inestimable(self.whitened.null)

    def log_losses(self, x: Array, w: Array) -> Array:
        """The log loss (b, s) of designs `x (b, n, k)`, `w (b, n)`; inf if inestimable."""
        root, estimable = self.covariance_root(self.whitened.factors(x), w)
        self.function.look_at(x)
        return np.where(estimable, self.function.log_loss(root), np.inf)

    def covariance_root(self, factors: Array, w: Array) -> tuple[Array, Mask]:
        """Return T with T Tᵀ = M⁻, and whether the target is estimable. No ridge enters."""
        return covariance_root(self.whitened, factors, w, self.function.needs)

    def _refuse_the_inestimable(self, null: Array) -> None:
        needs, whitened = self.function.needs, self.whitened
        lost = null.any((-1, -2))
        if needs is not None:
            lost = np.abs(null @ whitened.matrix @ needs).max((-1, -2)) > _INVOLVED
        if not lost.any():
            return
        where = tuple(np.argwhere(lost)[0])
        theta, rows = self.theta[where], null[where]
        units = np.abs(self.on_region.evaluate(whitened.reference, theta[None])).max((0, 1, 2))
        silent = ~(units > _UNDERFLOW)
        involved = np.abs(rows / np.where(silent, 1, units)).max(0) > _INVOLVED
        names = np.array(self.on_region.model.parameters)
        at = self.on_region.at(theta)
        silent |= involved & (involved.sum() == 1)  # seen only outside the design region
        within = self.on_region.kernel.accuracy
        if silent.any():
            raise NotEstimable(
                f"The parameter{'s' * int(silent.sum() > 1)} {_listed(names[silent])} cannot be "
                f"estimated{at}: the mean does not depend on {'them' if silent.sum() > 1 else 'it'}"
                f" anywhere in the region{within}. Change the parameter values or the region, or "
                + (
                    "list the parameter in known=."
                    if population_of(self.on_region.model)
                    else "fix the parameter with constants={...}."
                )
            )
        mend = (
            "Fix one of them with constants={...}, rewrite the model with fewer parameters or "
            "centred factors, or give the region more levels."
        )
        if is_linear_formula(self.on_region.model):
            mend = "Remove a term from the formula, centre the factors, or widen the region."
        if population_of(self.on_region.model):
            mend = "Take more samples of each subject, or list one of them in known=."
        if "Intercept" in names[involved] and self._is_mixture():
            mend = (
                "The factors of a mixture add up to a constant, so its model has no intercept: "
                "write '0 + a + b + c', or '(a + b + c)^2 - 1' for Scheffe's quadratic model."
            )
        raise NotEstimable(
            f"The parameters {_listed(names[involved])} cannot be told apart{at}: no design on "
            f"this region separates their effects. {mend}"
        )

    def _is_mixture(self) -> bool:
        """Whether some of the numeric factors that vary have a constant weighted sum."""
        space, x = self.on_region.space, self.on_region.grid.points
        x = x[:, [name not in space.labels for name in space.names] & (np.ptp(x, axis=0) > 0)]
        coded = (x - x.mean(0)) / np.ptp(x, axis=0)
        rank = np.linalg.matrix_rank(coded, rtol=_CONSTANT_SUM)
        return bool(x.shape[1] > 1 and rank < x.shape[1])


def _listed(names: Array) -> str:
    quoted = [repr(str(name)) for name in names]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))
