"""The published optimizers by name."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, TypeAlias

from scipy.optimize import differential_evolution

from optdesign.errors import InputError, nearest
from optdesign.swarm.competitive import CSO
from optdesign.swarm.dynamic import DynamicPSO
from optdesign.swarm.evolution import DE
from optdesign.swarm.hybrid import HybridPSO
from optdesign.swarm.improved import ImprovedPSO
from optdesign.swarm.options import Method
from optdesign.swarm.particle import PSO
from optdesign.swarm.plugin import Optimizer, SciPyEvolution

MethodLike: TypeAlias = str | Method | Optimizer | Callable[..., Any]

METHODS: Mapping[str, Method] = MappingProxyType(
    {
        "pso-s": PSO(inertia=1.0, max_velocity=None),
        "pso-ci": PSO(max_velocity=None),
        "pso-li": PSO(inertia=0.9, final_inertia=0.4, max_velocity=None),
        "pso-civ": PSO(),
        "pso-liv": PSO(inertia=0.9, final_inertia=0.4),
        "pso-div": DynamicPSO(),
        "pso-c": PSO(inertia=1.0, cognitive=2.8, social=1.3, constriction=True, max_velocity=None),
        "pso-rpb": PSO(borrowers=0.1),
        "pso-hs": HybridPSO(),
        "de": DE(),
        "improved-pso": ImprovedPSO(),
        "cso": CSO(mutations=0),
        "cso-ma": CSO(),
    }
)


def resolve(method: MethodLike) -> Method | Optimizer:
    """Return the optimizer that `method` names or is."""
    names = ", ".join(METHODS)
    if isinstance(method, str):
        if method.lower() not in METHODS:
            hint = nearest(method, METHODS)
            raise InputError(f"There is no method {method!r}.{hint} The optimizers are {names}.")
        return METHODS[method.lower()]
    if isinstance(method, type):
        raise InputError(f"method must be an instance, not a class: write {method.__name__}().")
    if isinstance(method, Method | Optimizer):
        return method
    if (method.func if isinstance(method, partial) else method) is differential_evolution:
        return SciPyEvolution(method)
    raise InputError(
        f"method must be a name ({names}), a configured optimizer, SciPy's differential_evolution "
        f"or an object with a method search(fun, low, high, rng); got {method!r}."
    )
