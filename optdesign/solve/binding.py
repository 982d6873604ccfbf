"""A user's structure, joined with the model and the region of its problem."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign._util.columns import respelt
from optdesign.combinations import Feature, present
from optdesign.design import Design, columns_of
from optdesign.errors import InputError
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.region import Region
from optdesign.structure.base import Structure
from optdesign.structure.groups import ChoiceSets, Sequences
from optdesign.structure.kinds import Correlated, Kind, Units, blocks_of, headings_of, require_size
from optdesign.structure.series import Series
from optdesign.structure.strata import Strata
from optdesign.structure.units import GivenUnits, covariates_of, with_covariates
from optdesign.symbolic import Model
from optdesign.symbolic.lags import lags_among
from optdesign.symbolic.model import is_linear_formula, with_factor, with_start
from optdesign.tables.long_form import OBSERVED

_ABSORBED = 1e-8  # the relative residual of the loadings, within which the model spans them


def with_its_factor(model: Model, kind: Kind | None) -> Model:
    """The model with the time of a series or of sequences among its factors."""
    if isinstance(kind, Sequences):
        model = with_start(with_factor(model, kind.time), kind.time, kind.periods[0])
    elif isinstance(kind, Correlated) and is_linear_formula(model):
        model = with_factor(model, kind.factor)
    if not model.factors:
        raise InputError(
            "The formula has no factors. Write one such as 'x1 + x2', or give a structure that "
            "names one, as od.Correlated('t', rate=1) does."
        )
    return model


def require_its_structure(model: Model, kind: Kind | None) -> None:
    """Refuse a model that looks back, or compares alternatives, without the structure for that."""
    if (lags := lags_among(model.factors)) and not isinstance(kind, Sequences):
        raise InputError(
            f"{next(iter(lags))} needs periods. Give a structure, as in od.Sequences('period', "
            f"[1, 2, 3], varying={[*lags.values()]})."
        )
    if isinstance(kind, Sequences) and kind.time not in model.factors:
        raise InputError(
            f"{kind.time!r} in Sequences is not a factor of the model. Name its time, which is "
            f"one of {', '.join(model.factors)}."
        )
    if (model.family == "choice") != isinstance(kind, ChoiceSets):
        raise InputError(
            "The family 'choice' and od.ChoiceSets go together. Give both, as in "
            "od.Model.glm(..., family='choice') and structure=od.ChoiceSets(2), or neither."
        )
    if model.family == "choice" and len(model.responses) > 1:
        raise InputError("The family 'choice' takes one formula: the utility of an alternative.")


def factors_to_set(model: Model, kind: Kind | None) -> list[str]:
    """Those that the region must give: all that no unit and no period brings."""
    columns = list(map(str, kind.table)) if isinstance(kind, Units) else []
    brought = {*columns, *respelt(columns, model.factors).values(), *lags_among(model.factors)}
    brought |= {kind.time} if isinstance(kind, Sequences) else set()
    return [name for name in model.factors if name not in brought]


def columns_beside_factors(kind: Kind | None) -> tuple[str, ...]:
    """Those that existing runs keep: their blocks, or the periods in which they were observed."""
    return (OBSERVED,) if isinstance(kind, Sequences) else headings_of(kind)


def whole_region(region: Region, model: Model, kind: Kind | None) -> Region:
    """The region of all the factors, those that units bring included."""
    if not isinstance(kind, Units):
        return region
    return with_covariates(region, covariates_of(kind, region, model.factors))


def features_of_structure(kind: Kind | None) -> frozenset[Feature]:
    """Those that the table of combinations knows."""
    if isinstance(kind, Sequences | ChoiceSets):
        return present(SEQUENCES=isinstance(kind, Sequences), CHOICES=isinstance(kind, ChoiceSets))
    return present(
        STRUCTURE=kind,
        SHARED_ERRORS=kind and not isinstance(kind, Units),
        CORRELATED=isinstance(kind, Correlated),
        RANDOM_BLOCKS=any(each.variance_ratio is not None for each in blocks_of(kind)),
        UNITS=isinstance(kind, Units),
    )


def without_blocks(existing: Design | None, kind: Kind | None) -> Design | None:
    """Runs already made, on the factors alone."""
    if existing is None or not set(headings := headings_of(kind)) & set(columns_of(existing)):
        return existing
    columns = {name: v for name, v in columns_of(existing).items() if name not in headings}
    return Design(columns, counts=existing.counts) if columns else existing


def bound_structure(
    kind: Kind, on_region: ModelOnRegion, region: Region, existing: Design | None
) -> Structure:
    """Check a structure, and tell the model of it. `existing` has any columns of its blocks."""
    space, model, earlier = on_region.space, on_region.model, None
    if isinstance(kind, Units):
        return GivenUnits(space, covariates_of(kind, region, model.factors))
    if existing is not None and existing.counts is not None:
        require_size(existing.counts.sum())
        columns = {name: v.repeat(existing.counts) for name, v in columns_of(existing).items()}
        points = {name: columns[name] for name in space.names}
        earlier = space.encode(points, "the existing runs"), columns
    if isinstance(kind, Correlated):
        layout: Structure = Series(space, kind, earlier and earlier[0])
    else:
        assert not isinstance(kind, Sequences | ChoiceSets)
        layout = Strata(space, kind, earlier)
        on_region.kernel.loadings(on_region.start, on_region.anchors[:1])  # a kernel may lack them
        if layout.effects.fixed:
            _absorb_the_constant(on_region)
    on_region.earlier = earlier and layout
    return layout


def _absorb_the_constant(on_region: ModelOnRegion) -> None:
    """A constant that fixed blocks absorb is no longer wanted of the design."""
    scenarios = on_region.anchors if any(on_region.kernel.needs) else on_region.anchors[:1]
    found = [_absorption(on_region, theta) for theta in scenarios]
    absorbed, used = np.all([each for each, _ in found], 0), np.any([each for _, each in found], 0)
    if absorbed.any() and not absorbed.all():
        raise InputError(
            "With fixed blocks, either every response must have a constant of its own or none. "
            "Give the blocks a variance_ratio."
        )
    on_region.centred, constants = bool(absorbed.all()), used[:, used.sum(0) == 1].any(1)
    if on_region.centred and not constants.all():
        on_region.wanted = tuple(np.array(on_region.model.parameters)[~constants].tolist())


def _absorption(on_region: ModelOnRegion, theta: Array) -> tuple[Mask, Mask]:
    """Whether the model can shift each response alike at every point, and by which parameters."""

    def rows_and_shifts(x: Array) -> tuple[Array, Array]:
        loadings = np.asarray(on_region.kernel.loadings(x, theta[None]), dtype=float)[0]
        rows = np.asarray(on_region.evaluate(x, theta[None]), dtype=float)
        return rows.reshape(-1, len(theta)), loadings.reshape(-1, loadings.shape[-1])

    rows, shifts = rows_and_shifts(on_region.reference)
    units, sizes = np.maximum(np.abs(rows).max(0), 1e-300), np.abs(shifts).max(0)
    parts = np.linalg.lstsq(rows / units, shifts, rcond=None)[0]
    absorbed, space = np.ones(len(sizes), dtype=bool), on_region.space
    listed = space.table is not None or on_region.grid.complete
    for x in space.blocks() if listed else [on_region.grid.points]:
        rows, shifts = rows_and_shifts(x)
        absorbed &= ~(np.abs(rows / units @ parts - shifts) >= _ABSORBED * sizes).any(0)
    return absorbed, np.abs(parts) > np.sqrt(_ABSORBED) * np.abs(parts).max(0)
