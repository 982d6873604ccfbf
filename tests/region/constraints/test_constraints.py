"""Constraints as logic: levels are exact, unions are pieces, and spellings agree."""

import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest

import optdesign as od
from optdesign.region.constraints.statements import Constraints
from optdesign.region.space import Space
from tests.known import LINE, QUADRATIC, information, points, powers

CUBE = dict.fromkeys("abc", (0, 1))
ADDITIVE = od.Model.glm("a + b + c")
PLANE = od.Model.glm("x + y")
SQUARE = {"x": (0, 1), "y": (0, 1)}


def solve(model, factors, constraints, n=None, **options):
    return od.Problem(model, od.Region(factors, constraints), **options).solve(n)


def runs(result):
    return result.design.points.to_dict("records")


@pytest.mark.parametrize(
    "text",
    [
        '!(resin == "r3" & oven == "o1")',
        'not (resin == "r3" and oven == "o1")',
        'resin != "r3" | oven != "o1"',
        'resin %in% c("r1", "r2") | oven == "o2"',
        'resin not in ["r3"] or oven in ("o2",)',
        '(resin == "r3") * (oven == "o1") == 0',
        'ifelse(resin == "r3", oven == "o2", TRUE)',
    ],
)
def test_a_forbidden_cell_is_never_used(text):
    region = od.Region({"resin": ["r1", "r2", "r3"], "oven": ["o1", "o2"]}, [text])
    problem = od.Problem(od.Model.glm("resin + oven"), region)
    result = problem.solve(n=5)
    assert {"resin": "r3", "oven": "o1"} not in runs(result)
    assert result.loss == pytest.approx(-math.log(4 / 5**4))  # four spanning trees (Kirchhoff)
    with pytest.raises(ValueError, match=r"resin = r3, oven = o1 .* breaks the constraint"):
        problem.verify(od.Design({"resin": ["r1", "r3"], "oven": ["o1", "o1"]}))


@pytest.mark.parametrize(
    ("text", "pairs"),
    [
        ("x > y", [(0.2, 0.1), (0.3, 0.1), (0.3, 0.2)]),
        ("x + y < 0.4", [(0.1, 0.1), (0.1, 0.2), (0.2, 0.1)]),
        ("x + y <= 0.3", [(0.1, 0.1), (0.1, 0.2), (0.2, 0.1)]),
        ("x + y == 0.3 | x * y == 0.09", [(0.1, 0.2), (0.2, 0.1), (0.3, 0.3)]),
    ],
)
def test_levels_are_compared_as_the_decimals_that_they_are(text, pairs):
    result = solve(PLANE, {"x": [0.1, 0.2, 0.3], "y": [0.1, 0.2, 0.3]}, [text])
    assert [(run["x"], run["y"]) for run in runs(result)] == pairs


def test_large_whole_levels_are_never_tied():
    stamps = [2e15, 2e15 + 1, 2e15 + 2]
    region = od.Region({"x": [0, 1, 2], "t": stamps}, [f"t > {stamps[1]:.0f}"])
    design = od.Problem(od.Model("a + b * x * t", factors=["x", "t"]), region).solve().design
    assert set(design.points["t"]) == {stamps[2]}


AT_MOST_ONE = [
    ["(a > 0) + (b > 0) + (c > 0) <= 1"],
    ["(a == 0) + (b == 0) + (c == 0) >= 2"],
    ["(a != 0) + (b != 0) + (c != 0) < 2"],
    ["a * b == 0", "a * c == 0", "b * c == 0"],
    ["a * b + a * c + b * c == 0"],
    ["a * (b + c) <= 0 & pmin(b, c) == 0"],
    ["sign(a) + sign(b) + sign(c) <= 1"],
    ["ceiling(a) + ceiling(b) + ceiling(c) <= 1"],
    ["ifelse(a > 0, 1, 0) + ifelse(b > 0, 1, 0) + ifelse(c > 0, 1, 0) <= 1"],
    ["(a == 0 and b == 0) or (a == 0 and c == 0) or (b == 0 and c == 0)"],
    ["!(a > 0 & b > 0)", "ifelse(c > 0, a + b == 0, TRUE)"],
    ["0.1 * (a > 0) + 0.1 * (b > 0) + 0.1 * (c > 0) <= 0.1"],
]


@pytest.mark.parametrize("constraints", AT_MOST_ONE, ids=str)
def test_every_spelling_of_at_most_one_gives_the_same_pieces_and_design(constraints):
    problem = od.Problem(ADDITIVE, od.Region(CUBE, constraints))
    assert problem._compiled.on_region.space.boundary.high.tolist() == np.eye(3)[::-1].tolist()
    result = problem.solve()
    assert result.design.points.to_numpy().tolist() == [[0, 0, 0], [0, 0, 1], [0, 1, 0], [1, 0, 0]]
    assert result.loss == pytest.approx(4 * math.log(4))


