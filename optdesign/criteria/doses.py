"""ED and TD: the variance of the estimate of a target dose."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.columns import as_columns, is_finite_number
from optdesign.criteria.base import Criterion, CriterionFunction, PreparedCriterion
from optdesign.criteria.linear import variance_function
from optdesign.criteria.target_dose import TargetDose
from optdesign.errors import InputError, UnknownName, nearest
from optdesign.information.groups import GroupsOnRegion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitened_model import WhitenedModel
from optdesign.region.peaks import PeakFinder
from optdesign.region.space import codes_of
from optdesign.symbolic import to_spec
from optdesign.symbolic.kernels.groups import GroupKernel
from optdesign.symbolic.lags import lags_among

_PROBES = 12  # settings of the other factors, at which the target must be the same
_SAME = 1e-6  # relative; the gradient of a target dose has about nine digits


def _extent(on_region: ModelOnRegion, axis: int) -> tuple[float, float]:
    """The lowest and the highest dose that any run may have; `axis` is that of single runs."""
    runs, grid, kernel = on_region.single_runs, on_region.grid, on_region.kernel
    low, high = runs.low[axis], runs.high[axis]
    if on_region.space.constraints is None and runs is on_region.space:
        return float(low), float(high)

    def reach(side: int, x: Array) -> Array:
        if not isinstance(kernel, GroupKernel):
            return side * x[..., axis]
        members, made = kernel.members(x)
        return np.where(made, side * members[..., axis], -np.inf).max(-1)

    def end(side: int) -> float:
        finder = PeakFinder(grid, np.random.default_rng(0), _PROBES)
        tops = finder.peaks(lambda x: reach(side, x) / (high - low), grid.points[:0], 0, True)
        return side * float(reach(side, tops[0][0]))

    return end(-1), end(1)


class _Dose(Criterion):
    factor: str | None
    at: dict[str, Any] | None

    @property
    @abstractmethod
    def _effect(self) -> tuple[float, bool]:
        """The wanted effect, and whether that is a share of the largest."""

    @property
    def label(self) -> str:
        """Such as "ED(0.9)"."""
        return f"{type(self).__name__}({self._effect[0]:g})"

    def _check_factors(self) -> None:
        if not isinstance(self.factor, str | None) or not isinstance(self.at, Mapping | None):
            raise InputError(
                "factor= is the name of the dose, and at= a dict of values of the other factors."
            )
        object.__setattr__(self, "at", None if self.at is None else dict(self.at))

    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        target = self._target(on_region)

        at_anchors = target(on_region.anchors)  # where the search and the proof both ask for it

        def gradients(theta: Array) -> Array:
            doses, slopes = (
                at_anchors if np.array_equal(theta, on_region.anchors) else target(theta)
            )
            for row in theta[np.isnan(doses[:, 0])][:1]:
                raise InputError(self._out_of_reach(target, row))
            return slopes

        def bind(whitened: WhitenedModel) -> CriterionFunction:
            return variance_function(whitened, gradients, [self.label])

        self._require_one_answer(target)
        return PreparedCriterion(bind, varies=True, costly=True, doses=((self.label, target),))

    def _target(self, units: ModelOnRegion) -> TargetDose:
        """Among subjects or batches, it is that on the typical curve of single runs."""
        on_region = units.at_single_runs() if isinstance(units, GroupsOnRegion) else units
        space, theta = on_region.space, on_region.anchors[:1]
        ranges = zip(space.names, np.ptp(on_region.grid.points, axis=0), strict=True)
        idle = {*space.labels, *lags_among(space.names), *to_spec(units.model).get("unused", ())}
        moving = [name for name, width in ranges if width and name not in idle]
        factor = self.factor or (moving[0] if len(moving) == 1 else None)
        if factor is None:
            raise InputError(
                f"Say which factor is the dose, as in od.criteria.{self.label[:-1]}, "
                f"factor={(moving or space.names)[0]!r})."
            )
        if factor not in moving:
            raise UnknownName(
                f"{factor!r} in {self.label} is not a numeric factor that varies."
                f"{nearest(factor, moving)} Those are {', '.join(moving) or 'none'}."
            )
        axis, point = space.names.index(factor), on_region.reference[0].copy()
        others = [name for name in space.names if name != factor]
        for name, value in (self.at or {}).items():
            if name not in others:
                raise UnknownName(
                    f"{name!r} in at= is not one of the other factors.{nearest(name, others)}"
                )
            column = as_columns({name: [value]}, "at=")[name]
            codes = codes_of(column, name, space.labels.get(name), "at=")
            point[space.names.index(name)] = codes[0]
        lowest, highest = _extent(units, axis)
        point[axis] = min(lowest, 0)
        if (means := on_region.kernel.mean(point[None], theta)).size > 1:
            raise InputError(
                f"{self.label} needs a model with one mean. Use od.criteria.C instead."
            )
        placebo = point[axis] if np.isfinite(means).all() else lowest
        kernel, at = on_region.kernel, (point[None], theta)
        sampled = isinstance(kernel, GroupKernel) and kernel.has_kinks(*at)
        kinked = sampled or kernel.switches(*at) is not None
        return TargetDose(on_region, axis, point, float(placebo), highest, *self._effect, kinked)

    def _require_one_answer(self, target: TargetDose) -> None:
        on_region = target.on_region
        names, theta = on_region.space.names, on_region.anchors[:2]
        free = [name not in (names[target.axis], *(self.at or ())) for name in names]
        if not any(free):
            return
        points = np.unique(np.where(free, on_region.reference, target.point), axis=0)
        ours = target(theta)[1]
        for point in points[:: 1 + len(points) // _PROBES]:
            theirs = replace(target, point=point)(theta)[1]
            if not np.allclose(ours, theirs, _SAME, 0, equal_nan=True):
                others = [names[axis] for axis in np.flatnonzero(point != target.point)]
                example = ", ".join(f"{name!r}: ..." for name in others)
                raise InputError(
                    f"{self.label} is not the same at all values of the other factors. Say which "
                    f"you mean, with at={{{example}}}."
                )

    def _out_of_reach(self, target: TargetDose, theta: Array) -> str:
        on_region, largest = target.on_region, target.reach(theta[None]).largest[0]
        name, last = on_region.space.names[target.axis], target.highest
        mend = "Ask for clearly less, or allow higher doses."
        if not largest:
            other = replace(target, effect=1.0, relative=True).reach(theta[None]).largest[0]
            mend = "Change the parameter values."
            if other:
                mend = (
                    f"The curve goes the other way, by {other:.6g}: change the sign of the effect."
                )
        return (
            f"The curve never reaches {self.label}{on_region.at(theta)}: its largest effect over "
            f"placebo, for {name} from {target.placebo:g} to {last:g}, is {largest + 0:.6g}. {mend}"
        )


@dataclass(frozen=True)
class ED(_Dose):
    """Minimise the variance of the least dose that gives a share of the largest effect.

    An effect is the change of the mean from placebo, in the direction of the largest change.
    Placebo is the dose 0; if the region reaches below 0 or the model is undefined there, it is the
    lowest dose of the region. In a population, the curve is that of the typical subject.

    Parameters
    ----------
    share : float
        Between 0 and 1. The largest effect is that up to the highest dose of the region.
    factor : str, optional
        The dose, where several factors vary.
    at : dict, optional
        The values of the other factors, if they change the target.

    Examples
    --------
    >>> import optdesign as od
    >>> theta, target = {"e0": 0, "emax": 1, "ed50": 25}, od.criteria.ED(0.9)
    >>> problem = od.Problem(od.models.emax(), {"dose": (0, 150)}, theta, criterion=target)
    >>> problem.solve().design.weights.round(3)
    array([0.25, 0.5 , 0.25])
    """

    share: float
    factor: str | None = None
    at: dict[str, Any] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        if not is_finite_number(self.share) or not 0 < self.share < 1:
            raise InputError(
                f"ED takes a share between 0 and 1, such as 0.9 for the ED90; got {self.share!r}."
            )
        object.__setattr__(self, "share", float(self.share))
        self._check_factors()

    @property
    def _effect(self) -> tuple[float, bool]:
        return self.share, True

    def describe(self) -> tuple[str, str, str]:
        dose = f"the least dose that gives {100 * self.share:g}% of the largest effect"
        return "ED", f"variance of {self.label}", f"estimate {dose} as precisely as possible"


@dataclass(frozen=True)
class TD(_Dose):
    """Minimise the variance of the least dose that gives so much more than placebo.

    Parameters
    ----------
    effect : float
        In the units of the mean; negative for a curve that falls.
    factor, at : optional
        As for `ED`, which also says what placebo is.

    Examples
    --------
    >>> import optdesign as od
    >>> theta, target = {"e0": 0, "emax": 1, "ed50": 25}, od.criteria.TD(0.5)
    >>> problem = od.Problem(od.models.emax(), {"dose": (0, 150)}, theta, criterion=target)
    >>> problem.solve().design.points["dose"].round(3).tolist()
    [0.0, 25.0]
    """

    effect: float
    factor: str | None = None
    at: dict[str, Any] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        if not is_finite_number(self.effect) or not self.effect:
            raise InputError(
                f"TD takes the effect over placebo, a number other than 0; got {self.effect!r}."
            )
        object.__setattr__(self, "effect", float(self.effect))
        self._check_factors()

    @property
    def _effect(self) -> tuple[float, bool]:
        return self.effect, False

    def describe(self) -> tuple[str, str, str]:
        dose = f"the least dose that changes the mean by {self.effect:g} from placebo"
        return "TD", f"variance of {self.label}", f"estimate {dose} as precisely as possible"
