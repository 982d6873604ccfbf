"""T: telling the problem's model from a rival."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from optdesign.criteria.base import Criterion, PreparedCriterion
from optdesign.errors import InputError
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.symbolic import Model
from optdesign.uncertainty import Minimax


@dataclass(frozen=True)
class T(Criterion):
    """Maximise the lack of fit of a rival model, where the problem's own model is true.

    T is the mean squared distance between the two means over the runs, at the rival's best fit
    (Atkinson and Fedorov, Biometrika 62, 57-70, 1975). Other families than the normal use their
    Kullback-Leibler divergence. The loss is −log T.

    Parameters
    ----------
    rival : Model
        Of the same family, and with no factor that the problem's model lacks.
    box : dict
        For each of the rival's parameters ``(low, high)`` or a fixed number.

    Examples
    --------
    >>> import optdesign as od
    >>> line = od.criteria.T(od.Model("a + b*x", factors=["x"]), {"a": (-9, 9), "b": (-9, 9)})
    >>> curve = od.Model("c * x^2", factors=["x"])
    >>> od.Problem(curve, {"x": (-1, 1)}, {"c": 1}, criterion=line).solve().design.weights.round(3)
    array([0.25, 0.5 , 0.25])
    """

    rival: Model
    box: dict[str, Any] = field(hash=False)

    def __post_init__(self) -> None:
        if not isinstance(self.rival, Model) or not isinstance(self.box, Mapping | pd.Series):
            raise InputError(
                "T takes the rival, an od.Model, and then a dict with (low, high) for each of its "
                "parameters. For several rivals, use od.Problem.average or od.Problem.maximin."
            )
        object.__setattr__(self, "box", Minimax(self.box).box)

    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        raise InputError("T is no function of an information matrix, so it cannot be used here.")

    def describe(self) -> tuple[str, str, str]:
        rival = "; ".join(line for line in str(self.rival).splitlines() if " ~ " in line)
        return (
            "T",
            f"-log of the least lack of fit of the rival {rival or 'model'}",
            f"tell the model from the rival {rival or 'model'}",
        )
