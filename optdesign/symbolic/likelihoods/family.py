"""A user's family and link: a likelihood, by its name or as an object, and the name of a link."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from optdesign.errors import InputError, nearest
from optdesign.symbolic.checks import finite_number
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.likelihoods.base import Likelihood
from optdesign.symbolic.likelihoods.categorical import Continuation, Cumulative, Multinomial
from optdesign.symbolic.likelihoods.choice import Choice
from optdesign.symbolic.likelihoods.exponential import (
    Binomial,
    ExponentialFamily,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    Poisson,
)
from optdesign.symbolic.likelihoods.normal import Normal
from optdesign.symbolic.likelihoods.survival import Exponential, Survival, Weibull

#: The mean as a function of the linear predictor.
LINKS: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    "identity": lambda eta: eta,
    "log": fn.Exp,
    "logit": fn.Plogis,
    "probit": fn.Pnorm,
    "cloglog": lambda eta: -fn.Expm1(-fn.Exp(eta)),
    "loglog": lambda eta: fn.Exp(-fn.Exp(-eta)),
    "cauchit": lambda eta: sp.S.Half + fn.Atan(eta) / sp.pi,
    "inverse": lambda eta: 1 / eta,
    "inverse_squared": lambda eta: 1 / sp.sqrt(eta),
    "sqrt": lambda eta: eta**2,
}

#: The likelihoods that have a name in `family=`, and so can be saved.
LIKELIHOODS: dict[str, Callable[..., Likelihood]] = {
    kind.name: kind
    for kind in (
        *(Gaussian, Binomial, Poisson, Gamma, InverseGaussian, NegativeBinomial),
        *(Multinomial, Cumulative, Continuation, Exponential, Weibull, Choice),
    )
}

#: The arguments of a model that give a `VectorLikelihood` its further values.
SETTINGS = ("sd", "censor", "quantification_limit")

_POWER_LINKS = {1: "identity", -1: "inverse", -2: "inverse_squared", 0.5: "sqrt"}
_SYNONYMS = {"normal": "gaussian", "cauchy": "cauchit", "1/mu^2": "inverse_squared"}


@dataclass(frozen=True, eq=False)
class Family:
    """A likelihood with its link."""

    likelihood: Likelihood
    link: str

    @classmethod
    def read(cls, family: Any, link: Any, dispersion: Any, *, usual_link: bool = False) -> Family:
        """Check the user's arguments; without a link, take the usual one or the identity."""
        if isinstance(family, type) and (
            _from_statsmodels(family) or issubclass(family, Likelihood)
        ):
            raise InputError(f"Call the family: {family.__name__}(), not {family.__name__}.")
        if _from_statsmodels(type(family)) and hasattr(family, "link"):
            link = family.link if link is None else link
            dispersion = getattr(family, "alpha", None) if dispersion is None else dispersion
            family = type(family).__name__
        if _from_statsmodels(type(link)):
            power = getattr(link, "power", None)
            link = _POWER_LINKS.get(power or 0, type(link).__name__)
        likelihood = _likelihood(family, dispersion)
        if own := likelihood.own_link:
            if link is not None and _known(link, LINKS, "link") not in (own, "identity"):
                raise InputError(
                    f"The {likelihood.name} family has the {own} link built in. Leave link= out."
                )
            link = "identity"
        if link is None:
            link = likelihood.usual_link if usual_link else "identity"
        return cls(likelihood, _known(link, LINKS, "link"))

    def with_settings(self, arguments: Mapping[str, Any]) -> Family:
        """The family that a model's `SETTINGS` make of this one."""
        likelihood, given = self.likelihood, [key for key in SETTINGS if key in arguments]
        if given and type(likelihood) is Gaussian:
            likelihood = Normal("quantification_limit" in arguments)
        elif isinstance(likelihood, Survival):
            likelihood = type(likelihood)(len(arguments.get("censor", ())))
        for key in given:
            if key not in getattr(likelihood, "settings", ()):
                fitting = "'exponential' or 'weibull'" if key == "censor" else "'gaussian'"
                raise InputError(
                    f"{key}= cannot be used with the {self.name} family. Leave it out, or use "
                    f"family={fitting}."
                )
        return Family(likelihood, self.link)

    @property
    def name(self) -> str:
        """The name of the likelihood."""
        return self.likelihood.name

    @property
    def dispersion(self) -> float | None:
        """That of the negative binomial family."""
        return self.likelihood.dispersion

    @property
    def is_plain(self) -> bool:
        """Whether the response is normal, with a variance that does not depend on its mean."""
        return isinstance(self.likelihood, ExponentialFamily) and self.likelihood.constant_variance

    def arguments(self) -> dict[str, Any]:
        """The arguments that `read` takes; plain data, unless the likelihood is a user's own."""
        if type(self.likelihood) not in LIKELIHOODS.values():
            return {"family": self.likelihood, "link": self.link}
        dispersion = {} if self.dispersion is None else {"dispersion": self.dispersion}
        return {"family": self.name, "link": self.link, **dispersion}


def find_link(mean: sp.Expr) -> tuple[str, sp.Expr]:
    """Recognise a link in a mean that was written out, and return it with its predictor."""
    if isinstance(-mean, fn.Expm1) and isinstance(rate := -(-mean).args[0], fn.Exp):
        return "cloglog", rate.args[0]
    if isinstance(2 * mean, fn.Erfc):
        return "probit", -sp.sqrt(2) * (2 * mean).args[0]
    for link in ("log", "logit", "probit"):
        if mean.func is LINKS[link]:
            return link, mean.args[0]
    return "identity", mean


def _from_statsmodels(kind: type) -> bool:
    return kind.__module__.startswith("statsmodels.")


def _known(name: Any, options: dict[str, Any], what: str) -> str:
    if isinstance(name, str):
        spelling = {option.replace("_", ""): option for option in options} | _SYNONYMS
        found = spelling.get("".join(c for c in name.lower() if c not in "_.- "))
        if found in options:
            return found
    raise InputError(
        f"Unknown {what} {name!r}.{nearest(name, options)} Choose from {', '.join(options)}."
    )


def _likelihood(family: Any, dispersion: Any) -> Likelihood:
    if not isinstance(family, Likelihood):
        kind = LIKELIHOODS[_known(family, LIKELIHOODS, "family")]
        family = kind(_dispersion(dispersion)) if kind is NegativeBinomial else kind()
    if dispersion is not None and family.dispersion is None:
        raise InputError(
            f"The {family.name} family takes no dispersion: a constant scale does not change the "
            "design. Leave it out, or use family='negative_binomial'."
        )
    return family


def _dispersion(dispersion: Any) -> float:
    if dispersion is None or finite_number(dispersion, "dispersion") <= 0:
        raise InputError(
            "The negative binomial family needs a positive dispersion, as in dispersion=0.5, "
            "for its variance mu + dispersion * mu^2."
        )
    return float(dispersion)
