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
    assert "Under your rules no other design of this size is better" in page
    assert "within the budget is better" not in page
    assert "No design of 4 runs is better under your rules" in str(result.summary())
