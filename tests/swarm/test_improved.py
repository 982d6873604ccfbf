"""Li and Coster's Algorithm 1, against its steps worked one particle at a time."""

from copy import deepcopy
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from optdesign.swarm import ImprovedPSO, minimize

SIZE, STEPS = 20, 8


def by_hand(particles, best, k, uniform, run):
    """Return the moved particles, clones included, by (1), (2) and (9) to (11)."""
    ranked = sorted(particles, key=lambda particle: run.fun(particle.x))[:SIZE]
    moved = deepcopy(ranked[:2]) + ranked
    half = np.subtract(run.high, run.low) / 2
    for i, particle in enumerate(moved):
        upper, lower, first, last = (2.5, 1.2, 0.75, 0.25) if i < 4 else (2, 0.75, 0.9, 0.4)
        c1 = (upper - lower) * (STEPS - k) / STEPS + lower
        c2 = (upper - lower) * k / STEPS + lower
        omega = (first - last) * (STEPS - k) / STEPS + last
        v = omega * particle.v + c1 * uniform[0, i] * (particle.p - particle.x)
        particle.v = np.clip(v + c2 * uniform[1, i] * (best - particle.x), -half, half)
        particle.x = np.clip(particle.x + particle.v, run.low, run.high)
        particle.p = min(particle.p, particle.x, key=run.fun)
    return moved


def test_steps_follow_the_algorithm(launch):
    run = launch(ImprovedPSO(iterations=STEPS), SIZE)
    swarms = [
        [SimpleNamespace(x=x, v=v, p=x) for x, v in zip(*swarm, strict=True)]
        for swarm in zip(run.x, run.velocities, strict=True)
    ]
    bests = [min(x, key=run.fun) for x in run.x]
    for k in range(STEPS):
        proposed, (uniform,) = run.step()
        for s in range(2):
            swarms[s] = by_hand(swarms[s], bests[s], k, uniform[:, s], run)
            positions = [particle.x for particle in swarms[s]]
            bests[s] = min(bests[s], *positions, key=run.fun)
            assert_allclose(proposed[s], positions, atol=1e-10)


def iterations(levels, **options):
    """Count the iterations on a function that takes the next level at each of them."""
    values = iter(levels)
    method = ImprovedPSO(iterations=len(levels) - 1, **options)
    return minimize(
        lambda x: np.full(len(x), next(values)), [(0, 1)], method=method, vectorized=True
    ).nit


@pytest.mark.parametrize(
    ("levels", "options", "expected"),
    [
        ([5, 4, 3.997, 3.996, 1, 0], {"patience": 1}, 3),
        ([5, 5, 4, 4, 4, 1, 0], {"patience": 2}, 4),
        ([5, 4.9985, 4.997, 4.9955, 4.994, 4.994, 4.994, 0], {"patience": 2}, 6),
        ([-900, -1000, -1003, -1004, -2000], {"patience": 1, "relative_tolerance": 0.002}, 3),
        ([5, 5, 5, 5], {"patience": 1, "tolerance": 0}, 3),
        ([np.nan, np.nan, np.inf, 5, 5, 0], {"patience": 1, "relative_tolerance": 0.002}, 4),
    ],
)
def test_stopping_rule(levels, options, expected):
    assert iterations(levels, **options) == expected


def test_the_defaults_evaluate_fifty_particles_and_five_clones():
    result = minimize(sum, [(0, 1)], method=ImprovedPSO(tolerance=0), seed=0)
    assert result.nfev == 50 + 500 * 55
