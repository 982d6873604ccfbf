"""A design: where to observe, and how much."""

from __future__ import annotations

import copy
import html
from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optdesign._util.apportion import Quotas, Undecided, apportion, apportion_within
from optdesign._util.arrays import Array, Index, sums
from optdesign._util.columns import (
    Columns,
    as_columns,
    distinct_rows,
    holds_truths,
    is_number,
    respelt,
)
from optdesign._util.digits import HAIRS, counted, is_a_hair_off, written
from optdesign._util.frames import as_pandas
from optdesign._util.memory import require_sheet
from optdesign._util.schedules import (
    are_times,
    as_cells,
    as_typed,
    holds_schedules,
    in_brackets,
    legend,
    scheduled,
    shown,
)
from optdesign.errors import InputError, warn
from optdesign.symbolic.population.events import Subject, events, for_nonmem, unit_of
from optdesign.tables.labels import Labels
from optdesign.tables.long_form import LongForm, varying, widened
from optdesign.tables.options import TableOptions, is_file

_MOST_WRITTEN = 5000  # points whose settings are looked at one by one
MOST_RUNS = 10**9
_LONGEST_RUN_SHEET = 10**7
_ROUNDING = 1e-14  # in the sum of weights that have been scaled already


class Unroundable(InputError):
    """A design cannot be rounded to this number of runs, though perhaps to another."""


class Dialled(NamedTuple):
    """A design with rounded settings, and the share of its efficiency that they keep."""

    design: Design
    kept: float


