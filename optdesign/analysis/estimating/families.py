"""A model's family, as fitting and statsmodels need it."""

from __future__ import annotations

from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign.errors import InputError
from optdesign.symbolic import Model, likelihood_of, to_spec
from optdesign.symbolic.likelihoods.exponential import ExponentialFamily, Gaussian
from optdesign.symbolic.likelihoods.family import Family
from optdesign.symbolic.likelihoods.vector import VectorLikelihood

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


def exponential_family(model: Model) -> ExponentialFamily | None:
    """The model's likelihood, if its runs can be drawn and fitted through their averages."""
    likelihood = likelihood_of(model)
    return likelihood if isinstance(likelihood, ExponentialFamily) else None


def is_normal(model: Model) -> bool:
    """Whether each response is its mean plus a normal error, whose σ is to be estimated."""
    return isinstance(likelihood_of(model), Gaussian) and model.link == "identity"


def vector_likelihood(model: Model) -> VectorLikelihood | None:
    """The model's likelihood, if that depends on more than a mean."""
    likelihood = likelihood_of(model)
    return likelihood if isinstance(likelihood, VectorLikelihood) else None


def statsmodels_family(family: Family) -> Any:
    """Return the same family and link as statsmodels has them, under the same class name."""
    from statsmodels.genmod import families

    options = {} if family.dispersion is None else {"alpha": family.dispersion}
    kind = getattr(families, type(family.likelihood).__name__)
    return kind(getattr(families.links, _LINKS[family.link])(), check_link=False, **options)


class _Identity:
    """The identity link. Ours saves the time that importing statsmodels takes."""

    def __call__(self, mean: Array) -> Array:
        return mean

    def inverse(self, predictor: Array) -> Array:
        return predictor

    def deriv(self, mean: Array) -> Array:
        return np.ones_like(mean)


def link_of(model: Model) -> Any:
    """The link as a function, with its `inverse` and its derivative `deriv`."""
    if model.link == "identity":
        return _Identity()
    from statsmodels.genmod.families import links

    return getattr(links, _LINKS[model.link])()


def require_likelihood(model: Model, done: str) -> None:
    """Refuse a model that states its information and not the distribution of its responses."""
    if to_spec(model)["kind"] == "several":
        raise InputError(f"Several models cannot be {done} at once. Choose one of them.")
    if to_spec(model)["kind"] == "kernel":
        raise InputError(
            f"A model made from a kernel cannot be {done}: it has no distribution for its "
            "responses. Use Model.function, with a family."
        )
