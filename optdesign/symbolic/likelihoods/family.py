"""Response families and links."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import sympy as sp

from optdesign.errors import InputError, nearest
from optdesign.symbolic.checks import finite_number
from optdesign.symbolic.compile import primitives as fn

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

#: For each family, its usual link and the range of its mean.
FAMILIES = {
    "gaussian": ("identity", -math.inf, math.inf),
    "binomial": ("logit", 0.0, 1.0),
    "poisson": ("log", 0.0, math.inf),
    "gamma": ("inverse", 0.0, math.inf),
    "inverse_gaussian": ("inverse_squared", 0.0, math.inf),
    "negative_binomial": ("log", 0.0, math.inf),
}

_POWER_LINKS = {1: "identity", -1: "inverse", -2: "inverse_squared", 0.5: "sqrt"}
_SYNONYMS = {"normal": "gaussian", "cauchy": "cauchit", "1/mu^2": "inverse_squared"}

#: μ′/√V in closed form, where the quotient would overflow, underflow or be 0/0.
_WEIGHTS: dict[tuple[str, str], Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    ("binomial", "logit"): lambda eta, _: fn.LogitWeight(eta),
    ("binomial", "probit"): lambda eta, _: fn.ProbitWeight(eta),
    ("binomial", "cloglog"): lambda eta, _: fn.CloglogWeight(eta),
    ("binomial", "loglog"): lambda eta, _: fn.CloglogWeight(-eta),
    ("poisson", "log"): lambda eta, _: fn.Exp(eta / 2),
    ("poisson", "sqrt"): lambda eta, _: sp.Integer(2),
    ("gamma", "log"): lambda eta, _: sp.S.One,
    ("inverse_gaussian", "log"): lambda eta, _: fn.Exp(-eta / 2),
    ("negative_binomial", "log"): lambda eta, k: sp.sqrt(fn.Plogis(eta + fn.Log(k))) / sp.sqrt(k),
}


@dataclass(frozen=True)
class Family:
    """A family, with its link and, for the negative binomial, its dispersion."""

    name: str
    link: str
    dispersion: float | None

    @classmethod
    def read(cls, family: Any, link: Any, dispersion: Any, *, usual_link: bool = False) -> Family:
        """Check the user's arguments; without a link, take the usual one or the identity."""
        if isinstance(family, type) and _from_statsmodels(family):
            raise InputError(f"Call the family: {family.__name__}(), not {family.__name__}.")
        if _from_statsmodels(type(family)) and hasattr(family, "link"):
            link = family.link if link is None else link
            dispersion = getattr(family, "alpha", None) if dispersion is None else dispersion
            family = type(family).__name__
        if _from_statsmodels(type(link)):
            power = getattr(link, "power", None)
            link = _POWER_LINKS.get(power or 0, type(link).__name__)
        name = _known(family, FAMILIES, "family")
        if link is None:
            link = FAMILIES[name][0] if usual_link else "identity"
        return cls(name, _known(link, LINKS, "link"), _dispersion(name, dispersion))

    @property
    def counts(self) -> bool:
        """Whether the mean may reach the edge of its range, where the response is constant."""
        return self.name in ("binomial", "poisson", "negative_binomial")

    def variance_terms(self, mean: sp.Expr, complement: sp.Expr) -> list[sp.Expr]:
        """Terms whose product is the variance, all positive just when the mean is in range."""
        return {
            "gaussian": [],
            "binomial": [mean, complement],
            "poisson": [mean],
            "gamma": [mean] * 2,
            "inverse_gaussian": [mean] * 3,
            "negative_binomial": [mean, 1 + fn.number(self.dispersion or 0) * mean],
        }[self.name]

    def weight(self, link: str, predictor: sp.Expr) -> sp.Expr | None:
        """Return μ′/√V under `link`, if it has a closed form."""
        formula = _WEIGHTS.get((self.name, link))
        return formula and formula(predictor, fn.number(self.dispersion or 0))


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


def _dispersion(family: str, dispersion: Any) -> float | None:
    if family != "negative_binomial":
        if dispersion is not None:
            raise InputError(
                f"The {family} family takes no dispersion: a constant scale does not change the "
                "design. Leave it out, or use family='negative_binomial'."
            )
        return None
    if dispersion is None or finite_number(dispersion, "dispersion") <= 0:
        raise InputError(
            "The negative binomial family needs a positive dispersion, as in dispersion=0.5, "
            "for its variance mu + dispersion * mu^2."
        )
    return float(dispersion)
