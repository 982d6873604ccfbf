"""What fitting and simulation need to know of each family, beyond its information."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import kl_div, rel_entr

from optdesign._util.arrays import Array, Mask
from optdesign.symbolic import Model


@dataclass(frozen=True)
class Family:
    """A family of responses. `k` is the dispersion of the negative binomial family."""

    statsmodels: str
    """The name of its class in statsmodels."""
    variance: Callable[[Array, Any], Array]
    """From the mean and k."""
    deviance: Callable[[Array, Array, Any], Array]
    """From a response, the mean and k."""
    average: Callable[[np.random.Generator, Array, Array, Any], Array]
    """Draws the average of n runs from the mean, n over the scale of the variance, and k."""
    admits: Callable[[Array], Mask]
    """Which values a response can take."""
    responses: str
    """The same in words."""
    edges: tuple[float, ...] = ()
    """The means at which a count is certain."""

    @property
    def scaled(self) -> bool:
        """Whether the variance has an unknown scale σ²."""
        return not self.edges


FAMILIES = {
    "gaussian": Family(
        "Gaussian",
        lambda mu, k: np.ones_like(mu),
        lambda y, mu, k: (y - mu) ** 2,
        lambda rng, mu, n, k: rng.normal(mu, n**-0.5),
        np.isfinite,
        "finite numbers",
    ),
    "binomial": Family(
        "Binomial",
        lambda mu, k: mu * (1 - mu),
        lambda y, mu, k: 2 * (kl_div(y, mu) + kl_div(1 - y, 1 - mu)),
        lambda rng, mu, n, k: rng.binomial(n.astype(np.int64), mu) / n,
        lambda y: (y == 0) | (y == 1),
        "0 or 1; for numbers of successes, name the column of trials with trials=",
        edges=(0, 1),
    ),
    "poisson": Family(
        "Poisson",
        lambda mu, k: mu,
        lambda y, mu, k: 2 * kl_div(y, mu),
        lambda rng, mu, n, k: _poisson(rng, n * mu) / n,
        lambda y: y >= 0,
        "at least 0",
        edges=(0,),
    ),
    "negative_binomial": Family(
        "NegativeBinomial",
        lambda mu, k: mu + k * mu**2,
        lambda y, mu, k: 2 * (rel_entr(y, mu) - (y + 1 / k) * np.log1p((y - mu) / (mu + 1 / k))),
        lambda rng, mu, n, k: _poisson(rng, rng.gamma(n / k, k * mu)) / n,
        lambda y: y >= 0,
        "at least 0",
        edges=(0,),
    ),
    "gamma": Family(
        "Gamma",
        lambda mu, k: mu**2,
        lambda y, mu, k: 2 * kl_div(1, y / mu),
        lambda rng, mu, n, k: rng.gamma(n, mu / n),
        lambda y: y > 0,
        "positive",
    ),
    "inverse_gaussian": Family(
        "InverseGaussian",
        lambda mu, k: mu**3,
        lambda y, mu, k: (y - mu) ** 2 / (y * mu**2),
        lambda rng, mu, n, k: rng.wald(mu, n),
        lambda y: y > 0,
        "positive",
    ),
}

_LINKS = {
    "identity": "Identity",
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "loglog": "LogLog",
    "cauchit": "Cauchy",
    "inverse": "InversePower",
    "inverse_squared": "InverseSquared",
    "sqrt": "Sqrt",
}
_MOST_EVENTS = 1e18  # NumPy counts in 64 bits


def statsmodels_family(name: str, link: str, dispersion: float | None) -> Any:
    """Return the same family and link as statsmodels has them."""
    from statsmodels.genmod import families

    options = {} if dispersion is None else {"alpha": dispersion}
    kind = getattr(families, FAMILIES[name].statsmodels)
    return kind(getattr(families.links, _LINKS[link])(), check_link=False, **options)


def family_of(model: Model) -> Family:
    """Return the family of a model."""
    return FAMILIES[model.family]


def _poisson(rng: np.random.Generator, mean: Array) -> Array:
    huge = mean > _MOST_EVENTS
    return np.where(huge, rng.normal(mean, np.sqrt(mean)), rng.poisson(np.where(huge, 0, mean)))
