"""The plots of a design's response, variance and aliases show the right numbers."""

import itertools

import numpy as np
import pytest
from matplotlib import pyplot

import optdesign as od

LINE = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}, {"a": 3, "b": 2})
KINDS = ["response", "design", "variance", "fds", "aliases"]


def test_the_band_of_a_chance_stays_between_zero_and_one():
    model = od.Model(["c1 - b * x", "c2 - b * x"], factors=["x"], family="cumulative")
    result = od.Problem(model, {"x": (0, 6)}, {"c1": 2, "c2": 4, "b": 1}).solve()
    panels = result.plot(kind="response", n=4).figure.axes
    edges = np.concatenate([line.get_ydata() for ax in panels for line in ax.lines[:2]])
    assert (edges.min(), edges.max()) == (0, 1)


def test_the_band_and_the_variance_of_a_line():
    result = LINE.solve()
    low, high, mean = (
        line.get_xydata() for line in result.plot(kind="response", sigma=2, n=8).lines[:3]
    )
    x = mean[:, 0]
    assert mean[:, 1] == pytest.approx(3 + 2 * x)
    assert high[:, 1] - low[:, 1] == pytest.approx(2 * 1.96 * 2 * np.sqrt((1 + x**2) / 8))
    x, variance = result.plot("variance").lines[0].get_xydata().T
    assert variance == pytest.approx(1 + x**2)


def test_the_fraction_of_the_design_space_is_overlaid_for_each_design():
    comparison = LINE.compare({"ends": LINE.solve(4), "near": od.Design({"x": [-0.5, 0.5]})})
    ends, near = (line.get_xydata().T for line in comparison.plot(kind="fds").lines)
    assert ends[1] == pytest.approx((1 + ends[0] ** 2) / 4, abs=1e-3)
    assert near[1] == pytest.approx((1 + 4 * near[0] ** 2) / 2, abs=3e-3)


def test_a_half_fraction_has_each_factor_aliased_with_the_other_two():
    runs = np.array([(a, b, a * b) for a, b in itertools.product([-1, 1], repeat=2)])
    problem = od.Problem(od.Model.glm("a + b + c"), dict.fromkeys("abc", (10, 30)))
    ax = problem.verify(od.Design(dict(zip("abc", 20 + 10 * runs.T, strict=True)))).plot(
        kind="aliases"
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        "a",
        "b",
        "c",
        "a:b",
        "a:c",
        "b:c",
    ]
    assert np.asarray(ax.images[0].get_array()) == pytest.approx(np.eye(6) + np.eye(6)[::-1])


def _population():
    model = od.Model("100 / v * exp(-k * t)", factors=["t"]).population(
        {"k": 0.1}, {"additive": 0.1}
    )
    return od.Problem(model, {"t": od.Samples(2, [1, 4, 12])}, {"v": 10, "k": 0.2}).solve(8)


def _several():
    parts = [od.Problem(od.Model.glm(f), {"x": (0, 1), "z": (0, 1)}) for f in ("x + z", "x * z")]
    return od.Problem.maximin(parts).solve(6, prove=False)


def _posed(formula, region, theta=None, family="gaussian", **options):
    problem = od.Problem(od.Model.glm(formula, family), region, theta, **options)
    return lambda: problem.solve(None if "structure" in options else 8, prove=False)


MIXTURE = od.Region(dict.fromkeys("abc", (0, 1)), ["a + b + c == 1"])
PROBLEMS = {
    "population": _population,
    "several": _several,
    "mixture": _posed("0 + a + b + c", MIXTURE, dict.fromkeys("abc", 1)),
    "categories": _posed("g + h", {"g": ["a", "$b$"], "h": [False, True]}),
    "curves": _posed(
        "x + g", {"x": (0, 4), "g": ["a", "b"]}, {"Intercept": -2, "x": 1, "g[T.b]": 1}, "binomial"
    ),
    "blocks": _posed(
        "a + b + c", dict.fromkeys("abc", od.Levels([-1, 1])), structure=od.Blocks([4, 4])
    ),
    "singular": _posed("x + I(x^2)", {"x": (-1, 1)}, criterion=od.criteria.C("x")),
}


@pytest.mark.slow
@pytest.mark.parametrize("make", PROBLEMS.values(), ids=PROBLEMS)
def test_every_kind_is_drawn_for_a_result_and_for_a_comparison(make):
    result = make()
    comparison = result.problem.compare({"one": result, "two": result.design})
    for subject, kind in itertools.product([result, comparison], KINDS):
        ax = subject.plot(kind=kind)
        ax.figure.canvas.draw()
        assert ax.get_title()
        assert ax.lines or ax.collections or ax.images
        pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "words"), [({"kind": "fsd"}, "Choose from"), ({"n": 5}, "sigma and n are for")]
)
def test_a_wrong_request_is_refused(options, words):
    with pytest.raises(od.OptDesignError, match=words):
        LINE.solve().plot(**options)
