from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import differential_evolution

from optdesign.swarm import METHODS, PSO
from optdesign.swarm.box import Box
from optdesign.swarm.state import Start


class Tape:
    """A random generator that remembers its uniform draws, for a test to work with by hand."""

    def __init__(self, seed):
        self.generator = np.random.default_rng(seed)
        self.integers = self.generator.integers
        self.draws = []

    def random(self, shape):
        self.draws.append(self.generator.random(shape))
        return self.draws[-1].copy()


class RandomSearch:
    """An outside optimizer that strays beyond the bounds."""

    def search(self, fun, low, high, rng):
        for _ in range(400):
            fun(rng.uniform(low - 1, high + 1, (13, len(low))))


EVERY_METHOD = {
    **METHODS,
    "remedies": PSO(borrowers=0.2, stalled_inertia=0.3, ordered_weights=True),
    "scipy": differential_evolution,
    "outside": RandomSearch(),
}


@pytest.fixture(params=EVERY_METHOD, scope="session")
def method(request):
    return EVERY_METHOD[request.param]


@pytest.fixture
def launch():
    """Start swarms on an uneven box, with a tape of their draws and a way to step them."""

    def start(method, size, swarms=2, budget=np.inf, low=(-1, 2, -30), high=(3, 2.5, 10)):
        def fun(x):
            return (np.sin(3 * x) + 0.1 * x**2).sum(axis=-1)

        box, tape = Box(low, high), Tape(1)
        x = box.sample(tape, swarms, size)
        state = method._launch(Start(box, tape, x.copy(), fun(x), budget))
        velocities = (tape.draws[-1] - 0.5) * np.subtract(high, low)

        def step():
            tape.draws.clear()
            trials = state.propose()
            proposed, values = trials.copy(), fun(trials)
            state.note_best(trials, values)
            state.iteration += 1
            state.accept(trials, values)
            return proposed, list(tape.draws)

        return SimpleNamespace(
            state=state, step=step, fun=fun, x=x, velocities=velocities, low=low, high=high
        )

    return start
