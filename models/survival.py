"""Survival: exponential times with proportional hazards, some of them censored.

With a log hazard f(x)ᵀb, a subject at x has the information q f(x) f(x)ᵀ, where q is the chance
that the event is seen (Schmidt and Schwabe, Metrika 78, 2015).
"""

from optdesign.symbolic.model import Model

from .registry import entry
from .terms import positive, predictor, whole


def _values(model: Model) -> dict[str, float]:
    return dict.fromkeys(model.parameters, 0.5) | {"b0": -2.2, "b1": -2.6}


def _censored(censor: str | tuple[float, str], follow_up: float, degree: int) -> Model:
    log_hazard = predictor(1, whole(degree, "degree"), powers=True)
    return Model(
        f"log_hazard ~ {log_hazard}",
        factors=["x"],
        family="exponential",
        censor=censor,
        constants={"follow_up": positive(follow_up, "follow_up")},
    )


@entry(theta=_values, region={"x": (0, 1)})
def exponential_type1_censoring(follow_up: float = 30, degree: int = 1) -> Model:
    """Exponential survival, with every subject followed for the same time.

    ``log(hazard) = b0 + b1 * x + ...``, where `b0` is the log of the baseline hazard and `b1` the
    log hazard ratio for one unit of x.

    Parameters
    ----------
    follow_up : float, default 30
        The time at which a subject is censored.
    degree : int, default 1
        The degree of the log hazard as a polynomial in x.

    Examples
    --------
    >>> from optdesign import models
    >>> models.exponential_type1_censoring().parameters
    ('b0', 'b1')
    """
    return _censored("follow_up", follow_up, degree)


@entry(theta=_values, region={"x": (0, 1)})
def exponential_random_censoring(follow_up: float = 30, degree: int = 1) -> Model:
    """Exponential survival, with subjects who enter evenly until the study ends.

    ``log(hazard) = b0 + b1 * x + ...``, where `b0` is the log of the baseline hazard and `b1` the
    log hazard ratio for one unit of x.

    Parameters
    ----------
    follow_up : float, default 30
        The length of the study. Censoring times are uniform between 0 and this.
    degree : int, default 1
        The degree of the log hazard as a polynomial in x.

    Examples
    --------
    >>> from optdesign import models
    >>> models.exponential_random_censoring().parameters
    ('b0', 'b1')
    """
    return _censored((0, "follow_up"), follow_up, degree)
