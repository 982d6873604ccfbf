"""A time after which the work in this thread is given up, wherever it has got to."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The deadline has passed."""


def current() -> float:
    """The deadline in force, as `time.time` counts."""
    return _DEADLINE.get()


def move(deadline: float) -> None:
    """Change the deadline until the enclosing `until` ends."""
    _DEADLINE.set(deadline)


def check() -> None:
    """Call wherever work can take long: raises `OutOfTime` once the deadline has passed."""
    if time.time() > _DEADLINE.get():
        raise OutOfTime


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Set the deadline for a block."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)
