"""What a result says of itself claims no more than was proved."""

import pytest

import optdesign as od

LINE = od.Model("a + b*x", factors=["x"])


@pytest.mark.parametrize("rule", [od.Budget("1 + x", 20), od.Share("x == 1", at_least=0.5)])
def test_a_best_design_is_best_only_for_its_size_and_rules(rule, tmp_path):
    # Eight runs, four at each end, also fit the budget; two at each end break the share.
    result = od.Problem(LINE, {"x": [0, 1, 2]}, {"a": 1, "b": 1}, allocation=rule).solve(4)
    result.report(tmp_path / "report.html")
    page = " ".join((tmp_path / "report.html").read_text(encoding="utf-8").split())
    assert "Under your rules no other design of 4 runs is better" in page
    assert "within the budget is better" not in page
    assert "No design of 4 runs is better under your rules" in str(result.summary())


def test_a_report_opens_with_the_readers_title_and_tests(tmp_path):
    result = od.Problem(LINE, {"x": (0, 1)}, {"a": 4, "b": 1}).solve(n=34)
    result.report(tmp_path / "plan.html", title="Trial <2>", power={"the slope": "b"})
    page = (tmp_path / "plan.html").read_text("utf-8")
    assert "<h1>Trial &lt;2&gt;</h1>" in page
    assert "<dt>the slope</dt><dd>80%</dd>" in page  # two samples of 17, as in Cohen's tables


def test_the_largest_error_of_a_prediction_is_that_at_a_corner(tmp_path):
    cube = dict.fromkeys("abc", (-1, 1))
    result = od.Problem(od.Model.glm("a + b + c"), cube, criterion="G").solve(n=16)
    result.report(tmp_path / "plan.md")
    assert "0.35 on average over the region, and 0.5 at most" in (tmp_path / "plan.md").read_text(
        "utf-8"
    )
