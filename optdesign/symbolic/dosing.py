"""Doses, as a user gives them and as a model's definition holds them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, NamedTuple

import sympy as sp

from optdesign._util.columns import is_number
from optdesign.errors import InputError
from optdesign.symbolic import checks
from optdesign.symbolic.parse.parser import Formula, parse
from optdesign.symbolic.parse.printing import as_text

MOST_DOSES = 1000
STEADY = "steady"
_FORMULAS = ("amount", "time", "duration", "every")


@dataclass(frozen=True, repr=False)
class Dose:
    """A bolus or an infusion, given once or again and again.

    Amounts and times are numbers, or formulas in the parameters, factors and constants. So a lag is
    ``time="lag"``, and a bioavailability ``amount="f * dose"``. A sample at the very time of a
    bolus precedes it.

    Parameters
    ----------
    state : str
        The state that receives it.
    amount : float or str
        Of each dose; for an infusion, the total.
    time : float or str
        Of the first dose.
    duration : float or str
        Of an infusion, or 0 for a bolus.
    every : float or str, optional
        The time from one dose to the next.
    count : int or "steady"
        The number of doses, the first included. With "steady" they have always been given, so the
        model starts in steady state, and they go on.

    Examples
    --------
    >>> import optdesign as od
    >>> daily = od.Dose("a", 100, every=24, count=3)
    >>> model = od.Model.ode({"a": "-k * a"}, {"a": 0}, "a", doses=[daily])
    >>> model.predict({"t": [24, 25]}, {"k": 0.1}).round(2).tolist()
    [9.07, 98.69]
    """

    state: str
    amount: float | str
    time: float | str = 0
    duration: float | str = 0
    every: float | str | None = None
    count: int | str = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "state", checks.name_of(self.state, "The state of a dose"))
        for key in _FORMULAS:
            if is_number(value := getattr(self, key)):
                value = checks.finite_number(value, f"The {key} of a dose")
                if key != "amount" and (value < 0 or (key == "every" and not value)):
                    least = "positive" if key == "every" else "0 or more"
                    raise InputError(f"In a dose, {key} must be {least}; got {value:g}.")
            elif value is not None or key != "every":
                value = as_text(value)
            object.__setattr__(self, key, value)
        whole = isinstance(self.count, Integral) and not isinstance(self.count, bool)
        if not (1 <= int(self.count) <= MOST_DOSES if whole else self.count == STEADY):
            raise InputError(
                f"count is a whole number of doses from 1 to {MOST_DOSES:,}, or 'steady'; got "
                f"{self.count!r}."
            )
        object.__setattr__(self, "count", int(self.count) if whole else STEADY)
        if (self.every is None) != (self.count == 1):
            raise InputError(
                "Repeated doses need both every= and count=, as in every=24, count=7, or "
                "count='steady'. A single dose has neither."
            )

    def _given(self) -> dict[str, Any]:
        return {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}

    def __repr__(self) -> str:
        return f"Dose({', '.join(f'{key}={value!r}' for key, value in self._given().items())})"

    def __str__(self) -> str:
        shown = {k: v if isinstance(v, str) else f"{v or 0:.10g}" for k, v in vars(self).items()}
        text = f"{shown['amount']} into {self.state} at time {shown['time']}"
        text += f", over {shown['duration']}" * (self.duration != 0)
        times = "in steady state" if self.count == STEADY else f"{self.count} times"
        return text + f", every {shown['every']}, {times}" * (self.count != 1)


class Regimen(NamedTuple):
    """A `Dose` in expressions. In its amount, the model's time stands for that of the dose."""

    state: str
    amount: sp.Expr
    time: sp.Expr
    duration: sp.Expr
    every: sp.Expr
    """0 for a single dose."""
    doses: float
    """How many; infinite in steady state."""

    @property
    def expressions(self) -> tuple[sp.Expr, ...]:
        return self.amount, self.time, self.duration, self.every

    def map(self, change: Callable[[sp.Expr], sp.Expr]) -> Regimen:
        """Apply `change` to every expression."""
        amount, time, duration, every = map(change, self.expressions)
        return Regimen(self.state, amount, time, duration, every, self.doses)


def plain_doses(doses: Any, what: str = "doses") -> list[dict[str, Any]]:
    """Doses, or dicts of their arguments, as plain data."""
    doses = [doses] if isinstance(doses, Dose | Mapping) else doses
    if not isinstance(doses, list | tuple) or not all(isinstance(d, Dose | Mapping) for d in doses):
        raise InputError(f"{what} must be a list such as [od.Dose('gut', 100)]; got {doses!r:.60}.")
    if len(doses) > MOST_DOSES:
        raise InputError(f"There are {len(doses):,} doses, and the limit is {MOST_DOSES:,}.")
    keys = [field.name for field in fields(Dose)]
    for each in doses:
        if isinstance(each, Mapping):
            checks.only_known(each, keys, "a dose", f"Its keys are {', '.join(keys)}.")
            if not {"state", "amount"} <= each.keys():
                raise InputError("A dose needs a state and an amount.")
    return [(each if isinstance(each, Dose) else Dose(**each))._given() for each in doses]


def read_doses(
    arguments: Mapping[str, Any], scope: Mapping[str, sp.Expr]
) -> tuple[list[Regimen], list[Formula]]:
    """The regimens of `Model.ode`, and their formulas."""
    regimens, formulas, states = [], [], arguments.get("states", {})
    for dose in (Dose(**each) for each in arguments.get("doses", ())):
        mend = f"The states are {checks.listed(states)}."
        checks.only_known([dose.state], states, "a dose", mend)
        own = [parse(as_text(getattr(dose, key) or 0), scope) for key in _FORMULAS]
        for key, formula in zip(_FORMULAS, own, strict=True):
            if moving := [name for name in formula.names if name in (*states, arguments["time"])]:
                raise InputError(
                    f"In the dose into {dose.state!r}, {key} holds {moving[0]!r}. It may hold "
                    "numbers, constants, parameters and factors other than time."
                )
        amount, time, duration, every = (formula.expression for formula in own)
        count = float("inf") if dose.count == STEADY else float(dose.count)
        regimens.append(Regimen(dose.state, amount, time, duration, every, count))
        formulas += own
    _check_steady([each for each in regimens if each.doses == float("inf")], arguments["factors"])
    return regimens, formulas


def _check_steady(regimens: Sequence[Regimen], factors: Sequence[str]) -> None:
    if len({each.every for each in regimens}) > 1:
        raise InputError(
            "Doses in steady state must share one interval. For a dose every 12 beside one every "
            "24, write the first as two doses every 24."
        )
    for symbol in regimens[0].every.free_symbols if regimens else ():
        if symbol.name not in factors:
            raise InputError(
                f"In steady state the interval cannot hold the parameter {symbol.name!r}. Make it "
                "a constant or a factor."
            )
