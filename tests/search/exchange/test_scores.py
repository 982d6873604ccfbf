"""The kernel and the NumPy path score each move as generalised least squares does."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.search.context import SearchContext
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.building import over_the_region
from optdesign.search.exchange.compiled import Arrays, CompiledChains
from optdesign.search.exchange.general import GeneralChains
from optdesign.search.exchange.lattice import Product
from optdesign.search.exchange.losses import LatticeLosses
from optdesign.search.exchange.rules import Rules
from optdesign.solve.compiled import compiled_of

pytest.importorskip("optdesign.search.exchange._kernel", reason="installed without a compiler")

LEVELS, N = np.array([-1.0, 0, 1]), 15
MARKS = np.kron(np.eye(5), np.ones((3, 1)))
NO_SLOPES = np.zeros(1), np.zeros(1)
SCENARIOS = [{"a": 0.2, "b": 1, "c": -0.5, "d": 0.3}, {"a": 0.2, "b": 0.2, "c": 0.8, "d": -0.4}]


def rows(x):
    w, s, t = x.T
    return np.column_stack([w, s * t, t * t, s])


def log_loss(x, criterion, ratio, family):
    """Up to a constant. Fixed blocks are random ones of a huge variance."""
    each = []
    for theta in SCENARIOS:
        weights = np.exp(rows(x) @ list(theta.values())) if family == "poisson" else np.ones(N)
        covariance = np.diag(1 / weights) + (1e7 if ratio is None else ratio) * MARKS @ MARKS.T
        inverse = np.linalg.inv(rows(x).T @ np.linalg.solve(covariance, rows(x)))
        logs = {
            "D": np.linalg.slogdet(inverse)[1] / 4,
            "Ds": np.linalg.slogdet(inverse[1:3, 1:3])[1] / 2,
            "A": np.log(np.trace(inverse)),
        }
        each.append(logs[criterion])
    return max(each)


def posed(criterion, ratio, family, by_factors):
    link = "log" if family == "poisson" else None
    model = od.Model("a*w + b*s*t + c*t^2 + d*s", factors=list("wst"), family=family, link=link)
    hard = ["w"] if ratio else []
    problem = od.Problem(
        model,
        dict.fromkeys("wst", od.Levels(LEVELS)),
        od.Minimax(pd.DataFrame(SCENARIOS)) if link else SCENARIOS[0],
        criterion=od.criteria.Ds(["b", "c"]) if criterion == "Ds" else criterion,
        structure=None if ratio == 0 else od.Blocks([3] * 5, ratio, hard),
    )
    return on_a_lattice(problem, by_factors)


def on_a_lattice(problem, by_factors=False):
    compiled = compiled_of(problem)
    solver = compiled.solver(SearchContext(), N)
    solver.optimum()
    rules = Rules.read(solver.on_region, None, None, None)
    admissible = Admissible(solver, rules, N, compiled.layout)
    points = np.array(list(itertools.product(LEVELS, repeat=3)))
    lattice = over_the_region(solver.on_region, admissible, points, points[:0])
    lattice = Product(admissible.layout, [LEVELS] * 3) if by_factors else lattice
    return LatticeLosses(solver.sketch(), admissible, lattice, N)


def drawn(lattice, seed):
    shape = N, len(lattice.sizes)
    return lattice.conforming(np.random.default_rng(seed).integers(lattice.sizes, size=shape))


def true_rises(lattice, codes, slot, *case):
    trials = np.repeat(codes[None], len(lattice.moves), axis=0)
    trials[np.arange(len(trials)), slot, lattice.moves[:, 0]] = lattice.moves[:, 1]
    after = np.array([log_loss(x, *case) for x in lattice.points(trials)])
    rises = after - log_loss(lattice.points(codes), *case)
    return np.where((trials == codes).all((1, 2)), np.inf, rises)


NORMAL = list(itertools.product(["D", "Ds", "A"], [0, 2, None], ["gaussian"], [False, True]))
COUNTS = [(criterion, 0, "poisson", False) for criterion in ("D", "A")]


@pytest.mark.parametrize("case", [*NORMAL, *COUNTS], ids=str)
def test_the_kernel_scores_rightly_after_thousands_of_updates(case):
    losses = posed(*case)
    codes = drawn(losses.lattice, 0)[None]
    chain = CompiledChains(Arrays.of(losses), codes, np.ones((1, N)), SearchContext()).chains[0]
    assert chain.sweep(0.05, 400, NO_SLOPES) > 1000
    for slot in (0, 7):
        expected = true_rises(losses.lattice, np.array(chain.codes), slot, *case[:3])
        # The kernel takes Ds as a limit of two determinants, which is good to four digits.
        np.testing.assert_allclose(chain.scores(slot, NO_SLOPES), expected, atol=2e-4)


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize(("share", "is_dense"), [(0, True), (1, False)])
def test_a_list_scores_rightly_by_dense_and_sparse_columns(share, is_dense, criterion, monkeypatch):
    def loss(x):
        inverse = np.linalg.inv((f := np.column_stack([x, x * x, x[:, 0] * x[:, 1]])).T @ f)
        return np.linalg.slogdet(inverse)[1] / 7 if criterion == "D" else np.log(np.trace(inverse))

    monkeypatch.setattr("optdesign.search.exchange.compiled._DENSE", share)
    model = od.Model.glm("0 + w + s + t + I(w^2) + I(s^2) + I(t^2) + w:s")
    losses = on_a_lattice(
        od.Problem(model, dict.fromkeys("wst", od.Levels(LEVELS)), criterion=criterion)
    )
    arrays, lattice = Arrays.of(losses), losses.lattice
    assert arrays.listed
    assert bool(arrays.dense.size) == is_dense
    chains = CompiledChains(arrays, drawn(lattice, 0)[None], np.ones((1, N)), SearchContext())
    chain = chains.chains[0]
    assert chain.sweep(0.05, 100, NO_SLOPES) > 300
    x = lattice.points(np.array(chain.codes))
    expected = [
        np.inf if (point == x[0]).all() else loss(np.vstack([point, x[1:]])) - loss(x)
        for point in lattice.listed
    ]
    np.testing.assert_allclose(chain.scores(0, NO_SLOPES), expected, atol=1e-5)  # it has a ridge


@pytest.mark.parametrize("case", [*NORMAL, *COUNTS, ("D", 2, "poisson", False)], ids=str)
def test_numpy_scores_rightly(case):
    losses = posed(*case)
    codes, window = drawn(losses.lattice, 1), np.array([2, 9])
    chains = GeneralChains(losses, codes[None], np.ones((1, N)), SearchContext())
    _, rises, _, exact = chains.scores(window, NO_SLOPES)
    assert exact
    for slot, found in zip(window, rises[0], strict=True):
        expected = true_rises(losses.lattice, codes, slot, *case[:3])
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.fixture(scope="module")
def split_plot():
    return posed("A", 2, "gaussian", True)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), temperature=st.sampled_from([0, 0.01, 10]))
def test_a_chain_keeps_its_plots_and_its_best_design(split_plot, seed, temperature):
    lattice, lots = split_plot.lattice, np.ones((1, N))
    codes = drawn(lattice, seed)[None]
    for chains in (
        CompiledChains(Arrays.of(split_plot), codes, lots, SearchContext(seed)),
        GeneralChains(split_plot, codes, lots, SearchContext(seed)),
    ):
        chains.sweep(temperature, 3, NO_SLOPES)
        assert not np.ptp(lattice.points(chains.best)[0, :, 0].reshape(5, 3), axis=1).any()
        assert split_plot.log_losses(chains.best, lots) <= split_plot.log_losses(codes, lots)
