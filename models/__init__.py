"""The catalogue of models, one module a field. Each function returns a `Model`.

`catalogue` lists them, and `example` gives each as a problem with example values and a region.
`candidate` sets up a dose-response curve from placebo, its largest effect and its shape.

Examples
--------
>>> from optdesign import models
>>> print(models.emax())
response ~ e0 + emax * dose / (ed50 + dose)
with factor dose and parameters e0, emax, ed50
Family: gaussian
"""

from .binary import cloglog, logistic, power_logistic, probit, two_factor_logistic
from .candidates import candidate
from .chemistry import antoine, arrhenius, consecutive_reactions, langmuir_hinshelwood
from .counts import negative_binomial, poisson
from .dose_response import (
    beta,
    emax,
    exponential,
    five_parameter_logistic,
    four_parameter_logistic,
    linear,
    linear_interpolation,
    log_linear,
    quadratic,
    sigmoid_emax,
)
from .enzyme_kinetics import (
    bisubstrate,
    competitive_inhibition,
    hill,
    michaelis_menten,
    mixed_inhibition,
    noncompetitive_inhibition,
    substrate_inhibition,
    uncompetitive_inhibition,
)
from .growth import exponential_decay, gompertz, logistic_growth, richards, weibull
from .pharmacokinetics import (
    michaelis_menten_elimination,
    one_compartment_bolus,
    one_compartment_oral,
    two_compartment_bolus,
    two_compartment_oral,
)
from .polynomials import polynomial, response_surface, scheffe
from .registry import catalogue, example
from .survival import exponential_random_censoring, exponential_type1_censoring

__all__ = [
    "antoine",
    "arrhenius",
    "beta",
    "bisubstrate",
    "candidate",
    "catalogue",
    "cloglog",
    "competitive_inhibition",
    "consecutive_reactions",
    "emax",
    "example",
    "exponential",
    "exponential_decay",
    "exponential_random_censoring",
    "exponential_type1_censoring",
    "five_parameter_logistic",
    "four_parameter_logistic",
    "gompertz",
    "hill",
    "langmuir_hinshelwood",
    "linear",
    "linear_interpolation",
    "log_linear",
    "logistic",
    "logistic_growth",
    "michaelis_menten",
    "michaelis_menten_elimination",
    "mixed_inhibition",
    "negative_binomial",
    "noncompetitive_inhibition",
    "one_compartment_bolus",
    "one_compartment_oral",
    "poisson",
    "polynomial",
    "power_logistic",
    "probit",
    "quadratic",
    "response_surface",
    "richards",
    "scheffe",
    "sigmoid_emax",
    "substrate_inhibition",
    "two_compartment_bolus",
    "two_compartment_oral",
    "two_factor_logistic",
    "uncompetitive_inhibition",
    "weibull",
]
