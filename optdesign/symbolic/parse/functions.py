"""The functions that a formula may call, with R's names for them and for their arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import reduce

import sympy as sp

from optdesign.errors import InputError, nearest
from optdesign.symbolic.compile import primitives as fn

_ZERO, _ONE = sp.S.Zero, sp.S.One
_MAX_ARGUMENTS = 30


def _unary(function: Callable[[sp.Expr], sp.Expr]) -> Callable[[sp.Expr], sp.Expr]:
    return lambda x: function(x)


FUNCTIONS: dict[str, Callable[..., sp.Expr]] = {
    **{
        name: _unary(getattr(fn, name.capitalize()))
        for name in (
            *("exp", "expm1", "log1p", "sign", "floor", "erf", "erfc", "gamma", "digamma"),
            *("sin", "cos", "tan", "asin", "acos", "atan"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        )
    },
    **dict.fromkeys(("I", "as.numeric"), lambda x: x),
    "abs": _unary(fn.Magnitude),
    "ceiling": lambda x: -fn.Floor(-x),
    "sqrt": _unary(sp.sqrt),
    "log": lambda x, base=None: fn.Log(x) if base is None else fn.Log(x) / fn.Log(base),
    "log2": lambda x: fn.Log(x) / fn.Log(2),
    "log10": lambda x: fn.Log(x) / fn.Log(10),
    "lgamma": _unary(fn.LogGamma),
    "trigamma": lambda x: fn.Zeta(2, x),
    "beta": lambda a, b: fn.Exp(fn.LogGamma(a) + fn.LogGamma(b) - fn.LogGamma(a + b)),
    "plogis": lambda q, location=_ZERO, scale=_ONE: fn.Plogis((q - location) / scale),
    "qlogis": lambda p, location=_ZERO, scale=_ONE: location + scale * fn.Log(p / (1 - p)),
    "pnorm": lambda q, mean=_ZERO, sd=_ONE: fn.Pnorm((q - mean) / sd),
    "qnorm": lambda p, mean=_ZERO, sd=_ONE: mean + sd * fn.Qnorm(p),
    "dnorm": lambda x, mean=_ZERO, sd=_ONE: fn.Dnorm((x - mean) / sd) / sd,
    "ifelse": lambda test, yes, no: fn.Choose(test, yes, no),
    "xor": lambda x, y: fn.Choose(x, fn.Choose(y, 0, 1), fn.Choose(y, 1, 0)),
    **dict.fromkeys(("pmin", "min"), lambda x, y, *more: reduce(fn.Smaller, (x, y, *more))),
    **dict.fromkeys(("pmax", "max"), lambda x, y, *more: reduce(fn.Larger, (x, y, *more))),
}

#: What NumPy and SciPy call the same functions.
_SYNONYMS = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"minimum": "pmin", "maximum": "pmax", "where": "ifelse", "ceil": "ceiling"},
    **{"absolute": "abs", "expit": "plogis", "logit": "qlogis", "ln": "log"},
}


CHOICE = "Write ifelse(test, yes, no)."
#: What to write for functions that users know from R and pandas.
_INSTEAD = {
    "if": CHOICE,
    "c": "For a product, write c * (...). A list of values follows %in%: x %in% c(1, 2).",
    "sum": "Write the sum out, as in (a > 0) + (b > 0).",
    "any": "Join the conditions with |.",
    "all": "Join the conditions with &.",
    "between": "Write 1 <= x <= 2.",
    "round": "Write floor(x + 0.5).",
    **dict.fromkeys(("isin", "element", "range", "seq"), "List the values: x %in% c(1, 2)."),
}


def usual_name(name: str) -> str:
    """Return R's name for a function, which may be given by NumPy's name and prefix."""
    bare = name.removeprefix("np.").removeprefix("numpy.").removeprefix("math.")
    return _SYNONYMS.get(bare, bare)


def lookup(name: str) -> Callable[..., sp.Expr]:
    """Return the function called `name`."""
    function = FUNCTIONS.get(usual_name(name))
    if function is None:
        hint = nearest(usual_name(name), FUNCTIONS).strip()
        product = f"{hint} For a product, write {name} * (...).".strip()
        raise InputError(_INSTEAD.get(name.rpartition(".")[2], product))
    return function


def call(name: str, args: list[sp.Expr], keywords: dict[str, sp.Expr]) -> sp.Expr:
    """Apply the function called `name`."""
    function = lookup(name)
    signature = inspect.signature(function)
    if len(args) > _MAX_ARGUMENTS:
        raise InputError(f"A function takes at most {_MAX_ARGUMENTS} arguments.")
    try:
        signature.bind(*args, **keywords)
    except TypeError:
        raise InputError(f"Call it as {name}{signature}.".replace("=None", "=e")) from None
    return function(*args, **keywords)