class Design:
    """Points of a region, each with its share of the runs.

    Parameters
    ----------
    points : dict or DataFrame
        One column a factor. With `Samples`, a cell of time is a tuple of times, or a dict
        of such tuples by response. With `Sequences` or `ChoiceSets`, a factor that varies has a
        tuple of its values in order. Repeated rows are merged, and rows with no share are dropped.
    weights : array_like, optional
        The shares of an approximate design. They are scaled to sum to 1.
    counts : array_like of int, optional
        The runs at each point of an exact design. With neither `weights` nor `counts`,
        each row is one run.

    Examples
    --------
    >>> import optdesign as od
    >>> od.Design({"dose": [0, 25, 150]}, [0.45, 0.45, 0.1]).round(12).counts
    array([5, 5, 2])
    >>> od.Design({"dose": [0, 0, 150]}).to_frame()
        dose    weight  count
    0    0.0  0.666667      2
    1  150.0  0.333333      1
    """

    # A problem attaches the rest to the designs of its results.
    _ruled = False
    """Whether the problem has rules on the weights."""
    _quotas: Quotas | None = None
    """Those rules at these points; None if they are not linear."""
    _strata: tuple[str, ...] | None = ()
    """The columns of its blocks, the largest first; None if its runs must stay in their order."""
    _crossed = False
    """Whether those blocks are rows and columns, and do not lie within one another."""
    _unshuffled: tuple[str, ...] = ()
    """The columns of those blocks that a run sheet lists in order, as it does days."""
    _subject: Subject | None = None
    """The typical subject of a population model, whose doses belong on the run sheet."""
    _form: LongForm | None = None
    """The layout of the run sheet, if the tuples are sequences or choice sets, not schedules."""
    _dial: Callable[[Design], Dialled] | None = None
    """Rounds the settings of a design that a search has found."""
    _truths: frozenset[str] = frozenset()
    """The factors whose 0 and 1 stand for false and true."""
    _labels: Labels | None = None
    """The ids of the units or the candidates, for the run sheet."""
    _measured: tuple[str, ...] = ()
    """The columns that a written run sheet leaves empty for the results."""
    _remarks: tuple[str, ...] = ()
    """Lines that are printed below it, and that hold only for these counts."""

    def __init__(
        self,
        points: pd.DataFrame | Mapping[str, Any],
        weights: ArrayLike | None = None,
        *,
        counts: ArrayLike | None = None,
    ) -> None:
        if weights is not None and counts is not None:
            raise InputError(
                "Give weights (an approximate design) or counts (an exact one), not both."
            )
        columns = read_points(points := as_pandas(points))
        binary = (name for name, v in columns.items() if v.dtype != object and v[0] in (0, 1))
        self._truths = frozenset(name for name in binary if holds_truths(points[name]))
        if (own := varying(columns)) and (own[1:] or not are_times(columns[own[0]])):
            self._form = LongForm.of(columns)
        rows = len(next(iter(columns.values())))
        if weights is not None:
            shares = as_shares(weights, rows, "weights")
            shares = shares / shares.max()
        else:
            shares = np.ones(rows) if counts is None else as_shares(counts, rows, "counts")
            if (shares != np.round(shares)).any() or shares.sum() > MOST_RUNS:
                raise InputError(
                    f"counts must be whole numbers that sum to at most {MOST_RUNS:,}. "
                    "For shares of the runs use weights instead."
                )
        first, group = distinct_rows(columns)
        shares = sums(group, shares)
        used = shares > 0
        self._columns: Columns = {name: v[first[used]] for name, v in columns.items()}
        self._counts = None if weights is not None else shares[used].astype(np.int64)
        self._weights = shares[used] / shares.sum()
        if weights is not None and used.all() and len(first) == rows:
            given = np.array(weights, dtype=float)
            if abs(given.sum() - 1) < _ROUNDING:  # so that a saved design opens bit for bit
                self._weights = given

    @property
    def points(self) -> pd.DataFrame:
        """The support: one row a point, one column a factor."""
        return pd.DataFrame(self._columns, copy=True)

    @property
    def weights(self) -> Array:
        """Each point's share of the runs."""
        return self._weights.copy()

    @property
    def counts(self) -> Index | None:
        """The runs at each point, or None for an approximate design."""
        return None if self._counts is None else self._counts.copy()

    def round(self, n: int) -> Design:
        """Apportion `n` runs to the support by Pukelsheim and Rieder's efficient rounding.

        The design of a result is rounded within the allocation of its problem.

        Parameters
        ----------
        n : int
            The number of runs: at least one for each point.

        Returns
        -------
        Design
            An exact design on the same points.

        Examples
        --------
        >>> import optdesign as od
        >>> od.Design({"x": [-1, 0, 1]}, [0.25, 0.5, 0.25]).round(8).counts
        array([2, 4, 2])
        """
        size = len(self._weights)
        n = whole_runs(n, size)
        if n < size:
            raise Unroundable(
                f"Rounding gives each of the {size} points a run, so the smallest n that works "
                f"is {size}. For fewer runs, search with problem.solve(n={n})."
            )
        if self._ruled and self._quotas is None:
            raise InputError(
                f"Rounding cannot keep limits on efficiencies. Use problem.solve(n={n})."
            )
        counts: Any = apportion(self._weights, n)
        if self._quotas is not None and self._quotas.excess(1.0 * counts):
            mend = f"Choose another n, or search with problem.solve(n={n})."
            try:
                counts = apportion_within(n * self._weights, self._quotas, n, least=1)
            except Undecided:
                raise Unroundable(
                    f"No {n} runs on these points were found that keep the allocation, though some "
                    f"may exist. {mend}"
                ) from None
            if counts is None:
                raise Unroundable(f"No {n} runs on these points keep the allocation. {mend}")
        counts = np.asarray(counts, dtype=np.int64)
        return _copy(self, _counts=counts, _weights=counts / n, _remarks=(), _dial=self._dial)

    def to_frame(self) -> pd.DataFrame:
        """Return the points with a `weight` column and, for an exact design, a `count` column.

        Examples
        --------
        >>> import optdesign as od
        >>> od.Design({"x": [-1, 1]}, [1, 3]).to_frame()
             x  weight
        0 -1.0    0.25
        1  1.0    0.75
        """
        frame = self.points
        frame[self._heading("weight")] = self.weights
        if self._counts is not None:
            frame[self._heading("count")] = self.counts
        return frame

    def runs(self, seed: int | None = 0) -> pd.DataFrame:
        """Return a run sheet: one row a run, in random order.

        For a result with blocks, the blocks come in random order, and so do the runs within each.
        Blocks with a `name`, such as days, come in order, unless they are whole plots.
        Runs in time or on given units keep their order. A population design has a row for each dose
        and each sample of each subject, and a sequence or a choice set has one for each period or
        alternative. The ids and names of given units or candidates come first.

        The settings that `Problem.solve` has found are rounded to the digits that matter: the
        design keeps its rules, and at least 99.99% of its efficiency. `write` keeps every digit.

        Parameters
        ----------
        seed : int, optional
            Fixes the order.

        Examples
        --------
        >>> import optdesign as od
        >>> sheet = od.Design({"x": [-1, 1]}, counts=[2, 1]).runs(seed=1)
        >>> list(sheet.columns), sorted(sheet["x"].tolist())
        (['run', 'x'], [-1.0, -1.0, 1.0])
        """
        if self._counts is None:
            raise InputError(
                "An approximate design has shares, not runs. Use design.round(n).runs(), "
                "or problem.solve(n=...) for the best design of n runs."
            )
        if self._counts.sum() > _LONGEST_RUN_SHEET:
            raise InputError(
                f"A run sheet holds at most {_LONGEST_RUN_SHEET:,} runs. Use to_frame() for counts."
            )
        if (dialled := self._dialled().design) is not self:
            return dialled.runs(seed)
        require_sheet(self._counts.sum(), len(self._columns) + 1)
        rows = np.repeat(np.arange(len(self._counts)), self._counts)
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise InputError(f"seed must be a whole number from 0 up; got {seed!r:.60}.") from None
        if form := self._long_form():
            return form.sheet(self._typed(), rows, rng)
        order = rows if self._strata is None else rng.permutation(rows)
        if scheduled(self._columns):
            return events(self._typed(), order, self._subject)
        strata = self._strata or ()
        for depth, name in reversed(list(enumerate(strata))):  # from the smallest blocks outwards
            if name in self._unshuffled:
                column = self._columns[name]
                rank = pd.factorize(column, sort=column.dtype != object)[0]
            else:
                names = [name] if self._crossed else strata[: depth + 1]
                block = distinct_rows({each: self._columns[each] for each in names})[1]
                rank = rng.permutation(block.max() + 1)[block]
            order = order[np.argsort(rank[order], kind="stable")]
        numbering = {self._heading("run"): np.arange(1, len(order) + 1)}
        labels = {}
        if self._labels:
            found = self._labels.of({name: v[order] for name, v in self._columns.items()})
            taken = (*numbering, *self._columns)
            labels = {f"given_{name}" if name in taken else name: v for name, v in found.items()}
        return pd.DataFrame(labels | numbering | {n: v[order] for n, v in self._typed().items()})

    def write(self, path: str | PathLike[str]) -> None:
        """Write `to_frame()` to a CSV, TSV or xlsx file that `Design.read` reads back.

        A schedule has one row for each sample, and a `group` column. A sequence or a choice set
        has a column for each place, such as ``arm (2 of 3)``.

        Parameters
        ----------
        path : path-like
            Its extension chooses the format.

        Examples
        --------
        >>> import optdesign as od
        >>> od.Design({"x": [-1, 1]}, [1, 3]).write("design.csv")
        """
        from optdesign.tables.designs import numbers_runs
        from optdesign.tables.schedules import by_sample
        from optdesign.tables.writer import write_marked

        if self._long_form():
            table = widened(self._typed_frame(), varying(self._columns))
            return write_marked(table, path, list(table))
        if scheduled(self._columns):
            table = by_sample(self._typed(), self._weights, self._counts, unit_of(self._subject)[1])
        else:
            table = self._typed_frame()
            if any(map(numbers_runs, self._columns)):  # or that factor would pass for run numbers
                table.insert(0, self._heading("run"), np.arange(1, len(table) + 1))
        write_marked(table, path, self._columns)

    def write_runs(
        self, path: str | PathLike[str], seed: int | None = 0, *, layout: str = "plain"
    ) -> None:
        """Write the run sheet to a CSV, TSV or xlsx file, in which every level stays text.

        The design of a result gets an empty column for each response, for `Problem.fit` to read.

        Parameters
        ----------
        path : path-like
            Its extension chooses the format.
        seed : int, optional
            Fixes the order of the runs.
        layout : {"plain", "nonmem"}
            The second gives a population design the columns of a NONMEM data set.

        Examples
        --------
        >>> import optdesign as od
        >>> od.Design({"x": [-1, 1]}, counts=[2, 1]).write_runs("runs.xlsx")
        """
        from optdesign.tables.writer import write_marked

        if layout != "plain" and not (layout == "nonmem" and self._time):
            raise InputError(f"layout is 'plain' or, for a population, 'nonmem'; got {layout!r}.")
        if layout == "plain":
            return write_marked(self._to_fill_in(seed), path, self._columns)
        sheet = for_nonmem(self.runs(seed), self._subject)
        return write_marked(sheet, path, [name for name in sheet if name.endswith("_LEVEL")])

    @staticmethod
    def read(
        path: str | PathLike[str],
        *,
        factors: Sequence[str] | None = None,
        samples: str | None = None,
        **options: Unpack[TableOptions],
    ) -> Design:
        """Read a design or a run sheet from a CSV, TSV or xlsx file.

        Parameters
        ----------
        path : path-like
            A table with a column for each factor, and a `weight` or `count` column unless
            each row is one run.
        factors : sequence of str, optional
            The columns to take; others, such as a response or notes, are then ignored. By default
            all are factors, except the weights, the counts, and the numbers and labels of the runs.
        samples : str, optional
            For a population, the column of times, whose rows a column `subject` or `group` gathers
            into schedules. The files that a design writes need no such option.
        **options
            `text`, `encoding`, `decimal` and `sheet`, as `read_table` takes them.

        Examples
        --------
        >>> import optdesign as od
        >>> od.Design({"x": [-1, 1]}, counts=[2, 1]).write("design.csv")
        >>> od.Design.read("design.csv").counts
        array([2, 1])
        """
        is_file(path, options)
        return read_for_levels(path, factors, samples, options, {})

    @property
    def _time(self) -> str | None:
        """The column of its schedules, if it has any."""
        return None if self._form else scheduled(self._columns)

    def _long_form(self) -> LongForm | None:
        """`_form`, with a warning where tuples of numbers are about to lose their order."""
        if (time := self._time) is None or self._subject is not None:
            return self._form
        if with_times_in_order(self) is not self:
            warn(
                f"The tuples of {time!r} are taken for sampling times, and put in order. If they "
                "are sequences or choice sets, use problem.evaluate(design).design."
            )
        return None

    def _to_fill_in(self, seed: int | None = 0) -> pd.DataFrame:
        """The run sheet with its empty columns."""
        sheet = self.runs(seed)
        return sheet.assign(**{name: np.nan for name in self._measured if name not in sheet})

    def _typed(self) -> Columns:
        """The columns, with their truth values as such."""
        return {n: v.astype(bool) if n in self._truths else v for n, v in self._columns.items()}

    def _typed_frame(self) -> pd.DataFrame:
        return self.to_frame().astype(dict.fromkeys(self._truths, bool))

    def _dialled(self) -> Dialled:
        """The design with rounded settings, or itself if they cannot be rounded."""
        found = None if self._dial is None else self._dial(self)
        return found if found and found.design._dial is None else Dialled(self, 1.0)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out `_dial`, which holds a whole problem and may not pickle. Copies lose it too."""
        return {name: value for name, value in vars(self).items() if name != "_dial"}

    def _heading(self, name: str) -> str:
        """Name an added column so that it never overwrites a factor."""
        return self._heading(f"design_{name}") if name in self._columns else name

    def _shown(self, digits: int = 6) -> pd.DataFrame:
        """The table to print. Tuples become text, as do settings that need over six digits."""
        frame = self._typed_frame()
        for name in varying(self._columns):
            frame[name] = list(map(shown if self._time else in_brackets, self._columns[name]))
        for name, column in self._numbers().items():
            if (texts := written(column, digits)) != [f"{value:.6g}" for value in column]:
                frame[name] = texts
        return frame if self._counts is None else frame.drop(columns=self._heading("weight"))

    def _legend(self) -> list[str]:
        time = self._time
        hairs = any(is_a_hair_off(column).any() for column in self._numbers().values())
        return [*legend(self._columns[time] if time else ()), *[HAIRS] * hairs, *self._remarks]

    def _numbers(self) -> Columns:
        few = len(self._weights) <= _MOST_WRITTEN
        return {name: v for name, v in self._typed().items() if few and v.dtype.kind == "f"}

    def _title(self) -> str:
        size, form = len(self._weights), self._form
        if form is not None and form.is_choice:
            support = counted(size, form.noun)
        elif form is not None and varying(self._columns):
            support = counted(size, "sequence")
        else:
            support = counted(size, "group" if form or self._time else "point")
        if self._counts is None:
            return f"Approximate design {'of' if form or self._time else 'on'} {support}"
        runs = int(self._counts.sum())
        if form is not None:
            rest = f" ({size} distinct)" * (runs > size) if form.is_choice else f" in {support}"
            return f"Exact design of {counted(runs, form.noun)}{rest}"
        if self._time:
            return f"Exact design of {runs} {unit_of(self._subject)[runs > 1]} in {support}"
        return f"Exact design of {counted(runs, 'run')} on {support}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self.to_frame().equals(other.to_frame())

    def __hash__(self) -> int:
        return hash((tuple(self._columns), self._weights.tobytes()))

    def __repr__(self) -> str:
        table = self._shown().to_string(index=False, float_format="{:.6g}".format, max_rows=200)
        return "\n".join([self._title(), table, *self._legend()])

    def _repr_html_(self) -> str:
        table = self._shown().to_html(index=False, float_format="{:.6g}".format, max_rows=200)
        notes = (f"<p>{html.escape(line)}</p>" for line in self._legend())
        return "\n".join([f"<p>{self._title()}</p>", table, *notes])


def read_for_levels(
    path: str | PathLike[str],
    factors: Sequence[str] | None,
    samples: str | None,
    options: TableOptions,
    levels: Mapping[str, Sequence[str]],
    blocks: Sequence[str] = (),
    form: LongForm | None = None,
) -> Design:
    """As `Design.read`, for a problem that knows the `levels` of its named factors."""
    from optdesign.tables.designs import read_design

    points, weights, counts, form = read_design(
        path, factors, samples, options, levels, blocks, form
    )
    design = Design(points, weights, counts=counts)
    return design if form is None else in_long_form(design, form)


def read_points(points: Any) -> Columns:
    """A user's points as columns, some of which may hold tuples."""
    table = as_pandas(points)
    names = list(table) if isinstance(table, pd.DataFrame | Mapping) else []
    if isinstance(table, pd.DataFrame) and 0 < (empty := table.isna().all()).sum() < len(names):
        names = list(table := table.loc[:, ~empty])  # a run sheet has those for its results
    cells = {name: as_typed(table[name], name) for name in names if holds_schedules(table[name])}
    if len(cells) > 1 and any(isinstance(cell, Mapping) for v in cells.values() for cell in v):
        raise InputError(f"Only time has schedules, but the design has them in {', '.join(cells)}.")
    if cells:
        table = {n: np.zeros(len(cells[n])) if n in cells else table[n] for n in names}
    return as_columns(table, "the design") | cells


