"""A feature that asks for nothing must give what the plain problem gives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od

SIGNS = od.Levels([-1, 1])
EMAX = od.Model("e0 + emax * x^h / (ed50^h + x^h)", factors=["x"])
GUESS = {"e0": 0, "emax": 1, "ed50": 0.3, "h": 2}
DECAY = od.Model("a * exp(-k * x)", factors=["x"])
NAMES = ["x", *(f"z{i}" for i in range(14))]

#: The parts of each problem, and a size for its exact designs.
PLAIN = {
    "screen": ((od.Model.glm(" + ".join(NAMES)), dict.fromkeys(NAMES, SIGNS)), "D", 16),
    "surface": ((od.Model.glm("quad(x, z)"), {"x": [-1, 0, 1], "z": [-1, 0, 1]}), "I", 8),
    "curve": ((EMAX, {"x": (0.001, 1)}, GUESS), "D", 10),
    "box": ((DECAY, {"x": (0, 4)}, od.Minimax({"a": 1, "k": (0.5, 2)})), "A", 5),
}
IDLE = {
    "a share at most": {"allocation": od.Share("x > 0.2", at_most=0.99)},
    "a share at least": {"allocation": od.Share("x > 0.2", at_least=0.01)},
}


def pose(name, **features):
    parts, criterion, _ = PLAIN[name]
    return od.Problem(*parts, **({"criterion": criterion} | features))


def cases(names=PLAIN):
    return [
        pytest.param(name, n, marks=[pytest.mark.slow] if name in ("screen", "box") else [])
        for name in names
        for n in (None, PLAIN[name][2])
    ]


def assert_as_good(problem, result, plain):
    """Both are judged in the plain problem. Each is certified to within 0.9999."""
    assert problem.loss(result) == pytest.approx(plain.loss, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("rule", IDLE)
@pytest.mark.parametrize(("name", "n"), cases())
def test_an_idle_rule_changes_neither_the_design_nor_its_proof(name, n, rule):
    plain, ruled = pose(name).solve(n), pose(name, **IDLE[rule]).solve(n)
    assert (ruled.design, ruled.loss) == (plain.design, plain.loss)
    assert ruled.certificate.proved == plain.certificate.proved
    assert ruled.certificate.efficiency_bound == plain.certificate.efficiency_bound
    assert "None of them binds" in " ".join(ruled.summary().split())


@pytest.mark.parametrize(("name", "n"), cases(["surface", "curve"]))
def test_an_idle_least_efficiency(name, n):
    modest = od.criteria.Constrained(PLAIN[name][1], [("A", 0.05)])
    assert pose(name, criterion=modest).solve(n).loss == pose(name).solve(n).loss


@pytest.mark.parametrize("cap", [0.5, 1 / 16])
def test_an_idle_cap_on_a_screen(cap):
    """Eleven factors in 12 or 16 distinct runs are orthogonal."""
    model, region = od.Model.glm(" + ".join(NAMES[:11])), dict.fromkeys(NAMES[:11], SIGNS)
    assert od.Problem(model, region, allocation=od.Cap(cap)).solve(16).loss < 1e-9


@pytest.mark.parametrize(("name", "n"), cases())
def test_an_average_of_one_model(name, n):
    plain = pose(name)
    assert_as_good(plain, od.Problem.average([plain]).solve(n), plain.solve(n))


@pytest.mark.parametrize(("name", "n"), cases())
def test_a_budget_of_unit_cost(name, n):
    plain, runs = pose(name), PLAIN[name][2]
    result = pose(name, allocation=od.Budget("1", runs)).solve(n and "auto")
    assert result.n == pytest.approx(runs)
    assert_as_good(plain, result, plain.solve(n))


def test_an_ample_budget_for_so_many_runs():
    plain = pose("screen")
    result = pose("screen", allocation=od.Budget("2 + x", 1000)).solve(16)
    assert_as_good(plain, result, plain.solve(16))


@pytest.mark.parametrize("name", PLAIN)
def test_blocks_whose_variance_is_next_to_nothing(name):
    plain, n = pose(name), PLAIN[name][2]
    blocks = od.Blocks([n // 2, n - n // 2], variance_ratio=1e-9)
    assert_as_good(plain, pose(name, structure=blocks).solve(), plain.solve(n))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(4, 9), st.floats(0.05, 0.95), st.integers(0, 3))
def test_a_rule_holds_and_costs_nothing_unless_it_binds(n, most, seed):
    parts = od.Model.glm("x + I(x^2)"), {"x": np.linspace(-1, 1, 5).tolist()}
    plain = od.Problem(*parts).solve(n, seed=seed)
    ruled = od.Problem(*parts, allocation=od.Share("x >= 1", at_most=most)).solve(n, seed=seed)

    def share(result):
        return result.design.weights[result.design.points["x"] >= 1].sum()

    assert share(ruled) <= most + 1e-9
    assert ruled.loss >= plain.loss - 1e-9
    assert share(plain) > most or ruled.loss == pytest.approx(plain.loss)
