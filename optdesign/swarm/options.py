"""The base of the built-in optimizers, and the checks of their options."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from optdesign.errors import InputError, nearest
from optdesign.swarm.state import Start, Swarms


@dataclass(frozen=True)
class Kind:
    """The values that an option may take, as a test and in words."""

    accepts: Callable[[Any], bool]
    wanted: str

    def check(self, name: str, value: object) -> None:
        """Refuse a value of another kind."""
        if not self.accepts(value):
            raise InputError(f"{name} must be {self.wanted}; got {value!r}.")

    def or_none(self) -> Kind:
        """Allow None too."""
        return Kind(lambda value: value is None or self.accepts(value), f"{self.wanted}, or None")


def whole(least: int) -> Kind:
    """Integers from `least` up."""
    return Kind(
        lambda value: isinstance(value, Integral) and NUMBER.accepts(value) and int(value) >= least,
        f"an integer of at least {least}",
    )


def number(most: float = math.inf) -> Kind:
    """Finite numbers from 0 to `most`."""
    return Kind(
        lambda value: (
            isinstance(value, Real)
            and not isinstance(value, bool)
            and math.isfinite(value)
            and 0 <= float(value) <= most
        ),
        "a number of at least 0" if most == math.inf else f"a number from 0 to {most:g}",
    )


def pair(kind: Kind) -> Kind:
    """Two values of one kind."""
    return Kind(
        lambda value: (
            isinstance(value, tuple | list) and len(value) == 2 and all(map(kind.accepts, value))
        ),
        f"a pair, each {kind.wanted}",
    )


NUMBER = number()
FRACTION = number(1)
FLAG = Kind(lambda value: isinstance(value, bool | np.bool_), "True or False")


def option(default: Any, kind: Kind) -> Any:
    """Declare a field of a `Method`."""
    return field(default=default, metadata={"kind": kind})


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The options of a built-in optimizer. Its rules are in the `Swarms` that it starts."""

    size: int | None = option(None, whole(2).or_none())
    iterations: int | None = option(None, whole(1).or_none())

    def __new__(cls, *values: object, **options: object) -> Self:
        known = [entry.name for entry in fields(cls)]
        listing = f"Its options are {', '.join(known)}."
        if values:
            raise InputError(f"{cls.__name__} takes its options by name. {listing}")
        for name in options:
            if name not in known:
                hint = nearest(name, known)
                raise InputError(f"{cls.__name__} has no option {name!r}.{hint} {listing}")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = getattr(self, entry.name)
            entry.metadata["kind"].check(f"{type(self).__name__}'s {entry.name}", value)
            if isinstance(value, list):
                object.__setattr__(self, entry.name, tuple(value))

    def _default_size(self, dimension: int) -> int:
        """Return the number of particles where `size` is None."""
        return 10 * dimension

    def _default_budget(self, dimension: int) -> float:
        """Return the limit on evaluations where the caller sets none."""
        return math.inf if self.iterations else 5000 * dimension

    @abstractmethod
    def _launch(self, start: Start) -> Swarms:
        """Return swarms that follow this method's rules."""
