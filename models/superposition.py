"""Repeated doses in linear compartments, as formulas.

The response to one unit is a sum of terms c × exp(−rate × t). Doses add up, and evenly spaced ones
make a geometric series (Gibaldi and Perrier, Pharmacokinetics, 2nd edition, chapter 3).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from optdesign.symbolic import checks
from optdesign.symbolic.dosing import STEADY, Dose, plain_doses
from optdesign.symbolic.model import Model
from optdesign.symbolic.parse.parser import parse

Terms = Sequence[tuple[str, str]]
"""The coefficient and the rate of each exponential term."""
_FACTORS = ("dose", "tau")


def regimen(doses: Any, states: Sequence[str]) -> tuple[list[Dose], list[str]]:
    """The doses, and the factors: time, and any of `dose` and `tau` that they name."""
    given = [Dose(**each) for each in plain_doses(doses)]
    checks.only_known([d.state for d in given], states, "a dose", f"Use {checks.listed(states)}.")
    texts = [
        v for d in given for v in (d.amount, d.time, d.duration, d.every) if isinstance(v, str)
    ]
    names = {name for text in texts for name in parse(text).names}
    return given, ["t", *(name for name in _FACTORS if name in names)]


def superposed(doses: Any, unit: Mapping[str, Terms]) -> Model:
    """The concentration after some doses, from the response to one unit into each state."""
    given, factors = regimen(doses, list(unit))
    parts = [
        f"({dose.amount}) * ({size}) * {_summed(dose, rate)}"
        for dose in given
        for size, rate in unit[dose.state]
    ]
    return Model(f"conc ~ {' + '.join(parts) or 0}", factors=factors)


def _summed(dose: Dose, rate: str) -> str:
    """The term exp(−rate × t), summed over the repeats of a bolus or an infusion of one unit."""
    since = f"(t - ({dose.time}))"
    begun, left = _boluses(dose, since, rate)
    if not dose.duration:
        return left
    ended, left_after_end = _boluses(dose, f"({since} - ({dose.duration}))", rate)
    return f"({begun} - {ended} - {left} + {left_after_end}) / ({rate} * ({dose.duration}))"


def _boluses(dose: Dose, since: str, rate: str) -> tuple[str, str]:
    """Formulas for the number of boluses given so far, and for the amount that is left of them."""
    if dose.count == 1:
        return f"({since} > 0)", f"({since} > 0) * exp(-{rate} * pmax({since}, 0))"
    every = f"({dose.every})"
    count = f"ceiling({since} / {every})"
    if dose.count == STEADY:
        return (
            count,
            f"exp(-{rate} * ({since} - ({count} - 1) * {every})) / -expm1(-{rate} * {every})",
        )
    count = f"pmin(pmax({count}, 0), {dose.count})"
    last = f"exp(-{rate} * pmax({since} - ({count} - 1) * {every}, 0))"
    return count, f"{last} * expm1(-{count} * {rate} * {every}) / expm1(-{rate} * {every})"
