import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.floats(1e-4, 1), min_size=1, max_size=8), st.integers(0, 10**6))
def test_rounding_meets_the_condition_of_pukelsheim_and_rieder(weights, more):
    design = od.Design({"x": range(len(weights))}, weights)
    rounded = design.round(len(weights) + more)
    assert rounded.counts.sum() == len(weights) + more
    assert rounded.points.equals(design.points)
    assert ((rounded.counts - 1) / design.weights).max() <= (
        rounded.counts / design.weights
    ).min() * (1 + 1e-12)


def test_a_run_sheet_is_a_seeded_shuffle():
    design = od.Design({"dose": [0, 5], "run": ["a", "b"]}, counts=[20, 10])
    sheet = design.runs(1)
    assert sheet["design_run"].tolist() == list(range(1, 31))
    assert sheet["run"].value_counts().to_dict() == {"a": 20, "b": 10}
    assert sheet.equals(design.runs(1))
    assert not sheet.equals(design.runs(2))


def test_a_design_cannot_be_changed_through_its_parts():
    design = od.Design({"x": [0, 1]}, [1, 3])
    design.weights[0] = 9
    frame = design.points
    frame.loc[0, "x"] = 9
    assert design.to_frame().to_numpy().tolist() == [[0, 0.25], [1, 0.75]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: od.Design({"x": [0, 1]}, [1]), "2 points but 1 weights"),
        (lambda: od.Design({"x": [0, 1]}, [1, -1]), "negative"),
        (lambda: od.Design({"x": [0, 1]}, counts=[1.5, 1]), "whole numbers"),
        (lambda: od.Design({"x": [0, 1]}, [1, 1], counts=[1, 1]), "not both"),
        (lambda: od.Design({"x": [0, np.nan]}), "row 2"),
        (lambda: od.Design({"x": [0, 1], "z": [0]}), "equally long"),
        (lambda: od.Design({"x": []}), "no rows"),
        (lambda: od.Design([0, 1]), "dict of columns"),
        (lambda: od.Design({"x": [0, 1]}, [1, 1]).runs(), r"round\(n\)"),
        (lambda: od.Design({"x": [0, 1, 2]}).round(2), "smallest n that works is 3"),
    ],
)
def test_bad_designs_are_refused(make, message):
    with pytest.raises(od.OptDesignError, match=message):
        make()


@pytest.mark.parametrize("seed", [-1, 1.5, "a"])
def test_a_run_sheet_refuses_a_bad_seed(seed):
    with pytest.raises(od.OptDesignError, match="seed must be a whole number"):
        od.Design({"x": [0, 1]}).runs(seed)


def test_named_blocks_come_in_order_and_their_runs_do_not():
    days = od.Blocks([2] * 6, name="day")
    design = od.Problem(od.Model.glm("x"), {"x": [-1, 0, 1]}, structure=days).solve().design
    sheets = [design.runs(seed) for seed in range(3)]
    assert all(sheet["day"].tolist() == np.repeat(range(1, 7), 2).tolist() for sheet in sheets)
    assert len({tuple(sheet["x"]) for sheet in sheets}) > 1


@pytest.mark.filterwarnings("ignore:.*whole plots")
def test_named_whole_plots_stay_in_random_order():
    loads = od.Blocks([2] * 4, variance_ratio=1, hard_to_change="w", name="load")
    region = dict.fromkeys("wx", od.Levels([-1, 1]))
    design = od.Problem(od.Model.glm("w + x"), region, structure=loads).solve().design
    assert len({tuple(design.runs(seed)["load"]) for seed in range(5)}) > 1


def test_rounded_settings_keep_one_order_of_the_columns_in_every_row():
    plate = od.Crossed(od.Blocks([3] * 3), od.Blocks([3] * 3))
    cubic = od.Model.glm("x + I(x^2) + I(x^3)")
    design = od.Problem(cubic, {"x": (0, 1)}, structure=plate).solve().design
    sheet = design.runs(1)
    assert set(sheet["x"]) != set(design.points["x"])
    columns = sheet["block2"].to_numpy().reshape(3, 3)
    assert (columns == columns[0]).all()
