"""A normal response whose standard deviation is a formula, and which may be censored from below.

See Atkinson and Cook (Journal of the American Statistical Association 90, 204-212, 1995) for
parameters in the variance, and Amemiya (Econometrica 41, 997-1016, 1973) for the censoring.
"""

from __future__ import annotations

import numpy as np
import sympy as sp
from scipy.special import log_ndtr

from optdesign._util.arrays import Array
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.likelihoods.base import Term
from optdesign.symbolic.likelihoods.vector import Condition, Values, VectorLikelihood

_FAR_BELOW = 30  # standard deviations under the limit; the information there is below 1e-190


class Normal(VectorLikelihood):
    """The values are the mean, the standard deviation and, if it is `censored`, the limit.

    A response at or below the limit is known only to be so.
    """

    name, settings = "gaussian", ("sd", "quantification_limit")

    def __init__(self, censored: bool) -> None:
        self.censored = censored

    def root(self, values: Values) -> list[list[sp.Expr]]:
        mean, sd = values[:2]
        if not self.censored:
            return [[1 / sd, sp.S.Zero], [sp.S.Zero, sp.sqrt(2) / sd]]
        z = fn.Smaller((values[2] - mean) / sd, _FAR_BELOW)
        above, density = fn.Pnorm(-z), fn.Dnorm(z)
        hidden = fn.Exp(-(z**2) - fn.LogPnorm(z)) / (2 * sp.pi)  # density² over the chance below
        on_mean = above + z * density + hidden
        cross = ((z**2 + 1) * density + z * hidden) / sp.sqrt(on_mean)
        on_sd = 2 * above + (z**3 + z) * density + z**2 * hidden
        size = fn.Below(z, _FAR_BELOW) / sd
        return [
            [size * sp.sqrt(on_mean), size * cross],
            [sp.S.Zero, size * sp.sqrt(on_sd - cross**2)],
        ]

    def conditions(self, values: Values) -> list[Condition]:
        return [Condition(values[1], "the standard deviation is {:.6g}, and must be positive")]

    def divergence(self, true: Values, rival: Values) -> list[Term]:
        if self.censored:
            return super().divergence(true, rival)
        return Term.of_normals(true[0], true[1] ** 2, rival[0], rival[1] ** 2)

    def draw(self, rng: np.random.Generator, mu: Array) -> Array:
        y = rng.normal(mu[:, :1], mu[:, 1:2])
        return np.maximum(y, mu[:, 2:]) if self.censored else y

    def log_likelihood(self, y: Array, mu: Array) -> Array:
        mean, sd = mu[:, :2].T
        density = -np.log(sd) - ((y[:, 0] - mean) / sd) ** 2 / 2
        if not self.censored:
            return density
        return np.where(y[:, 0] <= mu[:, 2], log_ndtr((mu[:, 2] - mean) / sd), density)

    def crude(self, y: Array, count: int) -> Array:
        return y
