"""Ali and Kaelo's mutation (18) and crossover (19), in differential evolution and the hybrid."""

from itertools import permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from optdesign.swarm import DE, HybridPSO

SIZE = 5


def huddle(run, swarms=slice(None)):
    """Shrink swarms toward the middle of the box, so that no mutant can leave it."""
    middle = np.add(run.low, run.high) / 2
    run.state.x[swarms] = middle + 1e-3 * (run.state.x[swarms] - middle)
    run.state.values[swarms] = run.fun(run.state.x[swarms])
    if hasattr(run.state, "own_x"):
        run.state.own_x[swarms] = middle + 1e-2 * (run.state.own_x[swarms] - middle)


def parents(trial, i, bases, x, scale, crossed):
    """Return every (r1, r2, r3) that gives this trial by (18) and (19)."""
    return [
        (a, b, c)
        for a, b, c in product(range(SIZE), repeat=3)
        if np.allclose(
            trial, np.where(crossed, bases[a] + scale * (x[b] - x[c]), x[i]), rtol=0, atol=1e-12
        )
    ]


def explain(proposed, draws, bases, x):
    """Yield each particle with the partners that explain its trial."""
    scales, rates, uniform, certain = draws
    for s, i in np.ndindex(x.shape[:2]):
        crossed = uniform[s, i] <= 0.5 + 0.2 * rates[s].item()
        crossed[int(3 * certain[s * SIZE + i])] = True
        scale = 0.4 + 0.6 * scales[s * SIZE + i]
        yield i, parents(proposed[s, i], i, bases[s], x[s], scale, crossed)


def test_a_trial_comes_from_three_other_particles_and_replaces_a_worse_parent(launch):
    run = launch(DE(), SIZE, swarms=60)
    huddle(run)
    x = run.state.x.copy()
    proposed, draws = run.step()
    offsets = set()
    for i, (partners,) in explain(proposed, draws, x, x):
        offsets.add(tuple((r - i) % SIZE for r in partners))
    assert offsets == set(permutations(range(1, SIZE), 3))
    better = run.fun(proposed) < run.fun(x)
    assert_array_equal(run.state.x, np.where(better[..., None], proposed, x))


@pytest.mark.parametrize("selection", [False, True])
def test_a_contracted_hybrid_breeds_from_any_personal_best(launch, selection):
    run = launch(HybridPSO(selection=selection), SIZE, swarms=20)
    huddle(run)
    x, own = run.state.x.copy(), run.state.own_x.copy()
    proposed, draws = run.step()
    base_offsets = set()
    for i, ((base, plus, minus),) in explain(proposed, draws, own, x):
        assert len({i, plus, minus}) == 3
        base_offsets.add((base - i) % SIZE)
    assert base_offsets == set(range(SIZE))
    staying = selection & (run.fun(proposed) >= run.fun(x))
    assert_array_equal(run.state.x, np.where(staying[..., None], x, proposed))


@pytest.mark.parametrize(("switch", "breeds"), [(0.0011, True), (0.0009, False)])
def test_each_hybrid_swarm_switches_by_its_own_standard_deviations(launch, switch, breeds):
    run, flying = launch(HybridPSO(switch=switch), SIZE), launch(HybridPSO(switch=0), SIZE)
    huddle(run, 1)
    huddle(flying, 1)
    proposed, flown = run.step()[0], flying.step()[0]
    assert_array_equal(proposed[0], flown[0])
    assert_array_equal(run.state.x[0], flown[0])
    assert np.array_equal(proposed[1], flown[1]) != breeds
    assert np.allclose(run.state.velocities[1], run.velocities[1]) == breeds


def test_a_mutant_outside_the_box_is_drawn_again(launch):
    method = DE(scale=(0.7, 0.7), crossover=(1, 1), redraws=1000)
    run = launch(method, SIZE, swarms=30, low=[0], high=[1])
    for x, trials in zip(run.x[..., 0], run.step()[0][..., 0], strict=True):
        for i, trial in enumerate(trials):
            mutants = np.array([a + 0.7 * (b - c) for a, b, c in permutations(np.delete(x, i), 3)])
            assert_allclose(abs(mutants - trial).min(), 0, atol=1e-12)
