"""The rows of a simulated study of sequences or of choice sets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.columns import as_column
from optdesign.analysis.estimating.data import STAND_IN, Data, as_choices
from optdesign.analysis.estimating.families import exponential_family
from optdesign.analysis.estimating.runs import Runs
from optdesign.design import Design, columns_of
from optdesign.solve.groups import GroupSpace, observed_periods
from optdesign.structure.groups import ChoiceSets
from optdesign.symbolic import Model
from optdesign.symbolic.lags import lag_of


def rows_of_groups(
    units: GroupSpace,
    design: Design,
    model: Model,
    before: Sequence[Data],
    rng: np.random.Generator,
) -> Data:
    """Rows without results, each for a whole cluster in a period, or all the answers to a set.

    Subjects and clusters are numbered after those `before`, and some of them drop out.
    """
    kind, form, responses = units.kind, units.groups.form, model.responses
    columns = units.gathered(units.flattened(columns_of(design), inside=False))
    counts, places = np.asarray(design.counts), len(form.labels)
    groups = np.arange(len(counts)).repeat(1 if isinstance(kind, ChoiceSets) else counts)
    group, place = np.divmod(np.arange(len(groups) * places), places)
    points = {n: as_column(v, n) for n, v in form.rows(columns, groups).items()}
    observed = np.ones((len(group), len(responses)), dtype=bool)
    if isinstance(kind, ChoiceSets):
        data = Data(responses, points, STAND_IN * observed, 1.0 * counts[group], observed)
        return as_choices(data, group, form, 0.0 * counts)
    points[form.member] = as_column(form.labels, form.member)[place]
    points |= {lag_of(name): np.roll(column, 1) for name, column in points.items()}
    chances = observed_periods(design, kind)[groups[group], place]
    seen = np.flatnonzero(rng.random(len(groups))[group] < chances)
    size = kind.size if exponential_family(model) else 1  # categories and times cannot be averaged
    seen = seen.repeat(kind.size // size)
    first = 1 + max((each.blocks[form.unit].max() for each in before), default=0.0)
    return Data(
        responses,
        {name: column[seen] for name, column in points.items()},
        STAND_IN * observed[seen],
        np.full(len(seen), float(size)),
        observed[seen],
        {form.unit: first + group[seen]},
        form=form,
    )


def with_choices(data: Data, like: Runs, theta: Array, rng: np.random.Generator) -> Data:
    """Draw the share of each alternative. Rows of one alternative of one set get the same."""
    runs, responses = data.gathered(like.model, like)
    assert runs.sets is not None
    assert responses.single is not None
    order = np.argsort(runs.sets[0], kind="stable").reshape(runs.size[1], -1)
    shares, asked = np.empty(len(runs.x)), runs.counts[order[:, :1]]
    shares[order] = rng.multinomial(asked[:, 0].astype(int), runs.mean(theta)[order, 0]) / asked
    return replace(data, y=shares[responses.single[0], None])
