import numpy as np
import pytest
from scipy.spatial.distance import pdist

from optdesign.swarm import minimize
from optdesign.swarm.recorder import swarm_diameter


@pytest.mark.parametrize(("size", "spread"), [(2, 1), (700, 1), (30, 1e-9), (5, 0)])
def test_the_diameter_is_the_largest_distance_even_in_a_tight_swarm(size, spread):
    x = 400 + spread * np.random.default_rng(0).normal(size=(size, 6))
    assert swarm_diameter(x) == pytest.approx(pdist(x).max(), rel=1e-12, abs=0)


def test_the_history_is_the_running_minimum_by_evaluation_count(method):
    seen = []

    def fun(x):
        seen.append(x @ x)
        return seen[-1]

    result = minimize(fun, [(-1, 2)] * 3, method=method, seed=0, max_evaluations=407)
    assert result.history["fun"].tolist() == [min(seen[:n]) for n in result.history["nfev"]]
    assert result.history.index.tolist() == list(range(result.nit + 1))
    assert result.history["nfev"].iloc[-1] == len(seen)


def test_snapshots_and_diameters_describe_the_same_particles(method):
    result = minimize(
        sum,
        [(0, 1)] * 2,
        method=method,
        seed=0,
        max_evaluations=400,
        diameter=True,
        snapshots=[0, 2, 999],
    )
    assert result.snapshots.index.unique("nit").tolist() == [0, 2]
    for nit in (0, 2):
        expected = pdist(result.snapshots.loc[nit]).max()
        assert result.history.loc[nit, "diameter"] == pytest.approx(expected)
    assert "snapshots" in repr(result)
