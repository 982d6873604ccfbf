"""Optimal design of experiments, from a formula to a certified design.

Examples
--------
>>> import optdesign as od
>>> model = od.Model("rate ~ vmax * s / (km + s)", factors=["s"])
>>> problem = od.Problem(model, region={"s": (0, 200)}, theta={"vmax": 75, "km": 125})
>>> problem.solve().certificate.efficiency_bound > 0.9999
True
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from optdesign import criteria, swarm
from optdesign._util.version import __version__ as __version__
from optdesign.allocation import Budget, Cap, Share
from optdesign.certificate.certificate import Certificate
from optdesign.design import Design
from optdesign.errors import ConvergenceWarning, OptDesignError
from optdesign.problem import Problem
from optdesign.region import Levels, Region, Samples
from optdesign.result import Result
from optdesign.structure import Blocks, ChoiceSets, Correlated, Crossed, Sequences, Units
from optdesign.studies.comparison import Comparison
from optdesign.studies.many import solve_all
from optdesign.symbolic import Model
from optdesign.symbolic.dosing import Dose
from optdesign.uncertainty import Bayes, Hurwicz, Minimax, Regret

if TYPE_CHECKING:
    from optdesign import models
    from optdesign.analysis import ContrastTest, best_settings, fit, from_fit, simulate
    from optdesign.files.results import load


__all__ = [
    "Bayes",
    "Blocks",
    "Budget",
    "Cap",
    "Certificate",
    "ChoiceSets",
    "Comparison",
    "ContrastTest",
    "ConvergenceWarning",
    "Correlated",
    "Crossed",
    "Design",
    "Dose",
    "Hurwicz",
    "Levels",
    "Minimax",
    "Model",
    "OptDesignError",
    "Problem",
    "Region",
    "Regret",
    "Result",
    "Samples",
    "Sequences",
    "Share",
    "Units",
    "best_settings",
    "criteria",
    "fit",
    "from_fit",
    "load",
    "models",
    "simulate",
    "solve_all",
    "swarm",
]

_AT_THE_EDGE = {
    "ContrastTest": "analysis",
    "best_settings": "analysis",
    "fit": "analysis",
    "from_fit": "analysis",
    "simulate": "analysis",
    "load": "files.results",
}


def __getattr__(name: str) -> Any:
    """Load the catalogue, the analyses and the file formats on first use."""
    if name == "models":
        return import_module("optdesign.models")
    if name in _AT_THE_EDGE:
        return getattr(import_module(f"optdesign.{_AT_THE_EDGE[name]}"), name)
    raise AttributeError(f"module 'optdesign' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
