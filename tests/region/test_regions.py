import itertools

import numpy as np
import pandas as pd
import pytest

import optdesign as od
from tests.known import LINE, MENTEN, QUADRATIC, information, points, powers

PLANE = od.Model("a + b*x1 + c*x2", factors=["x1", "x2"])
SQUARE = {"x1": (0, 1), "x2": (0, 1)}


def test_a_triangle_is_supported_on_its_corners():
    design = od.Problem(PLANE, od.Region(SQUARE, ["x1 + x2 <= 1"])).solve().design
    assert design.points.to_numpy() == pytest.approx(np.array([[0, 0], [0, 1], [1, 0]]), abs=1e-9)


def test_a_disc_has_the_loss_of_a_regular_polygon():
    disc = od.Region({"x1": (-1, 1), "x2": (-1, 1)}, ["x1^2 + x2^2 <= 1"])
    result = od.Problem(PLANE, disc).solve()
    assert result.loss == pytest.approx(np.log(4))
    assert np.square(result.design.points).sum(axis=1).max() <= 1 + 1e-12


def test_a_region_in_two_pieces_is_searched_whole():
    result = od.Problem(
        QUADRATIC, od.Region({"x": (-1, 1)}, ["x^2 >= 0.25"]), criterion="G"
    ).solve()
    assert result.loss == pytest.approx(3, rel=1e-5)
    assert np.abs(points(result.design)).min() == pytest.approx(0.5)


def test_a_boundary_does_not_crowd_out_the_peaks_inside():
    """Most of the interval is cut away, and the variance of this design peaks in the middle."""
    region = od.Region({"x": (-1, 7)}, ["(x - 7)^2 >= 36"])
    design = od.Design({"x": [-1, 0.0137, 1]}, [0.334, 0.332, 0.334])
    inverse = np.linalg.inv(information(powers(points(design)), design.weights))
    scan = powers(np.linspace(-1, 1, 200_001))
    loss = od.Problem(QUADRATIC, region, criterion="G").loss(design)
    assert loss == pytest.approx(((scan @ inverse) * scan).sum(1).max(), rel=1e-8)


@pytest.mark.parametrize("size", [3, 5])
def test_scheffes_quadratic_mixture_is_supported_on_the_lattice(size):
    names = [f"x{i}" for i in range(size)]
    model = od.Model.glm(f"({' + '.join(names)})^2 - 1")
    region = od.Region(dict.fromkeys(names, (0, 1)), [f"{' + '.join(names)} == 1"])
    design = od.Problem(model, region).solve().design
    count = size * (size + 1) // 2
    assert design.weights == pytest.approx(np.full(count, 1 / count), abs=1e-6)
    assert 2 * design.points.to_numpy() == pytest.approx(
        (2 * design.points).round().to_numpy(), abs=1e-5
    )


def test_levels_are_cut_by_constraints_up_to_rounding():
    tenths = np.linspace(0, 1, 11)
    region = od.Region({"x1": tenths, "x2": tenths}, ["x1 + x2 <= 0.3"])
    assert od.Problem(PLANE, region).solve().design.points.max().tolist() == pytest.approx(
        [0.3, 0.3]
    )


def test_text_levels_come_back_as_text():
    model = od.Model.glm("x + C(lot)")
    result = od.Problem(model, {"x": (0, 1), "lot": ["b", "a", "=c"]}).solve()
    assert set(result.design.points["lot"]) == {"a", "b", "=c"}
    assert result.loss == pytest.approx(np.log(4 * 27))


def test_a_categorical_keeps_its_kind_and_its_order(tmp_path):
    region = {"g": pd.Categorical([1, 2, 3], categories=[2, 3, 1])}
    od.Problem(od.Model.glm("g"), region).solve().save(tmp_path / "saved.json")
    assert od.load(tmp_path / "saved.json").problem.model.parameters == (
        "Intercept",
        "g[T.3]",
        "g[T.1]",
    )


def test_a_rare_candidate_in_a_long_table_is_found():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(60_000), "lot": "a", "note": "ignored"})
    table.loc[[7, 50_000], "lot"] = ["c", "b"]
    result = od.Problem(od.Model.glm("x + C(lot)"), table).solve()
    assert set(result.design.points["lot"]) == {"a", "b", "c"}
    assert (result.converged, result.certificate.basis) == (True, "enumeration")


def test_a_large_grid_gives_single_points_and_no_clusters():
    grid = np.linspace(-1, 1, 201)
    model = od.Model.glm("x1 * x2 + I(x1**2) + I(x2**2)")
    design = od.Problem(model, {"x1": grid, "x2": grid}).solve().design
    assert design.points.to_numpy() == pytest.approx(
        np.array([*itertools.product([-1, 0, 1], repeat=2)])
    )
    assert sorted(set(design.weights.round(4))) == [0.0802, 0.0962, 0.1458]  # Kiefer (1961)


