"""Counts: log-linear models in any number of factors."""

from typing import Any

from optdesign.symbolic.model import Model

from .registry import cube, entry
from .terms import factor_names, predictor, whole


def _values(model: Model) -> dict[str, float]:
    main_effects = model.parameters[1 : 1 + len(model.factors)]
    return dict.fromkeys(model.parameters, -0.5) | dict.fromkeys(main_effects, 2) | {"b0": 0.5}


def _log_linear(factors: int, interactions: bool, **family: Any) -> Model:
    count = whole(factors, "factors")
    log_mean = predictor(count, 2 if interactions else 1, powers=False)
    return Model(f"y ~ {log_mean}", factors=factor_names(count), link="log", **family)


@entry(theta=_values, region=cube)
def poisson(factors: int = 1, interactions: bool = False) -> Model:
    """Poisson regression.

    ``log(mean) = b0 + b1 * x1 + b2 * x2 + ... + b12 * x1 * x2 + ...``, where the coefficients are
    effects on the log of the mean count.

    Parameters
    ----------
    factors : int, default 1
        The number of factors: x alone, or x1, x2 and so on.
    interactions : bool, default False
        Whether every product of two factors is a term.

    Examples
    --------
    >>> from optdesign import models
    >>> models.poisson(factors=2).parameters
    ('b0', 'b1', 'b2')
    """
    return _log_linear(factors, interactions, family="poisson")


@entry(theta=_values, region=cube)
def negative_binomial(
    factors: int = 2, interactions: bool = True, dispersion: float = 0.2
) -> Model:
    """Negative binomial regression, for counts that vary more than Poisson counts.

    ``log(mean) = b0 + b1 * x1 + b2 * x2 + ... + b12 * x1 * x2 + ...``, where the coefficients are
    effects on the log of the mean count.

    Parameters
    ----------
    factors : int, default 2
        The number of factors: x alone, or x1, x2 and so on.
    interactions : bool, default True
        Whether every product of two factors is a term.
    dispersion : float, default 0.2
        Known. The variance is ``mean + dispersion * mean^2``.

    Examples
    --------
    >>> from optdesign import models
    >>> models.negative_binomial().parameters
    ('b0', 'b1', 'b2', 'b12')
    """
    return _log_linear(factors, interactions, family="negative_binomial", dispersion=dispersion)