def _copy(design: Design, **attributes: Any) -> Design:
    """Return a copy with other values of some attributes. It has no `_dial` unless one is given."""
    other = copy.copy(design)
    vars(other).update(attributes)
    return other


def of_subjects(design: Design, subject: Subject | None) -> Design:
    """Return a design whose run sheet has the doses of a population model."""
    return _copy(design, _subject=subject)


def in_long_form(design: Design, form: LongForm) -> Design:
    """Return a design whose tuples are sequences or choice sets."""
    return _copy(design, _form=form)


def for_the_sheet(
    design: Design, logical: Iterable[str], labels: Labels | None, measured: Sequence[str]
) -> Design:
    """Return a design whose sheet has truth values, labels and columns for what is `measured`."""
    columns = design._columns
    numeric = (name for name in logical if name in columns and columns[name].dtype != object)
    truths = design._truths | {n for n in numeric if np.isin(columns[n], (0, 1)).all()}
    return _copy(design, _truths=truths, _labels=labels, _measured=tuple(measured))


def with_remarks(design: Design, remarks: Sequence[str]) -> Design:
    """Return a design that prints these lines below its table."""
    return _copy(design, _remarks=tuple(remarks))


def with_dial(design: Design, dial: Callable[[Design], Dialled] | None) -> Design:
    """Return a design whose run sheet has its settings rounded."""
    return _copy(design, _dial=dial)


