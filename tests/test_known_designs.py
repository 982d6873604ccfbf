"""Default settings reach every published optimum, whatever the seed."""

import numpy as np
import pytest

from tests.known import CASES, problem

APPROXIMATE = [name for name, case in CASES.items() if "n" not in case]
EXACT = [name for name, case in CASES.items() if "n" in case]


def excess(name, loss):
    """How far a loss lies above the best known, relative to it unless it is a logarithm."""
    best = CASES[name]["best_loss"]
    return loss - best if CASES[name]["criterion"] in ("D", "Ds") else np.log(loss / best)


@pytest.mark.parametrize("seeds", [[0], pytest.param([1, 2, 3, 4], marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", APPROXIMATE)
def test_approximate_designs_reach_the_best_loss(name, seeds):
    posed = problem(name)
    for seed in seeds:
        result = posed.solve(seed=seed)
        assert result.converged
        assert -1e-4 < excess(name, result.loss) < 2e-5
        assert result.design.weights.min() > 1e-4
        if "optimism" not in CASES[name]:
            assert 0.9999 <= result.certificate.efficiency_bound <= 1


@pytest.mark.parametrize(("seeds", "wins"), [(1, 1), pytest.param(10, 9, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", EXACT)
def test_exact_designs_reach_the_best_loss_on_nine_seeds_of_ten(name, seeds, wins):
    posed, n = problem(name), CASES[name]["n"]
    results = [posed.solve(n, seed=seed) for seed in range(seeds)]
    assert all(result.design.counts.sum() == n for result in results)
    assert sum(excess(name, result.loss) < 2e-6 for result in results) >= wins
