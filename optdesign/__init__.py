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
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from optdesign._util.version import __version__ as __version__

if TYPE_CHECKING:
    from optdesign import criteria, models, swarm
    from optdesign.allocation import Budget, Cap, Share
    from optdesign.analysis import ContrastTest, best_settings, fit, from_fit, simulate
    from optdesign.certificate.certificate import Certificate
    from optdesign.design import Design
    from optdesign.errors import ConvergenceWarning, OptDesignError
    from optdesign.files.results import load
    from optdesign.problem import Problem
    from optdesign.region import Levels, Region, Samples
    from optdesign.result import Result
    from optdesign.structure import Blocks, ChoiceSets, Correlated, Crossed, Sequences, Units
    from optdesign.studies.comparison import Comparison
    from optdesign.studies.many import solve_all
    from optdesign.symbolic import Model
    from optdesign.symbolic.dosing import Dose
    from optdesign.uncertainty import Bayes, Hurwicz, Minimax, Regret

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

_NAMES_BY_MODULE = {
    "allocation": ("Budget", "Cap", "Share"),
    "analysis": ("ContrastTest", "best_settings", "fit", "from_fit", "simulate"),
    "certificate.certificate": ("Certificate",),
    "design": ("Design",),
    "errors": ("ConvergenceWarning", "OptDesignError"),
    "files.results": ("load",),
    "problem": ("Problem",),
    "region": ("Levels", "Region", "Samples"),
    "result": ("Result",),
    "structure": ("Blocks", "ChoiceSets", "Correlated", "Crossed", "Sequences", "Units"),
    "studies.comparison": ("Comparison",),
    "studies.many": ("solve_all",),
    "symbolic": ("Model",),
    "symbolic.dosing": ("Dose",),
    "uncertainty": ("Bayes", "Hurwicz", "Minimax", "Regret"),
}


def __getattr__(name: str) -> Any:
    """Import a public name or a submodule on first use, so that the command starts at once."""
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            value = globals()[name] = getattr(import_module(f"optdesign.{module}"), name)
            return value
    if name.isidentifier() and not name.startswith("_") and find_spec(f"optdesign.{name}"):
        return import_module(f"optdesign.{name}")
    raise AttributeError(f"module 'optdesign' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
