import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import optdesign as od

LINE = od.Model("a + b*x", factors=["x"])
PLANE = od.Model.glm("x + y + z")
CUBE = dict.fromkeys("xyz", (-1, 1))


def data(ax, label="sensitivity"):
    [line] = [line for line in ax.lines if line.get_label() == label]
    return np.asarray(line.get_xdata()), np.asarray(line.get_ydata())


def words(ax):
    return " ".join(" ".join(text.get_text() for text in ax.texts).split())


def corners(half_width):
    grid = np.array(np.meshgrid(*[[-half_width, half_width]] * 3)).reshape(3, -1)
    return od.Design(dict(zip("xyz", grid, strict=True)))


def test_a_curve_is_the_variance_function_less_the_number_of_parameters():
    ax = od.Problem(LINE, {"x": (-1, 1)}).verify(od.Design({"x": [-0.5, 0.5]}, [1, 1])).plot()
    x, y = data(ax)
    assert y == pytest.approx(1 + 4 * x**2 - 2)
    assert data(ax, "support")[0].tolist() == [-0.5, 0.5]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "sensitivity")
    assert words(ax).count("0.50") == 2


def test_the_bound_in_the_title_is_rounded_down():
    result = od.Problem(LINE, {"x": (-1, 1)}).solve(n=3)
    assert "0.942809" in result.plot().get_title()  # the root of 8/9 is 0.94280904
    assert "1.000000" not in od.Problem(LINE, {"x": (-1, 1)}).solve().plot().get_title()


@pytest.mark.parametrize("extent", [(-1, 1), list(np.linspace(-1, 1, 21))])
def test_a_profile_is_the_maximum_over_the_other_factors(extent):
    ax = od.Problem(PLANE, dict.fromkeys("xyz", extent)).verify(corners(0.5)).plot()
    assert [panel.get_xlabel() for panel in ax.figure.axes] == ["x", "y", "z"]
    for panel in ax.figure.axes:
        x, y = data(panel)
        assert y == pytest.approx(1 + 4 * (x**2 + 2) - 4, abs=1e-6)


def test_a_profile_follows_a_curved_constraint():
    ball = od.Region(CUBE, ["x^2 + y^2 + z^2 <= 1"])
    x, y = data(od.Problem(PLANE, ball).verify(corners(0.5)).plot())
    assert y[np.abs(x) < 0.99] == pytest.approx(1 + 4 - 4, abs=1e-3)


def test_a_large_table_keeps_its_highest_point():
    x = np.random.default_rng(0).normal(size=50_000)
    x[:2] = -1, 1
    ax = od.Problem(LINE, pd.DataFrame({"x": x})).verify(od.Design({"x": [-1, 1]})).plot()
    shown = data(ax)[1]
    assert len(shown) < 2000
    assert np.nanmax(shown) == pytest.approx(np.max(x**2) - 1)


def test_a_narrow_peak_is_resolved_and_enlarged():
    model = od.Model("1/(1 + exp(-b*(x - a)))", factors=["x"], family="binomial")
    problem = od.Problem(model, {"x": (0, 1e4)}, {"a": 5000, "b": 2})
    result = problem.verify(od.Design({"x": [4999.8, 5000.2]}))
    whole, near = result.plot().figure.axes
    peak = result.sensitivity({"x": np.linspace(4995, 5005, 4001)}).max()
    assert data(whole)[1].max() == pytest.approx(peak, rel=1e-3)
    assert np.ptp(near.get_xlim()) < 5


@pytest.mark.parametrize(
    ("ends", "km", "scale"),
    [((0, 200), 125, "linear"), ((0, 1e4), 1, "symlog"), ((0.01, 1e4), 1, "log")],
)
def test_the_scale_follows_the_support(enzyme, ends, km, scale):
    assert enzyme({"vmax": 1, "km": km}, {"s": ends}).solve().plot().get_xscale() == scale


