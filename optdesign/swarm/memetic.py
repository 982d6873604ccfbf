"""A swarm whose particles are each improved by a local search before they are compared.

This is a memetic algorithm (Moscato, Caltech Concurrent Computation Program report 826, 1989). A
particle stays where the local search has left it, so the swarm moves among local optima.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdesign._util.arrays import Array
from optdesign.swarm.box import Box
from optdesign.swarm.options import Method
from optdesign.swarm.state import Start

Improve = Callable[[Array], tuple[Array, Array]]
"""From particles (m, variables) of the unit cube to local optima near them, and their values."""


def evolve(
    improve: Improve, first: Array, method: Method, iterations: int, rng: np.random.Generator
) -> None:
    """Run a swarm from the particles `first`; `improve` keeps what it wants of its finds."""
    box = Box(np.zeros(first.shape[1]), np.ones(first.shape[1]))

    def improved(u: Array) -> tuple[Array, Array]:
        u, values = improve(u)
        return u.clip(0, 1)[None], np.where(values == values, values, np.inf)[None]

    swarm = method._launch(Start(box, rng, *improved(first), iterations * len(first)))
    for _ in range(iterations):
        trials, values = improved(swarm.propose()[0])
        swarm.note_best(trials, values)
        swarm.iteration += 1
        swarm.accept(trials, values)