@pytest.mark.parametrize(
    "text",
    [
        "x == 0 | x >= 7",
        "!(0 < x < 7)",
        "x * (x - 7) >= 0",
        "x^2 >= 7 * x",
        "ifelse(x > 0, x, 7) >= 7",
        "x >= 7 * (x > 0)",
        "abs(x - 3.5) >= 3.5",
    ],
)
def test_zero_or_at_least_seven(text):
    result = solve(QUADRATIC, {"x": (0, 10)}, [text])
    assert points(result.design).tolist() == [0, 7, 10]
    assert result.loss == pytest.approx(-math.log((7 * 10 * 3) ** 2 / 27))


def test_two_of_five_additives_match_a_grid_on_the_faces():
    """Multiplicative updates on a grid over the ten faces give 233.2901."""
    more = {"b1": (0, 0.2), "b2": (0, 0.2), "b3": (0, 0.2), "b4": (0, 0.03), "b5": (0, 0.05)}
    total, count = "base + " + " + ".join(more), " + ".join(f"({name} > 0)" for name in more)
    model, factors = od.Model.glm(f"({total})^2 - 1"), {"base": (0.6, 0.99), **more}
    result = solve(model, factors, [f"{total} == 1", f"{count} <= 2"])
    assert (result.design.points[list(more)] > 0).sum(axis=1).max() == 2
    assert result.design.points.sum(axis=1).to_numpy() == pytest.approx(1, abs=1e-15)
    assert 233.0 < result.loss <= 233.2901
    assert result.converged


def test_a_linear_blend_in_six_runs_has_each_component_twice():
    result = solve(od.Model.glm("0 + a + b + c"), CUBE, ["a + b + c == 1"], n=6)
    assert result.loss == pytest.approx(3 * math.log(3))


def test_an_intercept_in_a_mixture_is_named():
    with pytest.raises(ValueError, match=r"no intercept: write '0 \+ a"):
        solve(ADDITIVE, CUBE, ["a + b + c == 1"])


def test_a_strict_inequality_is_kept_strictly_and_the_summary_says_so():
    result = solve(PLANE, SQUARE, ["x > 0", "x + y < 0.3"])
    assert all(run["x"] > 0 and run["x"] + run["y"] < 0.3 for run in runs(result))
    assert result.loss == pytest.approx(-math.log(0.09**2 / 27))
    assert "strict inequality" in " ".join(result.summary().split())
    with pytest.raises(ValueError, match="breaks the constraint 'x > 0'"):
        result.problem.verify(od.Design({"x": [0], "y": [0.1]}))


def test_a_corner_keeps_its_inequalities_in_floating_point():
    result = solve(PLANE, {"x": (0.1, 1), "y": (0, 1)}, ["x + y <= 0.3"])
    assert all(run["x"] + run["y"] <= 0.3 for run in runs(result))


@pytest.mark.parametrize(
    ("text", "point", "accepted"),
    [
        ("x^2 + y^2 <= 0.5", (0.5, 0.5004), True),
        ("x + y == 1", (0.333, 0.666), True),
        ("x + y <= 1", (0.5, 0.51), False),
        ("x == 0 | x >= 0.5", (0.4995, 0), False),
        ("x * y == 0", (1, 1e-9), False),
        ("(x > 0.5) + (y > 0.5) <= 1", (0.5000001, 0.5000001), False),
        ("floor(2 * x) + y <= 1", (0.5, 0.01), False),
    ],
)
def test_rounded_digits_are_forgiven_but_never_across_a_jump(text, point, accepted):
    problem = od.Problem(od.Model("a * x + b * y", factors=["x", "y"]), od.Region(SQUARE, [text]))
    design = od.Design({"x": point[:1], "y": point[1:]})
    if accepted:
        assert problem.verify(design).design == design
    else:
        with pytest.raises(ValueError, match="breaks the constraint"):
            problem.verify(design)


def test_a_search_that_went_astray_returns_nothing(monkeypatch):
    monkeypatch.setattr(Space, "levels_allowed", lambda _, x: np.ones(x.shape[:-1], dtype=bool))
    with pytest.raises(od.OptDesignError, match="x = 2, which breaks the constraint 'x < 2'"):
        solve(LINE, {"x": [0, 1, 2]}, ["x < 2"])


def test_bounds_in_a_constraint_are_the_interval_itself():
    cut = solve(QUADRATIC, {"x": (0, 1e6)}, ["5 <= x <= 5.001"])
    assert cut.design == od.Problem(QUADRATIC, {"x": (5, 5.001)}).solve().design


