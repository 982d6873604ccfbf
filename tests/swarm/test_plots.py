import subprocess
import sys

import matplotlib as mpl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

from optdesign.errors import InputError
from optdesign.swarm import minimize, plot_convergence, plot_diameter, plot_particles


def run(dimension=3, shift=0, **options):
    return minimize(lambda x: x @ x + shift, [(-1, 1)] * dimension, method="de", seed=0, **options)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(
    ("plot", "column"), [(plot_convergence, "fun"), (plot_diameter, "diameter")]
)
def test_histories_are_drawn_against_evaluations(ax, plot, column):
    settings = dict.copy(mpl.rcParams)
    results = {"three": run(diameter=True), "two": run(2, diameter=True)}
    assert plot(results, ax=ax) is ax
    for line, result in zip(ax.lines, results.values(), strict=True):
        assert_array_equal(line.get_xydata(), result.history[["nfev", column]])
    assert [text.get_text() for text in ax.get_legend().texts] == list(results)
    assert (ax.get_xlabel(), ax.get_yscale()) == ("Evaluations", "log")
    assert dict.copy(mpl.rcParams) == settings


def test_negative_values_get_a_linear_scale(ax):
    assert plot_convergence(run(shift=-1e-3), ax=ax).get_yscale() == "linear"


def test_particles_are_drawn_at_the_chosen_iterations(ax):
    result = run(snapshots=[0, 3, 6])
    plot_particles(result, [0, 6], variables=(2, 0), ax=ax)
    for points, nit in zip(ax.collections, [0, 6], strict=True):
        assert_array_equal(points.get_offsets(), result.snapshots.loc[nit][["x[2]", "x[0]"]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[2]", "x[0]")


def test_one_variable_is_drawn_against_the_iteration(ax):
    plot_particles(run(1, snapshots=[4]), ax=ax)
    assert set(ax.collections[0].get_offsets()[:, 1]) == {4}


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot_diameter(run()), "diameter=True"),
        (lambda: plot_convergence([run()]), "dict"),
        (lambda: plot_particles(run()), "snapshots="),
        (lambda: plot_particles(run(snapshots=[0]), [1]), r"snapshots of \[0\]"),
        (lambda: plot_particles(run(snapshots=[9999])), r"snapshots of \[\]"),
        (lambda: plot_particles(run(snapshots=[0]), variables=(0, 3)), "two of 0 to 2"),
    ],
)
def test_a_plot_says_what_it_lacks(draw, message):
    with pytest.raises(InputError, match=message):
        draw()


def test_matplotlib_is_not_loaded_with_the_package():
    code = "import sys, optdesign.swarm; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
