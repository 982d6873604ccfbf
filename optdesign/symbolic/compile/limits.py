"""Values at removable singularities, as one-sided limits in 300-digit arithmetic."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from optdesign._util import clock
from optdesign.symbolic.compile.graph import Graph
from optdesign.symbolic.compile.primitives import MP

_STEPS = (MP.mpf("1e-40"), MP.mpf("1e-80"))
_SETTLED = 1e-10  # relative: values at the two steps that agree so well are the limit
_SHRINKING, _VANISHED = 1e-3, 1e-100  # the limit is 0 if the value falls by this, or below that


def _total(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make an mpmath function give NaN where it would raise or leave the real line."""

    def real(*args: Any) -> Any:
        try:
            value = function(*args)
        except (ArithmeticError, ValueError):
            return MP.nan
        return value if isinstance(value, MP.mpf) else MP.nan

    return real


def _power(base: Any, exponent: Any) -> Any:
    return base**exponent if abs(exponent) < 1e15 else MP.mpf(float(base) ** float(exponent))


class Limits:
    """Evaluates a `Graph` at one point, or as near to it as makes no difference."""

    def __init__(self, graph: Graph, movable: Sequence[bool]) -> None:
        functions = {"divide": operator.truediv, "power": _power, "sqrt": MP.sqrt}
        functions |= dict.fromkeys(("fade", "swamp"), operator.mul)
        functions |= {name: primitive.precise for name, primitive in graph.primitives.items()}
        arithmetic: dict[str, Any] = {name: _total(each) for name, each in functions.items()}
        for value, name in graph.constants.items():
            arithmetic[name] = MP.mpf(value.evalf(MP.dps)) if value.is_real else MP.nan
        evaluate, factors = graph.lambdify(arithmetic), len(graph.inputs[0])
        self._run = lambda at: evaluate(at[:factors], at[factors:])
        self._undefined = [math.nan] * len(graph.outputs)
        self._factors = factors
        #: Unequal steps, so that inputs that are equal (ka and ke, say) move apart.
        self.direction = np.sqrt(np.arange(2, len(movable) + 2)) * movable
        self.at = lru_cache(maxsize=100_000)(self._at)

    def _at(self, inputs: tuple[float, ...]) -> list[float]:
        clock.check()
        point = [MP.mpf(value) for value in inputs]
        values = self._run(point)
        if all(map(MP.isfinite, values)):
            return [float(value) for value in values]
        for direction in self._directions():
            heading = [(abs(at) or 1) * float(d) for at, d in zip(point, direction, strict=True)]
            path = []
            for step in _STEPS:
                values = self._run([at + step * d for at, d in zip(point, heading, strict=True)])
                if not all(map(MP.isfinite, values)):
                    break
                path.append(values)
            else:
                return [_limit(near, nearer) for near, nearer in zip(*path, strict=True)]
        return self._undefined

    def _directions(self) -> Iterator[Sequence[float]]:
        """Move the factors if that is enough, and otherwise the parameters too."""
        is_factor = np.arange(len(self.direction)) < self._factors
        for moving in (is_factor, ~is_factor, True):
            yield from (side * self.direction * moving for side in (1, -1))


def _limit(near: Any, nearer: Any) -> float:
    if abs(near - nearer) <= _SETTLED * abs(nearer):
        return float(nearer)
    return 0.0 if abs(nearer) < _SHRINKING * abs(near) or abs(nearer) < _VANISHED else math.nan
