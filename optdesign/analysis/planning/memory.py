"""The results from which a problem has learnt, and how further ones join them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

from optdesign._util.digits import counted
from optdesign._util.parallel import ignoring
from optdesign.analysis.estimating.data import Data
from optdesign.analysis.fitting import block_columns
from optdesign.analysis.planning.members import kind_of, members_of, runs_like
from optdesign.analysis.sheets.reading import as_one, read_sheets, sources_of
from optdesign.errors import InputError, warn
from optdesign.problem import Problem
from optdesign.structure.kinds import form_of
from optdesign.symbolic import likelihood_of
from optdesign.symbolic.lags import lags_among
from optdesign.tables.numbers import parse_any_number
from optdesign.tables.options import TableOptions

_SAY = "To say which, give new=True for new results alone, or new=False for all so far."


class Reading(NamedTuple):
    """The arguments with which sheets are read."""

    response: Any
    trials: Any
    options: TableOptions


class Sheet(NamedTuple):
    """One table or file, with its `data` for each model."""

    source: Any
    reading: Reading
    data: Mapping[str, Data]

    @property
    def first(self) -> Data:
        """The data of the first model, by which sheets are compared."""
        return next(iter(self.data.values()))


class Memory(NamedTuple):
    """The original problem, and the results and the bounds with which it was updated."""

    origin: Problem
    sheets: Sequence[Sheet]
    bounds: Any


def results_of(problem: Problem, data: Any, reading: Reading, new: Any) -> list[Sheet]:
    """The sheets of all the results so far: those that the problem remembers, and then these."""
    if not isinstance(new, bool | None):
        raise InputError(f"new is True, False or None; got {new!r:.60}.")
    given = _read(problem, sources_of(data), reading)
    if problem._memory is None or new is False:
        return given
    earlier = [_read_alike(problem, each, given[0]) for each in problem._memory.sheets]
    return (earlier if new else _not_among(problem, earlier, given)) + given


def by_model(sheets: Sequence[Sheet]) -> dict[str, Data]:
    """The rows of all the sheets, for each model."""
    return {name: as_one([each.data[name] for each in sheets]) for name in sheets[0].data}


def _read(problem: Problem, sources: Sequence[Any], reading: Reading) -> list[Sheet]:
    alike: dict[tuple[Any, ...], list[Data]] = {}
    found, headings = {}, block_columns(kind_of(problem))
    for name, member in members_of(problem).items():
        model = member.model
        key = model.responses, model.family, type(likelihood_of(model)), *lags_among(model.factors)
        if key not in alike:
            alike[key] = read_sheets(model, sources, headings, *reading, form_of(kind_of(problem)))
        found[name] = [part.of(model) for part in alike[key]]
        _require_numbers(member, found[name])
    return [
        Sheet(deepcopy(source), reading, {name: parts[place] for name, parts in found.items()})
        for place, source in enumerate(sources)
    ]


def _require_numbers(problem: Problem, parts: Sequence[Data]) -> None:
    """Refuse text such as $5 in a numeric factor, which an R formula would take for categories."""
    named = runs_like(problem).labels
    for name, column in (each for part in parts for each in part.points.items()):
        if column.dtype == object and name not in named:
            texts = [cell for cell in column if parse_any_number(str(cell)) is None]
            raise InputError(
                f"{name!r} is a number in the region, but the data have {[*texts, *column][0]!r}. "
                "Write the numbers alone."
            )


def _read_alike(problem: Problem, earlier: Sheet, like: Sheet) -> Sheet:
    """An earlier sheet for the response that is asked for now."""
    if earlier.first.names == like.first.names:
        return earlier
    try:
        with ignoring():  # of its lost runs the user has been told
            reading = like.reading._replace(options=earlier.reading.options)
            return _read(problem, [earlier.source], reading)[0]
    except InputError as error:
        raise InputError(
            f"This problem has learnt from results that cannot be read for "
            f"{', '.join(like.first.names)}. Give all the results so far, with new=False. {error}"
        ) from None


def _not_among(problem: Problem, earlier: list[Sheet], given: list[Sheet]) -> list[Sheet]:
    """The earlier sheets that the given ones do not hold again.

    Measurements hardly recur by chance, so a sheet is known by most of its rows, even if some
    were corrected. Counts do recur: the earlier ones must all come first, and more must follow.
    """
    ours = [row for sheet in given for row in sheet.first.rows]
    likelihood = likelihood_of(next(iter(members_of(problem).values())).model)
    first = given[0].first
    spare, others = Counter(ours), []
    for sheet in earlier:
        again = spare & Counter(theirs := sheet.first.rows)
        if 2 * again.total() > len(theirs):
            spare -= again
        else:
            others.append(sheet)
    if likelihood.scaled or (first.y % 1)[first.counts == 1].any() or len(others) == len(earlier):
        return others
    before = [row for sheet in earlier for row in sheet.first.rows]
    is_whole = len(ours) > len(before) and ours[: len(before)] == before
    taken = "all the results so far" if is_whole else f"new, beside the earlier {len(before):,}"
    warn(
        f"Earlier outcomes recur among these {counted(len(ours), 'row')}, taken as {taken}. {_SAY}"
    )
    return [] if is_whole else earlier
