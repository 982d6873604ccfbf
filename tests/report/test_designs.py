import numpy as np
import pytest

import optdesign as od

LINE = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})


def test_each_design_has_a_row_with_its_efficiency():
    designs = {"ends": od.Design({"x": [-1, 1]}, [1, 3]), "ours": od.Design({"x": [-0.5, 0.5]})}
    ax = LINE.compare(designs).plot()
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == [f"ends\nefficiency {0.75**0.5:.4f}", "ours\nefficiency 0.5000"]
    ends, ours = ax.collections
    assert ours.get_offsets().tolist() == [[-0.5, 1], [0.5, 1]]
    assert ends.get_sizes()[1] / ends.get_sizes()[0] == pytest.approx(3)


@pytest.mark.parametrize(("factors", "labels"), [("xy", "xx"), ("xyz", "xyz")])
def test_two_factors_give_a_panel_a_design_and_more_a_panel_a_factor(factors, labels):
    problem = od.Problem(od.Model.glm(" + ".join(factors)), dict.fromkeys(factors, (-1, 1)))
    best = problem.solve()
    ax = problem.compare({"best": best, "rounded": best.design.round(16)}).plot()
    assert "".join(panel.get_xlabel() for panel in ax.figure.axes) == labels


def test_efficiency_by_n_has_a_gap_where_there_is_no_design():
    ax = LINE.efficiency_by_n([1, 2, 3]).plot()
    assert ax.lines[0].get_ydata() == pytest.approx([np.nan, 1, (8 / 9) ** 0.5], nan_ok=True)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("number of runs", "efficiency")


def test_ordinary_times_keep_a_linear_axis_and_only_repeated_runs_are_labelled():
    problem = od.Problem(od.Model("a + b*t", factors=["t"]), {"t": (0, 24)})
    ax = problem.compare({"ours": od.Design({"t": [0.4, 2, 9.5, 10, 24, 24]})}).plot()
    assert ax.get_xscale() == "linear"
    assert len(ax.collections[0].get_offsets()) == 5
    assert [(t.get_text(), t.xy[0]) for t in ax.texts if t.get_text().isdigit()] == [("2", 24)]