def test_a_map_leaves_out_what_a_constraint_excludes():
    region = od.Region(dict.fromkeys("xy", (0, 1)), ["x + y <= 1"])
    ax = od.Problem(od.Model.glm("x + y"), region).solve().plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
    coloured = np.vstack([path.vertices for path in ax.collections[0].get_paths()])
    assert 0.99 < coloured.sum(1).max() < 1.05


@pytest.mark.parametrize("extent", [(0, 1), [0, 0.25, 0.5, 0.75, 1]])
def test_a_mixture_of_three_is_a_triangle(extent):
    model = od.Model("a*x + b*y + c*z", factors=["x", "y", "z"])
    region = od.Region(dict.fromkeys("xyz", extent), ["x + y + z == 1"])
    ax = od.Problem(model, region).solve().plot()
    vertices = sorted(zip(*data(ax, "support"), strict=True))
    assert np.array(vertices) == pytest.approx(np.array([[0, 0], [0.5, 0.75**0.5], [1, 0]]))


def test_levels_make_panels_and_stay_text(marked_up):
    figure = marked_up.plot().figure
    figure.canvas.draw()
    assert len(figure.axes) == 3
    assert r"lot = \$\frac_\$" in " ".join(map(words, figure.axes))


@pytest.mark.parametrize(
    "placed", [lambda f: f.subplots(1, 2)[1], lambda f: f.add_axes((0.55, 0.1, 0.35, 0.8))]
)
def test_panels_take_the_place_of_the_given_axes(placed):
    figure, settings = pyplot.figure(), dict(matplotlib.rcParams)
    ax = placed(figure)
    others, box = len(figure.axes), ax.get_position().padded(1e-9)
    assert od.Problem(PLANE, CUBE).verify(corners(1)).plot(ax) is ax
    for panel in [ax, *figure.axes[others:]]:
        assert box.count_contains(panel.get_position().corners()) == 4
    assert len(figure.axes) == others + 2
    assert pyplot.get_fignums() == [figure.number]
    assert dict(matplotlib.rcParams) == settings


def test_the_plot_says_how_to_read_it(enzyme):
    box, design = {"vmax": 75, "km": (100, 150)}, od.Design({"s": [60, 200]}, [1, 1])
    assert "worst parameter values" in words(enzyme(od.Minimax(box)).verify(design).plot())
    assert "necessary condition only" in words(enzyme(od.Hurwicz(box, 0.5)).verify(design).plot())
    assert "may rise above 0" in words(enzyme().verify(design.round(3)).plot())
    assert "cannot estimate" in words(enzyme().verify(od.Design({"s": [60]})).plot())


def test_something_other_than_an_axes_is_refused(enzyme):
    with pytest.raises(od.OptDesignError, match="ax must be one"):
        enzyme().solve().plot(pyplot.subplots(2)[1])


def test_the_excluded_part_of_a_triangle_is_grey_and_its_surroundings_are_white():
    model = od.Model("a*x + b*y + c*z", factors=["x", "y", "z"])
    region = od.Region(dict.fromkeys("xyz", (0, 1)), ["x + y + z == 1", "z <= 0.5"])
    ax = od.Problem(model, region).solve().plot()
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3]
    inside, outside = ax.transData.transform([(0.5, 0.75), (0.9, 0.6)]).astype(int)
    assert pixels[inside[1], inside[0]].tolist() == [0xDD] * 3
    assert pixels[outside[1], outside[0]].tolist() == [0xFF] * 3


def test_the_plot_says_why_all_the_dots_of_a_minimax_design_lie_above_zero():
    model = od.Model("plogis(b * (x - a))", factors=["x"], family="binomial")
    problem = od.Problem(model, {"x": (-1, 4)}, od.Minimax({"a": (0, 2.5), "b": (1, 3)}))
    design = od.Design({"x": [-0.35, 1, 1.65, 2.65]}, [0.23, 0.26, 0.24, 0.27])
    ax = problem.verify(design).plot()
    assert data(ax, "support")[1].min() > 0
    assert "lifts the whole function" in words(ax)
    assert "lifts" not in words(problem.solve().plot())