def with_settings(design: Design, columns: Columns) -> Design:
    """Return a design with other values in some columns, and the same kind of run sheet."""
    points = {name: columns.get(name, column) for name, column in design._columns.items()}
    weights = design._weights if design._counts is None else None
    other = Design(points, weights, counts=design._counts)
    other._subject, other._form = design._subject, design._form
    other = for_the_sheet(other, design._truths, design._labels, design._measured)
    return in_strata(other, design._strata, design._crossed, design._unshuffled)


def columns_of(design: Design) -> Columns:
    """Return a design's points as arrays, without the cost of a data frame."""
    return design._columns


def spelt_as(design: Design, factors: Sequence[str]) -> Design:
    """Return a design whose columns have the letter case and the spaces of the `factors`."""
    return _renamed(design, respelt(design._columns, factors))


def with_time(design: Design, time: str | None) -> Design:
    """Return a design whose schedules, if it has any, stand under this name."""
    if not time or not (own := varying(design._columns)):
        return design
    if own[1:]:
        raise InputError(f"Only time has schedules, but the design has them in {', '.join(own)}.")
    return design if time in design._columns else _renamed(design, {own[0]: time})


def with_times_in_order(design: Design) -> Design:
    """Return a design whose tuples are schedules, which rise. Those that then agree are merged."""
    if (time := scheduled(design._columns)) is None:
        return design
    cells = as_cells(design._columns[time])
    if design._form is None and cells.tolist() == design._columns[time].tolist():
        return design
    return _copy(with_settings(design, {time: cells}), _form=None)


