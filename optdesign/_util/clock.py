"""The clock of the call that is running in this thread.

At its `limit` a search stops at the next safe point, and keeps its best design. At its `cutoff` the
work is given up wherever it has got to. Both raise `OutOfTime`.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

# A bound is worth a little more time than the user gave: so many seconds, and this share of the
# limit. A call may overrun by a second and a fifth of its limit, and the rest goes to the result.
_LEAST_GRACE, _GRACE_SHARE = 0.6, 0.15
SHORT_GRACE = 0.4
"""Seconds, for a large exact design, whose bound would take far longer than its search."""


class OutOfTime(Exception):
    """The time limit or the cutoff has passed, or the user has interrupted the search."""


class Clock(NamedTuple):
    """Its moments are those of `now`."""

    began: float = 0.0
    seconds: float = math.inf
    grace: float = 0.0
    """How long after the limit a design may still be verified."""
    cutoff: float = math.inf

    @property
    def limit(self) -> float:
        """When the search stops."""
        return self.began + self.seconds


_CLOCK: ContextVar[Clock] = ContextVar("clock", default=Clock())  # noqa: B039 (it is immutable)
current = _CLOCK.get


def now() -> float:
    """The time of day in seconds, which worker processes share."""
    return time.time()


@contextmanager
def running(clock: Clock) -> Iterator[None]:
    """Work by this clock within a block."""
    token = _CLOCK.set(clock)
    try:
        yield
    finally:
        _CLOCK.reset(token)


def starting(seconds: float | None) -> Clock:
    """A clock that begins now. It has no cutoff until `allow_cutoff` is called."""
    seconds = math.inf if seconds is None else seconds
    return Clock(now(), seconds, _LEAST_GRACE + _GRACE_SHARE * seconds)


def adjust(**changes: float) -> None:
    """Change the clock for the rest of the block that is `running` it."""
    _CLOCK.set(current()._replace(**changes))


def allow_cutoff() -> None:
    """From now on, give up the work once the grace has passed, or at any earlier cutoff."""
    adjust(cutoff=end_of_grace())


def is_limited() -> bool:
    """Whether there is a time limit."""
    return current().seconds < math.inf


def is_past_limit() -> bool:
    """Whether the search should stop."""
    return now() > current().limit


def affords(seconds: float) -> bool:
    """Whether a step that cannot be interrupted would end in time."""
    return seconds < _LEAST_GRACE / 10 or now() + seconds < current().limit


def check() -> None:
    """Call wherever work can take long: raises `OutOfTime` once the cutoff has passed."""
    if now() > current().cutoff:
        raise OutOfTime


@contextmanager
def until(cutoff: float) -> Iterator[None]:
    """Give up a block at this moment, and go on after it."""
    with running(current()._replace(cutoff=cutoff)):
        try:
            yield
        except OutOfTime:
            if not now() > current().cutoff:  # a search has stopped at a safe point
                raise


def end_of_grace() -> float:
    """The cutoff for a step that the result can do without."""
    return min(current().limit + current().grace, current().cutoff)


def share_of_limit(share: float) -> float:
    """The cutoff for a step that must leave the rest of the time to others."""
    clock = current()
    return min(clock.began + max(share * clock.seconds, SHORT_GRACE), clock.cutoff)