def test_a_list_of_values_makes_an_interval_finite():
    result = solve(QUADRATIC, {"x": (0, 10)}, ["x %% 2.5 == 0"])
    assert points(result.design).tolist() == [0, 5, 10]
    assert result.certificate.basis == "enumeration"


def test_a_narrow_island_is_searched_like_a_wide_one():
    result = solve(LINE, {"x": (0, 1000)}, ["x <= 1 | 700.001 <= x <= 700.002"])
    assert points(result.design).tolist() == [0, 700.002]


def test_each_level_may_have_its_own_interval():
    drugs = [f"d{i:02}" for i in range(14)]
    rules = [f'drug != "{d}" | {i} <= dose <= {2 * i + 1}' for i, d in enumerate(drugs)]
    result = solve(od.Model.glm("0 + drug / dose"), {"drug": drugs, "dose": (0, 30)}, rules)
    assert result.design.points["dose"].tolist() == [v for i in range(14) for v in (i, 2 * i + 1)]


def test_a_level_that_no_run_may_have_is_left_out_of_the_model():
    result = solve(od.Model.glm("g + x"), {"g": list("pqr"), "x": (0, 1)}, ['g != "p"'])
    assert result.problem.model.parameters == ("Intercept", "g[T.r]", "x")
    assert result.loss == pytest.approx(math.log(16))


def test_few_allowed_settings_among_very_many_are_found():
    names = [f"z{i}" for i in range(28)]
    factors = dict.fromkeys(names, od.Levels([0, 1]))
    result = solve(od.Model.glm(" + ".join(names)), factors, [" + ".join(names) + " <= 1"])
    assert result.loss == pytest.approx(29 * math.log(29))


