"""The rates of a system as machine code, where Numba is installed (the extra `jit`)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign.symbolic.compile.program import Program

NativeRates = Callable[[Array, Array, float, Array], None]
"""Takes unknowns (s, u), settings (s, ·) with room for a time, the time, and rates to fill."""

# The steps that Numba does not know as NumPy takes them, for single numbers.
_SCALAR: dict[str, Callable[..., float]] = {
    "fade": lambda strong, weak: 0.0 if strong == 0 and np.isinf(weak) else strong * weak,
    "swamp": lambda tail, rest: 0.0 if tail == 0 else tail * rest,
    "Choose": lambda condition, yes, no: (yes if condition else no) + 0 * condition,
    "Below": lambda a, b: 1.0 if a < b else 0.0 if a >= b else np.nan,
    "AtMost": lambda a, b: 1.0 if a <= b else 0.0 if a > b else np.nan,
}


def native_rates(program: Program) -> NativeRates | None:
    """None without Numba, and for rates with a function that it does not know."""
    try:
        import numba
    except ImportError:
        return None
    compiled = numba.njit(error_model="numpy")

    def scalar(name: str, value: Any) -> Any:
        value = _SCALAR.get(name, value)
        return compiled(value) if hasattr(value, "__code__") else value

    each = compiled(program.function_in(scalar))

    def rates(unknowns: Array, inputs: Array, time: float, out: Array) -> None:
        for row in range(len(unknowns)):
            inputs[row, -1] = time
            for column, value in enumerate(each(unknowns[row], inputs[row])):
                out[row, column] = value

    try:
        signature = "void(float64[:, ::1], float64[:, ::1], float64, float64[:, ::1])"
        return numba.njit(signature)(rates)
    except numba.NumbaError:
        return None
