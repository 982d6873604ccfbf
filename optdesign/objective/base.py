"""What the searches and the certificate ask of the function that they minimise.

An objective is a convex function ℓ of a design's weights, the *log loss*, with
ℓ(cw) = ℓ(w) − log c. Its *sensitivity* at a point is minus its derivative in that point's weight,
and is a sum of squares of the point's information factors. By the equivalence theorem (Kiefer,
Annals of Statistics 2, 849-879, 1974), no design has a log loss below ℓ − log(the largest
sensitivity).

Information in hand keeps that scaling by growing with the sum of the weights. Under a budget the
number of runs is free, so it is `held` at one weight, and ℓ(cw) falls by less than log c.

Arrays lead with the axes (b, s): a batch of designs, and the scenarios of parameter values.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.criteria.form import Part
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitened_model import EPSILON
from optdesign.region.grid import Grid
from optdesign.region.surfaces import Surfaces

_NO_SMOOTHING = 1e-12  # a temperature that changes no digit that is reported
_NO_WEIGHT = 1e-40  # a scenario with less is left out of a minorant


@dataclass(frozen=True)
class Tangent:
    """An objective and its first derivatives at a batch of designs."""

    value: Array
    """(b,): the log loss, smoothed."""
    root: Array
    """(b, s, p, q): the sensitivity at a point is Σₛ |F root|² + constant."""
    constant: Array
    """(b,): the part of the sensitivity that is owed to the runs already made."""
    held: bool = field(default=False, kw_only=True)
    """Whether those have a weight of their own. Then `constant` counts once for the design, and
    is no part of the sensitivity at a point."""

    @property
    def floor(self) -> Array:
        """(b,): no design has a log loss below floor − log(the largest sensitivity)."""
        return self.value

    @property
    def measure(self) -> Array:
        """(b, s): how much each scenario counts."""
        return np.full(self.root.shape[:2], 1 / self.root.shape[1])

    @property
    def cost(self) -> Array:
        """(b,): by how much `floor` falls short of the mean of the scenarios' floors."""
        return np.zeros(len(self.value))

    @property
    def parts(self) -> tuple[Part, ...]:
        """The columns of `root` that belong to each criterion."""
        return (Part(self.root.shape[-1]),)

    def sensitivity(self, factors: Array) -> Array:
        """The sensitivity (b, n) at points with the factors (b, s, n, r, p)."""
        images = factors.reshape(*factors.shape[:2], -1, factors.shape[-1]) @ self.root
        images = images.reshape(*images.shape[:2], factors.shape[2], -1)
        squares = np.einsum("bsnq,bsnq->bn", images, images)
        return squares if self.held else squares + self.constant[:, None]


@dataclass(frozen=True)
class Minorant:
    """One design's tangent in the model's own parameters, which is what a dual is made of.

    No design has a log loss below floor − log maxₓ (Σₛ |F(x, θₛ) sideₛ|² + constant).
    """

    on_region: ModelOnRegion
    theta: Array
    sides: Array
    measure: Array
    """How much each scenario counts. The sides hold its root already."""
    constant: float
    floor: float
    noise: float
    """The relative error of the factors F."""
    cost: float
    parts: tuple[Part, ...]
    """`cost` and `parts` are those of the tangent, and serve only to prove `floor`."""
    members: tuple[tuple[float, Minorant], ...] = field(default=(), kw_only=True)
    """Where there are several models: the share of each, and its own minorant."""

    @staticmethod
    def mixed(
        on_region: ModelOnRegion,
        parts: Sequence[Minorant],
        shares: Array,
        floor: float,
        cost: float,
    ) -> Minorant:
        """That whose function is the mean of those of the `parts`, with these `shares`."""
        theta, doubles = np.vstack([p.theta for p in parts]), [p.in_doubles() for p in parts]
        counts = [len(part.theta) for part in parts]
        sides = np.zeros((*theta.shape, max(part.sides.shape[-1] for part in parts)))
        for rows, (own, _) in zip(np.split(sides, np.cumsum(counts)[:-1]), doubles, strict=True):
            rows[:, : own.shape[1], : own.shape[2]] = own
        sides *= np.sqrt(weights := np.repeat(shares, counts))[:, None, None]
        measure = weights * np.concatenate([part.measure for part in parts])
        constant = float(shares @ [part.constant for part in parts])
        noise = max(noise for _, noise in doubles)
        return Minorant(on_region, theta, sides, measure, constant, floor, noise, cost, ())

    def surfaces(self, grid: Grid | None = None) -> Surfaces | None:
        """Where the model has kinks or jumps, at the scenarios that count the most."""
        return self.on_region.surfaces(self.theta[np.argsort(-self.measure)], grid)

    def in_doubles(self) -> tuple[Array, float]:
        """The sides without any extended precision, and the noise that goes with them."""
        lost = EPSILON * self.on_region.condition * self.on_region.extended
        return np.asarray(self.sides, dtype=float), max(self.noise, lost)