def test_more_combinations_than_can_be_listed_are_searched():
    names = [f"x{i}" for i in range(7)]
    result = od.Problem(
        od.Model.glm(" + ".join(names)), dict.fromkeys(names, range(-10, 11))
    ).solve()
    assert result.loss == pytest.approx(-7 * np.log(100), abs=1e-4)
    assert result.certificate.basis == "search"


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e9])
def test_the_units_of_a_factor_and_of_parameters_change_nothing(unit):
    design = od.Problem(MENTEN, {"x": (0, 200 * unit)}, {"a": 1e12, "b": 125 * unit}).solve().design
    assert points(design) / unit == pytest.approx([125 * 200 / 450, 200], rel=1e-6)


@pytest.mark.parametrize(("low", "high"), [(0.999, 1.001), (1990, 2020), (0, 1e6)])
def test_a_cubic_is_not_singular_on_a_narrow_or_wide_range(low, high):
    cubic = od.Model("a + b*x + c*x^2 + d*x^3", factors=["x"])
    result = od.Problem(cubic, {"x": (low, high)}).solve()
    coded = (2 * points(result.design) - low - high) / (high - low)
    assert coded == pytest.approx([-1, -(5**-0.5), 5**-0.5, 1], abs=1e-3)
    assert result.loss == pytest.approx(np.log(3125 / 16) - 12 * np.log((high - low) / 2), abs=1e-4)
    assert result.converged


def test_a_feature_a_billionth_of_the_range_is_found():
    decay = od.Model("a*exp(-b*x)", factors=["x"])
    design = od.Problem(decay, {"x": (0, 1e6)}, {"a": 1, "b": 1e3}).solve().design
    assert points(design) == pytest.approx([0, 1e-3], rel=1e-6)


def test_a_steep_step_in_the_middle_of_the_range_is_found():
    steep = od.Model("plogis(a + b*x)", factors=["x"], family="binomial")
    design = od.Problem(steep, {"x": (0, 1000)}, {"a": -3.1e6, "b": 1e4}).solve().design
    assert 1e4 * points(design) - 3.1e6 == pytest.approx([-1.5434, 1.5434], abs=1e-3)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ({"x": [0, 1]}, r"\(0, 1\) for the interval, or od.Levels\(\[0, 1\]\)"),
        ({"x": (1, 0)}, r"reversed. Write it \(0, 1\)"),
        ({"x": (1, 1)}, "empty"),
        ({"x": []}, "empty"),
        ({"x": (0, np.inf)}, "finite"),
        ({"x": (0, 1, 2)}, "two numbers"),
        ({"x": [0, "a", 2]}, "all numbers or all text"),
        ({"X": (0, 1)}, "Did you mean 'x'"),
        ({"x": range(10**9)}, "at most 50,000,000"),
        (pd.DataFrame({"x": [0, np.nan]}), "row 2"),
        (pd.DataFrame({"x": []}), "no rows"),
        (pd.DataFrame({"xx": [0, 1]}), "no column 'x'"),
        (od.Region({"x": (0, 1)}, ["x >= 2"]), "region is empty"),
        (od.Region({"x": [0, 1, 2]}, ["x >= 3"]), "region is empty"),
        ((0, 1), "A region is a dict"),
    ],
)
def test_bad_regions_are_refused(region, message):
    with pytest.raises(ValueError, match=message):
        od.Problem(LINE, region)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((0, 150, 5), list(range(0, 151, 5))),
        ((-0.3, 0.3, 0.1), [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]),
        ((np.float32(0.1), 0.7, np.float64(0.2)), [0.1, 0.3, 0.5, 0.7]),
        ((0, 1, 1 / 3), [0, 1 / 3, 2 / 3, 1]),
        ((1e-9, 3e-9, 1e-9), [1e-9, 2e-9, 3e-9]),
        ((2, 2, 1), [2]),
    ],
)
def test_levels_between_are_exact_decimals(arguments, expected):
    assert list(od.Levels.between(*arguments[:2], step=arguments[2]).values) == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 10, 3), "End at 9 or 12"),
        ((1, 0, 0.5), "low <= high"),
        ((0, 1, 0), "positive step"),
        ((0, 1, "0.1"), "finite numbers"),
        ((0, np.inf, 1), "finite numbers"),
        ((0, 1, 1e-12), "at most 50,000,000"),
    ],
)
def test_levels_between_refuses_what_cannot_be_dialled(arguments, message):
    with pytest.raises(od.OptDesignError, match=message):
        od.Levels.between(*arguments)


def test_an_array_with_no_axes_is_one_value():
    assert od.Region({"x": np.array(0.5)}).factors["x"] == od.Levels([0.5])
    assert od.Minimax({"a": np.array(0.5)}).box == {"a": 0.5}
