"""Polynomials, response surfaces and mixtures. Their designs do not depend on the parameters."""

import itertools

from optdesign.errors import InputError
from optdesign.symbolic.model import Model

from .registry import cube, entry
from .terms import factor_names, predictor, products, subscript, summands, total, whole


@entry(region=cube)
def polynomial(degree: int = 2) -> Model:
    """A polynomial in one factor.

    ``y ~ b0 + b1 * x + b2 * x^2 + ...``, where each coefficient is numbered by its power.

    Parameters
    ----------
    degree : int, default 2
        The highest power.

    Examples
    --------
    >>> from optdesign import models
    >>> models.polynomial(3).parameters
    ('b0', 'b1', 'b2', 'b3')
    """
    return response_surface(1, degree)


@entry(region=cube)
def response_surface(factors: int = 2, degree: int = 2, powers: bool = True) -> Model:
    """A polynomial in several factors; by default the full quadratic model.

    ``y ~ b0 + b1 * x1 + b2 * x2 + b11 * x1^2 + b12 * x1 * x2 + ...``, where each coefficient is
    numbered by the factors that it multiplies (``b1_2`` among ten or more factors).

    Parameters
    ----------
    factors : int, default 2
        The number of factors.
    degree : int, default 2
        The highest degree of a term.
    powers : bool, default True
        If false, there are only main effects and interactions, as in a factorial experiment.

    Examples
    --------
    >>> from optdesign import models
    >>> models.response_surface().parameters
    ('b0', 'b1', 'b2', 'b11', 'b12', 'b22')
    """
    count = whole(factors, "factors")
    mean = predictor(count, whole(degree, "degree"), powers=powers)
    return Model(f"y ~ {mean}", factors=factor_names(count))


@entry(region=lambda model: dict.fromkeys(model.factors, (0, 1)), mixture=True)
def scheffe(components: int = 3, degree: int = 2, special: bool = False) -> Model:
    """Scheffé's polynomial for a mixture, whose proportions sum to 1.

    ``y ~ b1 * x1 + b2 * x2 + ... + b12 * x1 * x2 + ...``, where `b1` is the response to the pure
    first component and `b12` the synergy of the first two. The full cubic model adds terms such as
    ``b123 * x1 * x2 * x3`` and ``d12 * x1 * x2 * (x1 - x2)``.

    Parameters
    ----------
    components : int, default 3
        The number of components.
    degree : int, default 2
        1, 2 or 3 for the linear, the quadratic or the cubic model.
    special : bool, default False
        Whether to keep only products of different components, as the special cubic model does.
        Then any degree is allowed.

    Examples
    --------
    >>> from optdesign import models
    >>> models.scheffe().parameters
    ('b1', 'b2', 'b3', 'b12', 'b13', 'b23')
    """
    count, degree = whole(components, "components", least=2), whole(degree, "degree")
    if degree > 3 and not special:
        raise InputError(
            "The full Scheffé model goes up to degree 3. Beyond it, pass special=True."
        )
    blends = summands(products(count, degree, powers=False), count)
    pairs = itertools.combinations(range(1, count + 1), 2) if degree == 3 and not special else ()
    skews = (f"d{subscript((i, j), count)} * x{i} * x{j} * (x{i} - x{j})" for i, j in pairs)
    return Model(f"y ~ {total(itertools.chain(blends, skews))}", factors=factor_names(count))
