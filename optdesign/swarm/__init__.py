"""Swarm optimizers for any function on a box.

`minimize` runs a method named in `METHODS`, or one configured through its class.
"""

from optdesign.swarm.competitive import CSO
from optdesign.swarm.dynamic import DynamicPSO
from optdesign.swarm.evolution import DE
from optdesign.swarm.hybrid import HybridPSO
from optdesign.swarm.improved import ImprovedPSO
from optdesign.swarm.methods import METHODS
from optdesign.swarm.particle import PSO
from optdesign.swarm.plots import plot_convergence, plot_diameter, plot_particles
from optdesign.swarm.plugin import Optimizer
from optdesign.swarm.single import minimize

__all__ = [
    "CSO",
    "DE",
    "METHODS",
    "PSO",
    "DynamicPSO",
    "HybridPSO",
    "ImprovedPSO",
    "Optimizer",
    "minimize",
    "plot_convergence",
    "plot_diameter",
    "plot_particles",
]
