"""What users see of a verification."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.digits import rounded_down
from optdesign.allocation.compiled import Allocation
from optdesign.certificate.priced import Prices
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.quadratic import squared_images


@dataclass(frozen=True, eq=False)
class Certificate:
    """How good a design is, by the equivalence theorem.

    Attributes
    ----------
    efficiency_bound : float
        The design is at least this efficient, compared with the best design.
    max_sensitivity : float
        The highest value of the sensitivity function, on the scale of the loss. It is 0 for an
        optimal approximate design, and infinite where the target cannot be estimated.
    worst_cases : DataFrame
        Parameter values with a `weight` column: the least favourable measure over a box or a
        table, the nodes of the integral over a prior, or the one row of a local design.
    basis : str
        ``"enumeration"`` where every point of a finite region and of Θ was examined, else
        ``"search"``.
    worst_efficiency : float or None
        Under `Regret`, the lowest efficiency over Θ against the locally optimal designs.
    best_case : dict or None
        Under `Hurwicz`, the parameter values at which the loss is smallest.
    integration_error : float or None
        The estimated error of the loss, where it holds an integral. The bound allows for it.
    proved_bound : float
        The efficiency that is proved over the whole region, rounding included; 0 if nothing is.
    proved : bool
        Whether `efficiency_bound` is that figure. Otherwise it rests on a search or on an
        estimated error, and `summary()` says why.
    exact_bound : float or None
        An exact design is at least this efficient, compared with the best design of the same size
        under the same rules; 1 means that it is proved best. None for an approximate design.

    Examples
    --------
    >>> import optdesign as od
    >>> problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": [-1, 0, 1]})
    >>> certificate = problem.verify(od.Design({"x": [-1, 0, 1]}, [1, 1, 1])).certificate
    >>> round(certificate.efficiency_bound, 6), certificate.basis, certificate.proved
    (0.8, 'enumeration', True)
    """

    efficiency_bound: float
    max_sensitivity: float
    worst_cases: pd.DataFrame
    basis: str
    worst_efficiency: float | None = None
    best_case: dict[str, float] | None = None
    integration_error: float | None = None
    proved_bound: float = 0.0
    proved: bool = False
    exact_bound: float | None = None

    def __repr__(self) -> str:
        exact = (
            "" if self.exact_bound is None else f", exact_bound={rounded_down(self.exact_bound)}"
        )
        return (
            f"Certificate(efficiency_bound={rounded_down(self.efficiency_bound)}, "
            f"max_sensitivity={self.max_sensitivity:.3g}, basis={self.basis!r}, "
            f"proved={self.proved}{exact})"
        )


@dataclass(frozen=True, eq=False)
class Curve:
    """The sensitivity function scale × (Σₛ |F(x, θₛ) sideₛ|² + constant − 1), as plain data."""

    theta: Array
    sides: Array
    constant: float
    scale: float
    prices: Prices | None = None
    """The multipliers of an allocation, whose terms are taken off before the 1 is."""

    def at(self, on_region: ModelOnRegion, allocation: Allocation | None, x: Array) -> Array:
        """Evaluate at the points (n, k)."""
        values = squared_images(on_region, x, self.theta, self.sides, summed=True)
        if self.prices is None or allocation is None:
            return self.scale * (values + self.constant - 1)
        return self.scale * (self.prices.net(allocation, x, values + self.constant) - 1)


def stated(certificate: Certificate) -> str:
    """The bound, and in brackets how far it is proved."""
    bound, level = map(rounded_down, (certificate.efficiency_bound, certificate.proved_bound))
    if certificate.proved or not certificate.efficiency_bound:
        return f"{bound} (proved)" if certificate.efficiency_bound else bound
    certain = f"; at least {level} is certain" if float(level) else ""
    return f"{bound} (estimated{certain})"


def stated_exactly(certificate: Certificate) -> str | None:
    """The exact bound, where it says more than the efficiency bound."""
    bound = certificate.exact_bound
    if bound is None or not bound > certificate.efficiency_bound:
        return None
    return "1 (proved best)" if bound == 1 else f"at least {rounded_down(bound)}"
