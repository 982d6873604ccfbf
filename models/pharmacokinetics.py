"""Pharmacokinetics: the concentration in plasma at time t after a dose, or after a regimen."""

from collections.abc import Sequence
from dataclasses import replace

from optdesign.symbolic.dosing import Dose
from optdesign.symbolic.model import Model

from .ranges import Search, between, per
from .registry import entry
from .superposition import regimen, superposed
from .terms import positive

Doses = Dose | Sequence[Dose] | None

_OF_A_REGIMEN = {"dose": (0, 100), "tau": (6, 24)}
_DAY = {"t": (0, 24)} | _OF_A_REGIMEN
_TWO_PHASES = {"a": 6, "alpha": 1.2, "b": 2, "beta": 0.1, "ka": 4}


@entry(theta={"v": 10, "ke": 0.2}, region=_DAY, search=Search({"ke": per("t")}, ("v",)))
def one_compartment_bolus(dose: float = 100, doses: Doses = None) -> Model:
    """One compartment, after an intravenous bolus.

    ``conc ~ dose / v * exp(-ke * t)``, where `v` is the volume of distribution and `ke` the rate
    constant of elimination.

    Parameters
    ----------
    dose : float, default 100
        The amount given.
    doses : list of Dose, optional
        In its place, a regimen into "central".

    Examples
    --------
    >>> from optdesign import models
    >>> models.one_compartment_bolus().parameters
    ('v', 'ke')
    """
    if doses is not None:
        return superposed(doses, {"central": [("1 / v", "ke")]})
    return Model(
        "conc ~ dose / v * exp(-ke * t)", factors=["t"], constants={"dose": positive(dose, "dose")}
    )


@entry(
    theta={"ka": 4.298, "ke": 0.05884, "v": 4.65},
    region=_DAY | {"t": (0, 48)},
    search=Search(dict.fromkeys(["ka", "ke"], per("t")), ("v",), ("ke", "ka")),
)
def one_compartment_oral(dose: float = 100, doses: Doses = None) -> Model:
    """One compartment with first-order absorption.

    ``conc ~ dose * ka / (v * (ka - ke)) * (exp(-ke * t) - exp(-ka * t))``, where `ka` and `ke` are
    the rate constants of absorption and elimination, which must differ, and `v` is the volume of
    distribution divided by the bioavailability.

    Parameters
    ----------
    dose : float, default 100
        The amount given.
    doses : list of Dose, optional
        In its place, a regimen into "gut" or "central".

    Examples
    --------
    >>> from optdesign import models
    >>> models.one_compartment_oral().parameters
    ('ka', 'ke', 'v')
    """
    if doses is not None:
        absorbed = [("ka / (v * (ka - ke))", "ke"), ("-ka / (v * (ka - ke))", "ka")]
        return superposed(doses, {"gut": absorbed, "central": [("1 / v", "ke")]})
    return Model(
        "conc ~ dose * ka / (v * (ka - ke)) * (exp(-ke * t) - exp(-ka * t))",
        factors=["t"],
        parameters=["ka", "ke", "v"],
        constants={"dose": positive(dose, "dose")},
    )


@entry(
    theta=_TWO_PHASES,
    region=_DAY,
    search=Search(dict.fromkeys(["alpha", "beta"], per("t")), rising=("beta", "alpha")),
)
def two_compartment_bolus(doses: Doses = None) -> Model:
    """Two compartments, after an intravenous bolus.

    ``conc ~ a * exp(-alpha * t) + b * exp(-beta * t)``, where `a` and `alpha` are the size and the
    rate constant of the fast phase (distribution), and `b` and `beta` those of the slow phase
    (elimination).

    Parameters
    ----------
    doses : list of Dose, optional
        A regimen into "central". Then `a` and `b` are for one unit of dose.

    Examples
    --------
    >>> from optdesign import models
    >>> models.two_compartment_bolus().parameters
    ('a', 'alpha', 'b', 'beta')
    """
    if doses is not None:
        return superposed(doses, {"central": [("a", "alpha"), ("b", "beta")]})
    return Model("conc ~ a * exp(-alpha * t) + b * exp(-beta * t)", factors=["t"])


@entry(
    theta=_TWO_PHASES,
    region=_DAY,
    search=Search(dict.fromkeys(["alpha", "beta", "ka"], per("t")), rising=("beta", "alpha", "ka")),
)
def two_compartment_oral(doses: Doses = None) -> Model:
    """Two compartments with first-order absorption.

    ``conc ~ a * exp(-alpha * t) + b * exp(-beta * t) - (a + b) * exp(-ka * t)``, where `a` and
    `alpha` are the size and the rate constant of the fast phase, `b` and `beta` those of the slow
    phase, and `ka` is the rate constant of absorption.

    Parameters
    ----------
    doses : list of Dose, optional
        A regimen into "gut". Then `a` and `b` are for one unit of dose.

    Examples
    --------
    >>> from optdesign import models
    >>> models.two_compartment_oral().parameters
    ('a', 'alpha', 'b', 'beta', 'ka')
    """
    if doses is not None:
        return superposed(doses, {"gut": [("a", "alpha"), ("b", "beta"), ("-a - b", "ka")]})
    return Model(
        "conc ~ a * exp(-alpha * t) + b * exp(-beta * t) - (a + b) * exp(-ka * t)", factors=["t"]
    )


@entry(
    theta={"vmax": 1.5, "km": 4, "v": 10},
    region=_DAY,
    search=Search(dict.fromkeys(["vmax", "km", "v"], between(0.01, 1000))),
)
def michaelis_menten_elimination(dose: float = 100, doses: Doses = None) -> Model:
    """One compartment with saturable elimination, after an intravenous bolus.

    ``d conc / dt = -vmax * conc / (km + conc)`` from ``conc = dose / v``, where `vmax` is the
    fastest fall of the concentration, `km` the concentration at which it falls half as fast, and
    `v` the volume of distribution.

    Parameters
    ----------
    dose : float, default 100
        The amount given.
    doses : list of Dose, optional
        In its place, a regimen into "central".

    Examples
    --------
    >>> from optdesign import models
    >>> models.michaelis_menten_elimination().parameters
    ('vmax', 'km', 'v')
    """
    if doses is not None:
        given, factors = regimen(doses, ["central"])
        return Model.ode(
            states={"conc": "-vmax * conc / (km + conc)"},
            initial={"conc": 0},
            observe="conc",
            factors=factors,
            doses=[replace(each, state="conc", amount=f"({each.amount}) / v") for each in given],
        )
    return Model.ode(
        states={"conc": "-vmax * conc / (km + conc)"},
        initial={"conc": "dose / v"},
        observe="conc",
        parameters=["vmax", "km", "v"],
        constants={"dose": positive(dose, "dose")},
    )