def _renamed(design: Design, names: Mapping[str, str]) -> Design:
    """Return a design with other `names` for some of its columns."""
    if not names:
        return design
    truths = frozenset(names.get(name, name) for name in design._truths)
    columns = {names.get(name, name): column for name, column in design._columns.items()}
    return _copy(design, _truths=truths, _columns=columns)


def with_rules(design: Design, quotas: Quotas | None) -> Design:
    """Return a design whose rounding keeps the `quotas`; without any, it cannot be rounded."""
    return _copy(design, _ruled=True, _quotas=quotas)


def in_strata(
    design: Design, headings: Sequence[str] | None, crossed: bool, unshuffled: Sequence[str]
) -> Design:
    """Return a design whose run sheet keeps its blocks together; with None, it keeps its order."""
    other = _copy(spelt_as(design, headings or ()), _crossed=crossed, _unshuffled=tuple(unshuffled))
    other._strata = None if headings is None else tuple(headings)
    other._columns = dict(other._columns)
    for name, column in other._columns.items():
        if name in (headings or ()) and column.dtype != object and not (column % 1).any():
            other._columns[name] = column.astype(np.int64)
    return other


def as_size(n: Any) -> float:
    """Check that `n` is a number within the limit on runs."""
    if isinstance(n, bool) or not is_number(n) or not abs(n) <= MOST_RUNS:
        raise InputError(f"n must be a whole number of runs, at most {MOST_RUNS:,}; got {n!r}.")
    return float(n)


def whole_runs(n: object, smallest: int) -> int:
    """Check that `n` is a whole number, and name `smallest` and the next one up if it is not."""
    size = as_size(n)
    if not size.is_integer():
        raise InputError(
            f"n must be a whole number of runs, not {size:g}. The smallest that works is "
            f"{smallest}; try n={max(smallest, int(np.ceil(size)))}."
        )
    return int(size)


def as_shares(values: ArrayLike, rows: int, name: str) -> Array:
    """Check a user's weights or counts, of which there must be one for each of the `rows`."""
    try:
        shares = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be numbers, one for each point.") from None
    if shares.shape != (rows,):
        raise InputError(f"There are {rows} points but {shares.size} {name}. Give one for each.")
    if not np.isfinite(shares).all() or (shares < 0).any() or not shares.any():
        raise InputError(f"{name} must be finite, none negative, and not all zero.")
    return shares
