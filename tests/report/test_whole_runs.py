import html
import itertools
import re
from dataclasses import replace

import numpy as np
import pytest

import optdesign as od
from optdesign.result import reporting
from optdesign.solve.compiled import compiled_of

LEVELS = [-1, -0.5, 0, 0.5, 1]
CURVE = od.Model.glm("x + I(x^2)")
SQUARE = od.Problem(od.Model.glm("quad(a, b)"), {"a": [-1, 0, 1], "b": [-1, 0, 1]})


@pytest.fixture
def section(tmp_path, monkeypatch):
    """The rows of the section by name, and the text of the whole report, without its plots."""
    monkeypatch.setattr(reporting, "drawn", lambda name, *_: reporting.Text(name))

    def write(result, **options):
        result.report(tmp_path / "report.html", **options)
        text = html.unescape((tmp_path / "report.html").read_text("utf-8"))
        table = text.partition("Exact against approximate")[2].partition("</details>")[0]
        rows = (re.findall("<td[^>]*>(.*?)</td>", row) for row in table.split("<tr>")[2:])
        return {name: list(map(float, cells)) for name, *cells in rows}, text

    return write


def best_of(n, rows, loss, allowed=lambda chosen: True):
    """The least loss of any n of these rows of a model matrix."""
    every = map(list, itertools.combinations_with_replacement(range(len(rows)), n))
    matrices = (rows[chosen].T @ rows[chosen] / n for chosen in every if allowed(chosen))
    return min(loss(m) for m in matrices if np.linalg.matrix_rank(m) == len(m))


def d_loss(matrix):
    return -np.linalg.slogdet(matrix)[1]


def test_a_search_is_the_best_of_an_enumeration_where_rounding_is_not(section, tmp_path):
    # Half of the runs at each end is optimal for the intercept, but 3 runs cannot balance there.
    rows = np.vander(LEVELS, 2)
    problem = od.Problem(od.Model.glm("x"), {"x": LEVELS}, criterion=od.criteria.C("Intercept"))
    ends = problem.verify(od.Design({"x": [-1, 1]}, [0.5, 0.5]))
    ends.save(tmp_path / "saved.json")
    for result in (ends, od.load(tmp_path / "saved.json")):
        found, text = section(result)
        best = best_of(3, rows, lambda m: np.linalg.inv(m)[1, 1])
        assert found["searched for 3 runs"][1:] == pytest.approx([best, 1 / best], rel=1e-5)
        assert found["rounded to 3 runs"][1:] == pytest.approx([9 / 8, 8 / 9], rel=1e-5)
        assert "only rounded" not in text


def test_fewer_runs_than_points_are_searched_though_they_cannot_be_rounded(section):
    a, b = np.array(list(itertools.product([-1, 0, 1], repeat=2))).T
    rows = np.column_stack([a**0, a, b, a * b, a * a, b * b])
    result = SQUARE.solve()
    found, text = section(result, n=6)
    assert found["searched for 6 runs"][1] == pytest.approx(best_of(6, rows, d_loss), rel=1e-5)
    assert "No rounding to 6 runs" in text
    assert "A search gave no design. n=5 is too few" in section(result, n=5)[1]


def test_a_search_keeps_the_allocation(section):
    rule = od.Share("x == 0.5", at_least=0.4)
    found, _ = section(od.Problem(CURVE, {"x": LEVELS}, allocation=[rule]).solve(), n=5)
    best = best_of(5, np.vander(LEVELS, 3), d_loss, lambda chosen: chosen.count(3) >= 2)
    assert found["searched for 5 runs"][1] == pytest.approx(best, rel=1e-5)


def test_the_searches_and_the_advice_keep_a_limited_support(section):
    found, text = section(SQUARE.solve(support=7))
    assert found["searched for 20 runs"][0] <= 7
    assert "problem.solve(n=20, support=7).design.runs()" in text


def test_a_rounding_that_breaks_a_restriction_is_not_shown(section):
    found, text = section(od.Problem(CURVE, {"x": LEVELS}).solve(4, max_replicates=1))
    assert list(found) == ["best approximate design", "this design, searched for 4 runs"]
    assert "No rounding to 4 runs" in text


def test_a_given_exact_design_has_the_best_of_its_size_beside_it(section):
    given = od.Design({"x": [-0.5, 0, 0.5, 1]}, counts=[1] * 4)
    found, _ = section(od.Problem(CURVE, {"x": LEVELS}).verify(given))
    best = best_of(4, np.vander(LEVELS, 3), d_loss)
    assert found["searched for 4 runs"][1] == pytest.approx(best, rel=1e-5)


def test_a_slow_problem_is_searched_only_at_the_size_of_the_report(section):
    decay = od.Model("exp(-k * t)", factors=["t"])
    found, text = section(
        od.Problem(decay, {"t": [0.5, 1, 2]}, od.Minimax({"k": (1, 2)})).solve(), n=7
    )
    assert [name for name in found if "searched" in name] == ["searched for 7 runs"]
    assert "the design was only rounded, since a search of this problem is slow" in text


def test_a_saved_problem_that_cannot_be_solved_again_says_so(section):
    problem = od.Problem(CURVE, {"x": LEVELS})
    result = problem.solve()
    vars(result)["_compiled"] = replace(compiled_of(problem), refusal="Declare it again.")
    found, text = section(result)
    assert "rounded to 3 runs" in found
    assert text.count("A search gave no design. Declare it again.") == 1