def moments(boxes, rows):
    """The mean of g gᵀ over boxes that do not overlap, by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    total, mass = 0, 0
    for box in boxes:
        x = np.array([*itertools.product(*(a + (b - a) * (nodes + 1) / 2 for a, b in box))])
        volume = math.prod(b - a for a, b in box if b > a)
        w = np.prod([*itertools.product(weights / 2, repeat=len(box))], axis=1)
        total, mass = total + volume * information(rows(x), w), mass + volume
    return total / mass


@pytest.mark.parametrize(
    ("text", "boxes"),
    [
        ("x <= 0.5 | y <= 0.25", [[(0, 0.5), (0, 1)], [(0.5, 1), (0, 0.25)]]),
        ("x * y == 0", [[(0, 0), (0, 1)], [(0, 1), (0, 0)]]),
        ("x == 0 | x >= 0.5", [[(0.5, 1), (0, 1)]]),
        ("x == 0 & y <= 0.5 | y == 1", [[(0, 0), (0, 0.5)], [(0, 1), (1, 1)]]),
    ],
)
def test_the_mean_over_a_union_counts_each_point_once(text, boxes):
    def rows(x):
        return np.column_stack([np.ones(len(x)), x])

    design = od.Design({"x": [0, 0, 1], "y": [0, 1, 0.2]})
    matrix = information(rows(design.points.to_numpy()), design.weights)
    loss = od.Problem(PLANE, od.Region(SQUARE, [text]), criterion="I").loss(design)
    assert loss == pytest.approx(np.trace(np.linalg.solve(matrix, moments(boxes, rows))), rel=1e-9)


def test_the_mean_over_curved_faces():
    """Two quarter discs, on each of which E[r] = 4 / 3π and E[r²] = 1 / 4 for either factor."""
    region = od.Region(CUBE, ["a * b == 0", "a^2 + b^2 + c^2 <= 1"])
    model = od.Model("p * (a + b) + q * c", factors=list("abc"))
    design = od.Design({"a": [1, 0], "b": [0, 0], "c": [0, 1]})
    assert od.Problem(model, region, criterion="I").loss(design) == pytest.approx(1, rel=1e-3)


def test_spaced_runs_stay_in_their_pieces():
    problem = od.Problem(QUADRATIC, od.Region({"x": (0, 10)}, ["x == 0 | x >= 7"]))
    x = points(problem.solve(n=5, spacing={"x": 1}).design)
    assert x == pytest.approx([0, 7, 8, 9, 10])
    assert problem.loss(od.Design({"x": x})) == pytest.approx(
        -np.linalg.slogdet(information(powers(x), np.full(5, 0.2)))[1]
    )


def test_too_many_faces_are_refused_with_the_limit():
    names = [f"x{i}" for i in range(20)]
    count = " + ".join(f"({name} > 0)" for name in names)
    with pytest.raises(ValueError, match="more than 1,000 pieces"):
        solve(od.Model.glm(" + ".join(names)), dict.fromkeys(names, (0, 1)), [f"{count} <= 8"])


def test_many_solid_pieces_are_searched_whole():
    names = [f"x{i}" for i in range(11)]
    rules = [f"{name} <= -0.5 | {name} >= 0.5" for name in names]
    result = solve(od.Model.glm(" + ".join(names)), dict.fromkeys(names, (-1, 1)), rules)
    assert result.loss == pytest.approx(0, abs=1e-3)


def test_a_problem_with_pieces_can_be_pickled():
    problem = od.Problem(ADDITIVE, od.Region(CUBE, AT_MOST_ONE[0]))
    on_region = pickle.loads(pickle.dumps(problem._compiled.on_region))
    assert isinstance(on_region.space.constraints, Constraints)
    assert on_region.space.feasible(np.array([[1, 0, 0], [1, 1e-9, 0]])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x * y == 1", "not linear"),
        ("x * y == 0.5 | x == 0", "not linear"),
        ("xx < 1", "Did you mean 'x'"),
        ("lot == a", "goes in quotes"),
        ('lot %in% c("a", "c")', "'c' is not a level"),
        ("x + y", "not a comparison"),
        ("x + y | x < 1", "not a comparison"),
        ("1 < 2", "does not depend"),
        ("lot < 1", "no arithmetic"),
        ("x ≤ 1", "Write <="),
        ("~(x > 0.5)", "Write ! or not"),
        ("x > 0.5 & x < 0.5", "region is empty"),
        ('lot == "a" & lot == "b"', "region is empty"),
        ("x + y > 2", "region is empty"),
    ],
)
def test_bad_constraints_name_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        solve(od.Model.glm("x + y + lot"), SQUARE | {"lot": ["a", "b"]}, [text])


def test_syntax_is_checked_before_the_names_are_known():
    assert od.Region(pd.DataFrame({"x": [0]}), ["anything + other = 1"]).constraints
    with pytest.raises(ValueError, match="position 2"):
        od.Region(SQUARE, ["2x <= 1"])


@pytest.mark.parametrize("term", ["log(1 - x - y)", "1 / (1 - x - y)", "(1 - x - y)^-0.1"])
def test_a_pole_on_the_edge_of_a_constraint_is_refused(term):
    with pytest.raises(ValueError, match="cannot be used at"):
        solve(od.Model(f"a + b * {term} + c * x", factors=["x", "y"]), SQUARE, ["x + y <= 1"])


def test_a_point_slides_along_a_disc_where_that_touches_its_box():
    region = od.Region({"a": (-1, 1), "b": (-1, 1)}, ["a^2 + b^2 <= 1"])
    result = od.Problem(od.Model.glm("quad(a, b)"), region).solve(prove=False)
    centre = np.hypot(*result.design.points.to_numpy().T) < 1e-3
    # Kiefer (1961): the centre has the weight 1/6, and the rest lies on the circle.
    assert result.design.weights[centre].sum() == pytest.approx(1 / 6, abs=1e-6)
    assert len(result.history) <= 3


@pytest.mark.parametrize("rules", [["x <= y", "x > 0"], ["0 < x <= y"], ["x <= y", "x != 0"]])
@pytest.mark.parametrize("n", [None, 7])
def test_a_corner_on_a_strict_limit_keeps_the_other_inequality(rules, n):
    region = od.Region({"x": (0, 10), "y": (0, 10)}, rules)
    x, y = od.Problem(od.Model.glm("x + y"), region).solve(n).design.points.to_numpy().T
    assert ((x > 0) & (x <= y)).all()


def test_single_precision_levels_are_the_decimals_that_they_print_as():
    table = {"x": np.array([0.1, 0.2, 0.3, 0.4], dtype=np.float32)}
    region = od.Region(pd.DataFrame(table), ["x <= 0.3"])
    assert od.Problem(od.Model.glm("x"), region).solve().design.points["x"].tolist() == [0.1, 0.3]


def test_constraints_from_a_generator_are_kept():
    result = solve(PLANE, SQUARE, (f"{name} <= 0.5" for name in SQUARE))
    assert result.design.points.max().tolist() == [0.5, 0.5]


@pytest.mark.parametrize("texts", [["x + y <= 0.3", "z == 0.5"], ["x + y <= 0.3 and z == 0.5"]])
def test_an_inequality_beside_an_equality_is_kept_to_the_last_digit(texts):
    constraints = Constraints(texts, "xyz", {"x": (0, 0.1), "y": (0, 0.2), "z": (0, 1)}, {}, {})
    x, y, z = constraints.settle(np.array([[0.1, 0.2, 0.5]]))[0]
    assert x + y <= 0.3
    assert z == 0.5
