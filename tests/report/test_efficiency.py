import numpy as np
import pandas as pd
import pytest

import optdesign as od
from optdesign.diagnostics.fragility import works_only_at_guess
from optdesign.solve.compiled import compiled_of

DECAY = od.Problem(od.Model("a * exp(-b * t)", factors=["t"]), {"t": (0, 20)}, {"a": 2, "b": 1})
AT_ONE = od.Design({"t": [0, 1]})


def decay_efficiency(b, t):
    """Of the points 0 and t: the determinant is proportional to (t exp(-b t))², best at 1/b."""
    return b * t * np.exp(1 - b * t)


def test_curves_match_the_closed_form_and_skip_a_flat_parameter():
    ax = DECAY.plot_efficiency({"_early": AT_ONE, "$late": od.Design({"t": [0, 2]})})
    assert (ax.get_xlabel(), len(ax.figure.axes)) == ("b", 1)
    for line, t in zip(ax.lines, (1, 2), strict=False):
        b, efficiency = line.get_data()
        assert (b[0], b[-1]) == (0.5, 1.5)
        assert efficiency == pytest.approx(decay_efficiency(b, t), abs=1e-5)
    assert [text.get_text() for text in ax.get_legend().texts] == ["_early", r"\$late"]


def test_a_range_far_from_the_guess_is_still_right():
    ax = DECAY.plot_efficiency(od.Design({"t": [0, 0.01]}), {"b": (1, 500)})
    b, efficiency = ax.lines[0].get_data()
    assert ax.get_xscale() == "log"
    assert efficiency == pytest.approx(decay_efficiency(b, 0.01), abs=1e-5)


def test_scenarios_are_points():
    line = DECAY.plot_efficiency(AT_ONE, pd.DataFrame({"b": [2, 0.5, 3]})).lines[0]
    assert line.get_linestyle() == "None"
    assert line.get_ydata() == pytest.approx(decay_efficiency(np.array([2, 0.5, 3]), 1), abs=1e-5)


def test_two_parameters_give_a_map_for_each_design_with_its_worst_corner():
    model = od.Model("exp(-b * c * t) * a", factors=["t"], parameters=["a", "b", "c"])
    problem = od.Problem(
        model, {"t": (0, 20)}, dict.fromkeys("abc", 1), criterion=od.criteria.Ds(["a", "b*c"])
    )
    ax = problem.plot_efficiency({"one": AT_ONE, "same": AT_ONE}, {"b": (1, 2), "c": (1, 1.5)})
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.figure.axes)) == ("b", "c", 2)
    assert ax.lines[0].get_xydata().tolist() == [[2, 1.5]]
    assert ax.texts[0].get_text() == f"one: lowest {decay_efficiency(3, 1):.3f}"


def test_three_parameters_give_profiles_that_peak_at_the_guess():
    model = od.Model("exp(-a*t) + d^h/(e^h + d^h)", factors=["t", "d"])
    region = {"t": [0, 0.5, 1, 2, 4], "d": [0.5, 1, 1.5, 2, 3, 4, 8]}
    result = od.Problem(model, region, {"a": 1, "h": 2, "e": 2}).solve()
    axes = result.plot_efficiency().figure.axes
    assert [ax.get_xlabel() for ax in axes] == ["a", "h", "e"]
    for ax, guess in zip(axes, (1, 2, 2), strict=True):
        assert np.interp(guess, *ax.lines[0].get_data()) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("mean", ["a / (x - c)", "a * log(x - c)"])
def test_the_default_range_stops_short_of_undefined_values(mean):
    problem = od.Problem(od.Model(mean, factors=["x"]), {"x": (1, 5)}, {"a": 1, "c": 0.9})
    c = problem.plot_efficiency(od.Design({"x": [1.2, 3]})).lines[0].get_xdata()
    assert c.min() < 0.9 < c.max() < 1


def test_without_parameter_values_there_is_one_bar():
    problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
    [bar] = problem.plot_efficiency(od.Design({"x": [-0.5, 0.5]})).patches
    assert bar.get_width() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("designs", "over", "message"),
    [
        ({}, None, "Give a design"),
        ([0, 1], None, "od.Design"),
        (AT_ONE, [1, 2], "over must be"),
        (AT_ONE, {"bb": (1, 2)}, "bb"),
        (AT_ONE, pd.DataFrame({"bb": [1]}), "bb"),
    ],
)
def test_bad_input_is_named(designs, over, message):
    with pytest.raises(od.OptDesignError, match=message):
        DECAY.plot_efficiency(designs, over)


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_map_follows_the_box_ends_at_one_and_keeps_its_cross_off_the_frame(names):
    model = od.Model("plogis(b * (x - a))", factors=["x"], family="binomial")
    box = {name: {"a": (0, 1), "b": (1, 2)}[name] for name in names}
    problem = od.Problem(model, {"x": (-3, 4)}, od.Minimax(box))
    ax = problem.plot_efficiency(od.Design({"x": [-0.5, 1.5]}))
    assert ax.get_xlabel() + ax.get_ylabel() == names
    assert ax.collections[0].levels[-1] == 1
    [(x, y)] = ax.lines[0].get_xydata()
    assert ax.viewLim.fully_contains(x, y)


def test_the_legend_takes_no_room_above_one():
    ax = DECAY.plot_efficiency(dict.fromkeys("pqrs", AT_ONE))
    low, high = ax.get_ylim()
    assert high - 1 < 0.05 * (high - low)
    ax.figure.canvas.draw()
    assert ax.bbox.x1 <= ax.get_legend().get_window_extent().x0 < ax.figure.bbox.x1


@pytest.mark.slow
def test_a_singular_design_is_shown_to_work_only_at_the_guess(tmp_path):
    model = od.Model("plogis(a + b*x)", factors=["x"], family="binomial")
    ed90 = od.criteria.C("(qlogis(.9) - a) / b")
    problem = od.Problem(model, {"x": (-2, 4)}, {"a": -2, "b": 1.5}, criterion=ed90)
    result = problem.solve(n=40)
    ax = problem.plot_efficiency(result, {"b": (1, 2)})
    assert not ax.lines[0].get_ydata().any()
    assert ax.collections[0].get_offsets().tolist() == [pytest.approx([1.5, 1], abs=1e-4)]
    filled, dots = problem.plot_efficiency(result).collections
    assert filled.zmax == 0
    assert [-2, 1.5] in dots.get_offsets().tolist()
    result.report(tmp_path / "r.md")
    assert "works only at the guess" in (tmp_path / "r.md").read_text(encoding="utf-8")
    assert not works_only_at_guess(compiled_of(problem), od.Design({"x": [0, 3]}))


def test_a_singular_design_may_work_everywhere():
    intercept = od.Problem(DECAY.model, DECAY.region, DECAY.theta, criterion=od.criteria.C("a"))
    assert not works_only_at_guess(compiled_of(intercept), od.Design({"t": [0]}))
