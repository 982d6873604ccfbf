"""The samples of a subject, as a user writes them down."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from optdesign._util.columns import as_column, is_finite_number
from optdesign.errors import InputError
from optdesign.region.extents import Extent, Levels, describe_extent, ends_of, read_extent

MOST_SAMPLES = 40


@dataclass(frozen=True, init=False, repr=False)
class Samples:
    """The times at which each subject of a population, or each batch, may be sampled.

    Parameters
    ----------
    n : int, range or (fewest, most)
        The samples of each subject, the `fixed` ones included. Where it is a range, a `Budget`
        prices the factor ``samples``.
    times : (low, high), or list of float
        An interval, or the times that can be chosen. Two samples at one time are replicates.
    windows : list of (low, high), optional
        In place of `n` and `times`: one sample in each.
    spacing : float, optional
        The least time between two samples of a subject.
    fixed : list of float, optional
        Times at which every subject is sampled.
    shared : bool
        Whether all the groups must have the same times.

    Examples
    --------
    >>> import optdesign as od
    >>> od.Samples(3, (0.5, 120), spacing=1)
    Samples(3, (0.5, 120.0), spacing=1.0)
    """

    counts: tuple[int, ...]
    times: Extent | None
    windows: tuple[Extent, ...]
    spacing: float | None
    fixed: tuple[float, ...]
    shared: bool

    def __init__(
        self,
        n: int | range | tuple[int, int] | None = None,
        times: Any = None,
        *,
        windows: Sequence[Any] | None = None,
        spacing: float | None = None,
        fixed: Iterable[float] | float = (),
        shared: bool = False,
    ) -> None:
        by_windows = isinstance(windows, list | tuple) and n is None and times is None
        if isinstance(windows, tuple) and len(windows) == 2 and all(map(is_finite_number, windows)):
            raise InputError(f"windows is a list of intervals. For one, write windows=[{windows}].")
        if not by_windows and (windows is not None or n is None or times is None):
            raise InputError(
                "Write od.Samples(3, (0.5, 120)) for three samples in an interval, or "
                "od.Samples(windows=[(0, 10), (240, 248)]) for one in each window."
            )
        if isinstance(times, list) and any(isinstance(each, tuple | list) for each in times):
            raise InputError(
                "The times are one interval, or a list of single times. For several stretches, "
                "give the interval that spans them and a constraint, as in "
                "od.Region({...}, ['t <= 8 or t >= 144'])."
            )
        if spacing is not None and not (is_finite_number(spacing) and spacing >= 0):
            raise InputError(f"The spacing of samples is a number from 0 up; got {spacing!r}.")
        given = [Levels([time]) for time in as_column(fixed, "The fixed times").tolist()]
        stretches = windows if by_windows else [times]
        spans = [read_extent("the times", each) for each in stretches or ()]
        for extent in (*given, *spans):
            if not all(is_finite_number(end) and end >= 0 for end in ends_of(extent)):
                raise InputError("The times of samples must be numbers from 0 up.")
        counts = (len(given) + len(spans),) if by_windows else _counts(n)
        if not max(1, len(given)) <= counts[0] <= counts[-1] <= MOST_SAMPLES:
            raise InputError(
                f"A subject has from 1 to {MOST_SAMPLES} samples, the fixed ones included."
            )
        if shared and len(counts) > 1:
            raise InputError("Shared times need one number of samples, and not a range.")
        vars(self).update(
            counts=counts,
            times=None if by_windows else spans[0],
            windows=tuple(spans) if by_windows else (),
            spacing=float(spacing) if spacing else None,
            fixed=tuple(sorted(each.values[0] for each in given)),
            shared=bool(shared),
        )

    def _slots(self) -> list[Extent]:
        """Where each sample may fall, the fixed ones first."""
        count = self.counts[-1] - len(self.fixed)
        free = self.windows if self.times is None else [self.times] * count
        return [*(Levels([time]) for time in self.fixed), *sorted(free, key=ends_of)]

    def _arguments(self) -> dict[str, Any]:
        n = self.counts[0] if len(self.counts) == 1 else (self.counts[0], self.counts[-1])
        where = {"n": n, "times": self.times} if self.times else {"windows": list(self.windows)}
        rest = {"spacing": self.spacing, "fixed": list(self.fixed), "shared": self.shared}
        return where | {key: value for key, value in rest.items() if value}

    def __repr__(self) -> str:
        arguments = self._arguments().items()
        shown = [repr(v) if key in ("n", "times") else f"{key}={v!r}" for key, v in arguments]
        return f"Samples({', '.join(shown)})"

    def __str__(self) -> str:
        first, last = self.counts[0], self.counts[-1]
        where = " and ".join(map(describe_extent, [self.times] if self.times else self.windows))
        count = f"{first} to {last}" if last > first else first
        parts = [f"{count} sample{'s' * (last > 1)} {where}".strip()]
        parts += [f"with {', '.join(f'{time:g}' for time in self.fixed)} fixed"] * bool(self.fixed)
        parts += [f"at least {self.spacing or 0:g} apart"] * bool(self.spacing)
        return ", ".join(parts + ["the same for all"] * self.shared)


def _counts(n: Any) -> tuple[int, ...]:
    ends: Any = (n, n) if isinstance(n, Integral) else n
    if isinstance(n, range) and len(n) and n.step == 1:
        ends = n[0], n[-1]
    is_pair = isinstance(ends, tuple | list) and len(ends) == 2
    is_whole = is_pair and all(isinstance(e, Integral) and not isinstance(e, bool) for e in ends)
    if not is_whole or ends[0] > ends[1]:
        raise InputError(f"The number of samples is whole, or a range such as (2, 5); got {n!r}.")
    first, last = (min(max(int(end), 0), MOST_SAMPLES + 1) for end in ends)
    return tuple(range(first, last + 1))
