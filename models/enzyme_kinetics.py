"""Enzyme kinetics: the rate of a reaction at substrate and inhibitor concentrations s and i."""

from optdesign.symbolic.model import Model

from .ranges import Search, between, like
from .registry import entry

_INHIBITION = {"vmax": 7.3, "km": 4.4, "ki": 2.6, "kic": 2.6, "kiu": 5}
_ASSAY = {"s": (0, 30), "i": (0, 60)}
_ONE_SITE = {"km": like("s"), "ki": like("i")}


@entry(theta={"vmax": 75, "km": 125}, region={"s": (0, 200)}, search=Search({"km": like("s")}))
def michaelis_menten() -> Model:
    """Michaelis-Menten kinetics.

    ``rate ~ vmax * s / (km + s)``, where `vmax` is the limiting rate and `km` the concentration
    that gives half of it.

    Examples
    --------
    >>> from optdesign import models
    >>> models.michaelis_menten().parameters
    ('vmax', 'km')
    """
    return Model("rate ~ vmax * s / (km + s)", factors=["s"])


@entry(
    theta={"vmax": 75, "km": 40, "h": 2},
    region={"s": (0, 200)},
    search=Search({"km": like("s"), "h": between(0.5, 10)}),
)
def hill() -> Model:
    """The Hill equation of cooperative binding.

    ``rate ~ vmax * s^h / (km^h + s^h)``, where `vmax` is the limiting rate, `km` the concentration
    that gives half of it and `h` the Hill coefficient.

    Examples
    --------
    >>> from optdesign import models
    >>> models.hill().parameters
    ('vmax', 'km', 'h')
    """
    return Model("rate ~ vmax * s^h / (km^h + s^h)", factors=["s"], parameters=["vmax", "km", "h"])


@entry(
    theta={"vmax": 75, "km": 10, "ki": 80},
    region={"s": (0, 200)},
    search=Search({"km": like("s"), "ki": like("s", high=100)}),
)
def substrate_inhibition() -> Model:
    """Haldane's kinetics, in which excess substrate slows the reaction.

    ``rate ~ vmax * s / (km + s + s^2 / ki)``, where `vmax` and `km` are those of the uninhibited
    reaction and `ki` is the inhibition constant.

    Examples
    --------
    >>> from optdesign import models
    >>> models.substrate_inhibition().parameters
    ('vmax', 'km', 'ki')
    """
    return Model("rate ~ vmax * s / (km + s + s^2 / ki)", factors=["s"])


@entry(theta=_INHIBITION, region=_ASSAY, search=Search(_ONE_SITE))
def competitive_inhibition() -> Model:
    """An inhibitor that binds the free enzyme, and so raises the apparent km.

    ``rate ~ vmax * s / (km * (1 + i / ki) + s)``, where `vmax` and `km` are those of the
    uninhibited reaction and `ki` is the inhibition constant.

    Examples
    --------
    >>> from optdesign import models
    >>> models.competitive_inhibition().parameters
    ('vmax', 'km', 'ki')
    """
    return Model("rate ~ vmax * s / (km * (1 + i / ki) + s)", factors=["s", "i"])


@entry(theta=_INHIBITION, region=_ASSAY, search=Search(_ONE_SITE))
def noncompetitive_inhibition() -> Model:
    """An inhibitor that binds the free and the bound enzyme alike, and so lowers vmax.

    ``rate ~ vmax * s / ((km + s) * (1 + i / ki))``, where `vmax` and `km` are those of the
    uninhibited reaction and `ki` is the inhibition constant.

    Examples
    --------
    >>> from optdesign import models
    >>> models.noncompetitive_inhibition().parameters
    ('vmax', 'km', 'ki')
    """
    return Model("rate ~ vmax * s / ((km + s) * (1 + i / ki))", factors=["s", "i"])


@entry(theta=_INHIBITION, region=_ASSAY, search=Search(_ONE_SITE))
def uncompetitive_inhibition() -> Model:
    """An inhibitor that binds only the complex of enzyme and substrate.

    ``rate ~ vmax * s / (km + s * (1 + i / ki))``, where `vmax` and `km` are those of the
    uninhibited reaction and `ki` is the inhibition constant.

    Examples
    --------
    >>> from optdesign import models
    >>> models.uncompetitive_inhibition().parameters
    ('vmax', 'km', 'ki')
    """
    return Model("rate ~ vmax * s / (km + s * (1 + i / ki))", factors=["s", "i"])


@entry(
    theta=_INHIBITION,
    region=_ASSAY,
    search=Search({"km": like("s"), "kic": like("i"), "kiu": like("i")}),
)
def mixed_inhibition() -> Model:
    """An inhibitor that binds the free and the bound enzyme with different affinities.

    ``rate ~ vmax * s / (km * (1 + i / kic) + s * (1 + i / kiu))``, where `vmax` and `km` are those
    of the uninhibited reaction, and `kic` and `kiu` are the competitive and the uncompetitive
    inhibition constant.

    Examples
    --------
    >>> from optdesign import models
    >>> models.mixed_inhibition().parameters
    ('vmax', 'km', 'kic', 'kiu')
    """
    return Model("rate ~ vmax * s / (km * (1 + i / kic) + s * (1 + i / kiu))", factors=["s", "i"])


@entry(
    theta={"vmax": 1, "k1": 1, "k2": 2},
    region={"s1": (0, 10), "s2": (0, 10)},
    search=Search({"k1": like("s1"), "k2": like("s2")}),
)
def bisubstrate() -> Model:
    """Two substrates that bind independently.

    ``rate ~ vmax * s1 * s2 / ((k1 + s1) * (k2 + s2))``, where `vmax` is the limiting rate, and `k1`
    and `k2` are the Michaelis constants of the substrates.

    Examples
    --------
    >>> from optdesign import models
    >>> models.bisubstrate().parameters
    ('vmax', 'k1', 'k2')
    """
    return Model("rate ~ vmax * s1 * s2 / ((k1 + s1) * (k2 + s2))", factors=["s1", "s2"])
