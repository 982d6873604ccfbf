"""Zhang, Wong and Tan's rules, against their equations worked one pair at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from optdesign.swarm import CSO, METHODS, minimize


@pytest.mark.parametrize(("size", "mutations"), [(8, 0), (8, 1), (9, 3), (4, 7)])
def test_steps_follow_the_equations(launch, size, mutations):
    run = launch(CSO(phi=0.3, mutations=mutations), size)
    pairs = size // 2
    for _ in range(6):
        proposed, (shuffle, uniform, *lots) = run.step()
        for s, (x, v) in enumerate(zip(run.x, run.velocities, strict=True)):
            order, centre = np.argsort(shuffle[s]), x.mean(axis=0)
            for k in range(pairs):
                pair = order[[k, k - pairs]]
                winner, loser = pair[np.argsort(run.fun(x[pair]))]
                r1, r2, r3 = uniform[:, s, k]
                v[loser] = (
                    r1 * v[loser] + r2 * (x[winner] - x[loser]) + 0.3 * r3 * (centre - x[loser])
                )
                x[loser] = np.clip(x[loser] + v[loser], run.low, run.high)
                if k < mutations:
                    q, upper = divmod(int(6 * lots[0][s, k]), 2)
                    x[loser, q] = run.high[q] if upper else run.low[q]
                assert_allclose(proposed[s, k], x[loser], atol=1e-12)
        assert_allclose(run.state.x, run.x, atol=1e-12)


@pytest.mark.parametrize(
    ("dimension", "size", "phi"), [(2, 100, 0), (100, 100, 0), (500, 250, 0.05), (1000, 500, 0.1)]
)
def test_the_defaults_are_those_of_section_4_1(launch, dimension, size, phi):
    result = minimize(np.sum, [(0, 1)] * dimension, method=CSO(iterations=1), seed=0)
    assert result.history["nfev"].tolist() == [size, size + size // 2]
    run = launch(METHODS["cso-ma"], 4, low=[0] * dimension, high=[1] * dimension)
    assert run.state.phi == phi


@pytest.mark.parametrize(("budget", "expected"), [(None, 10_000), (12_345, 12_345)])
def test_a_run_has_5000_evaluations_a_variable_unless_told_otherwise(budget, expected):
    assert minimize(sum, [(0, 1)] * 2, method="cso", max_evaluations=budget).nfev == expected


def test_mutation_keeps_the_swarm_from_collapsing():
    plain, mutated = (
        minimize(lambda x: x @ x, [(-1, 1)] * 2, method=name, seed=0, diameter=True).history
        for name in ("cso", "cso-ma")
    )
    assert plain["diameter"].iloc[-1] < 1e-6
    assert mutated["diameter"].iloc[-1] > 0.9