class SimpleLoss(NamedTuple):
    """A log loss whose parts are constant − log det M / degree, or constant + log trace BM⁻¹.

    Under the `power` 0 it is their weighted sum, under 1 the log of that of their exponentials,
    and under ∞ their maximum.
    """

    scenarios: Index
    in_hand: Array
    """For each part: its scenario, and what (p, p) is added to the information of the new runs."""
    targets: Array
    """B for each part; there are none for determinants."""
    weights: Array
    constants: Array
    power: float
    degree: float


class Objective(ABC):
    """A subclass gives `tangent` and `hessian`; the other methods have defaults that follow.

    Parameters
    ----------
    theta
        The scenarios (1, s, p); by default the typical values of the problem.
    """

    singular = False
    """Whether the best design may leave some parameters inestimable, as under c."""
    nonsmooth = False
    """Whether it holds a maximum, which the temperature smooths."""
    nonsmooth_criterion = False
    """Whether a maximum lies within the criterion, as under E and G, which makes it slow."""
    linearised = False
    """Whether what it makes of factors holds only near the design that was last assessed."""

    def __init__(self, on_region: ModelOnRegion, theta: Array | None = None) -> None:
        self.on_region = on_region
        self.theta = on_region.anchors[None] if theta is None else theta
        self.size: int = self.theta.shape[-1]
        """The number of parameters."""
        self.noise = max(on_region.precision, on_region.jitter)
        """The relative error of the factors, for which the bound allows."""
        self.rounding = self.noise
        """The part of that error which varies from point to point, and spoils differences."""
        self.held = 1.0 if on_region.budgets and on_region.has_earlier_information else None
        """The weight of the information in hand; None if that is the sum of a design's weights."""

    def per(self, runs: float) -> Self:
        """The objective ℓ(runs × w) + log runs, in which a weight of 1 stands for so many runs."""
        if self.held is None:
            return self
        other = copy.copy(self)
        other.held = self.held / runs
        return other

    def weight_in_hand(self, w: Array) -> Array:
        """That (b,) of the information in hand, beside the weights (b, n)."""
        return w.sum(1) if self.held is None else np.full(len(w), self.held)

    @property
    def degenerate(self) -> bool:
        """Whether the optimum may be singular or lie on a kink, so that the temperature matters."""
        return self.singular or self.nonsmooth

    @abstractmethod
    def tangent(self, factors: Array, w: Array, temperature: float) -> Tangent:
        """Expand at the designs with the factors (b, s, n, r, p) and the weights (b, n)."""

    @abstractmethod
    def hessian(self, tangent: Tangent, a: Array, b: Array, share: Array) -> Array:
        """Second derivatives (b, m, m) along m changes aᵀb + bᵀa of the information.

        `a` and `b` are (b, s, m, r, p), and each change adds `share (b, m)` to the total weight.
        """

    def factors(self, x: Array) -> Array:
        """The information factors (b, s, n, r, p) of points (b, n, k), or of (n, k) for b = 1."""
        values = self.on_region.checked(x.reshape(-1, x.shape[-1]), self.theta[0]).astype(float)
        return values.reshape(len(values), -1, x.shape[-2], *values.shape[2:]).swapaxes(0, 1)

    def sides(self, tangent: Tangent) -> Array:
        """The first design's `root` (s, p, q), for the kernel's own factors in place of ours."""
        return tangent.root[0]

    def minorant(self, tangent: Tangent) -> Minorant:
        """That of the first design of a batch."""
        used = np.flatnonzero(tangent.measure[0] > _NO_WEIGHT)
        return Minorant(
            self.on_region,
            self.theta[0][used],
            self.sides(tangent)[used],
            tangent.measure[0][used],
            float(tangent.constant[0]),
            float(tangent.floor[0]),
            self.noise,
            float(tangent.cost[0]),
            tuple(part.at(used) for part in tangent.parts),
        )

    def log_losses(self, x: Array, w: Array) -> Array:
        """The exact log loss (b, ·) under each scenario that `aggregate` takes."""
        return self.log_loss(x, w)[:, None]

    def log_loss(self, x: Array, w: Array) -> Array:
        """The exact log loss (b,) of the designs `x (b, n, k)`, `w (b, n)`."""
        return self.quick_log_loss(self.factors(x), w)

    def quick_log_loss(self, factors: Array, w: Array) -> Array:
        """The same from factors, leaving out any search that the criterion makes."""
        return self.tangent(factors, w, _NO_SMOOTHING).value

    def assess(self, x: Array, w: Array) -> float:
        """The exact log loss of one design; later tangents know what its searches found."""
        return float(self.log_loss(x[None], w[None])[0])

    def rank(self, factors: Array, w: Array, ridge: float, search: bool = False) -> Array:
        """A log loss (b,) for sorting designs, which `ridge` keeps finite where one is singular."""
        return self.quick_log_loss(factors, w)

    @property
    def weights(self) -> Array:
        """The weights (s,) of the scenarios, where those do not depend on the design."""
        return np.full(self.theta.shape[1], 1 / self.theta.shape[1])

    def aggregate(self, log_losses: Array) -> Array:
        """Make one number of a log loss for each scenario."""
        return log_losses @ self.weights

    def fewest_points(self) -> int:
        """A number of points below which the loss is infinite."""
        return 1

    def hessian_root(self, tangent: Tangent, a: Array, b: Array, share: Array) -> Array | None:
        """A root (b, m, q) of `hessian`, if there is one with far fewer columns than rows."""
        return None

    def leverages(self, tangent: Tangent, factors: Array, w: Array) -> Array:
        """No point (b, n) carries more than this share of any needed direction of the information.

        They are 0 where the objective does not need every direction.
        """
        return np.zeros(w.shape)

    def exchanges(self, factors: Array, w: Array, old: Array, new: Array) -> tuple[Array, bool]:
        """Score designs (b, m, c) in which one of the rows `old` gives way to one of its `new`.

        Those are (b, s, m, r, p) and (b, s, m, c, r, p), and hold the roots of their weights. A
        list that all share has axes of length 1. Also tell whether the scores are log losses.
        """
        tangent = self.tangent(factors, w, _NO_SMOOTHING)
        gains = tangent.sensitivity(new.reshape(*new.shape[:2], -1, *new.shape[4:]))
        change = tangent.sensitivity(old)[..., None] - gains.reshape(-1, *new.shape[2:4])
        return tangent.value[:, None, None] + change, False

    def simple_loss(self) -> SimpleLoss | None:
        """The objective, if it is made of determinants or of traces."""
        return None

    def plain_form(self) -> SimpleLoss | None:
        """The same, if it is one determinant or trace of a regular matrix, with a row a run."""
        several = max(self.theta.shape[1], self.on_region.rows) > 1
        return None if self.degenerate or several else self.simple_loss()
