import numpy as np
import pytest

import optdesign as od
from tests.known import CASES, LINE, QUADRATIC, problem

SPAN = {"x": (-1, 1)}


def test_the_table_holds_the_closed_forms():
    posed = od.Problem(LINE, SPAN)
    designs = {
        "best": posed.solve(),
        "three": posed.solve(3),
        "narrow": od.Design({"x": [-0.5, 0.5]}, counts=[5, 5]),
        "useless": od.Design({"x": [1]}),
    }
    table = posed.compare(designs).table
    assert table.index.tolist() == list(designs)
    assert table["efficiency"].tolist() == pytest.approx([1, np.sqrt(8 / 9), 0.5, 0])
    assert (table["efficiency_bound"] <= table["efficiency"]).all()
    assert table["extra_runs"].tolist()[1:] == [1, 10, np.inf]
    assert table["se(b)"].tolist() == pytest.approx([1, np.sqrt(9 / 8), 2, np.inf])
    assert table["support"].tolist() == [2, 2, 2, 1]


def test_extra_runs_join_the_existing_ones():
    """With a, b and c runs at −1, 0 and 1, det(N M) = a b + b c + 4 a c."""
    posed = od.Problem(LINE, SPAN, existing=od.Design({"x": [-1]}, counts=[30]))
    designs = {"far": od.Design({"x": [1]}, counts=[5]), "near": od.Design({"x": [0]}, counts=[5])}
    assert posed.compare(designs).table["extra_runs"].tolist() == [0, 15]


def test_a_box_adds_the_worst_efficiency():
    regret = problem("mm-regret").solve()
    table = problem("mm-minimax").compare({"regret": regret}).table
    assert table.loc["regret", "worst_efficiency"] == pytest.approx(
        np.exp(-CASES["mm-regret"]["best_loss"] / 2)
    )


def test_a_bad_design_is_named():
    with pytest.raises(ValueError, match="Design 'far'"):
        od.Problem(LINE, SPAN).compare({"far": od.Design({"x": [0, 3]})})


def test_efficiency_against_the_number_of_runs():
    table = od.Problem(QUADRATIC, SPAN).efficiency_by_n(range(2, 7)).table
    expected = [np.nan, 1, (27 * 2 / 4**3) ** (1 / 3), (27 * 4 / 5**3) ** (1 / 3), 1]
    assert table["exact"].tolist() == pytest.approx(expected, nan_ok=True)
    assert table["rounding"].tolist() == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("wanted", [2, 0.5, 0.31, 0.01])
def test_the_smallest_size_for_a_standard_error(wanted):
    """On [0, 1] the slope has the variance 1/m + 1/k, for m and k runs at the ends."""
    n = next(
        n for n in range(2, 10**5) if 1 / (n // 2) + 1 / (n - n // 2) <= wanted**2 * (1 + 1e-12)
    )
    size = od.Problem(LINE, {"x": (0, 1)}).sample_size("b", wanted)
    assert (size.n, size.result.design.counts.sum()) == (n, n)


def test_a_size_counts_the_runs_already_made():
    posed = od.Problem(LINE, SPAN, existing=od.Design({"x": [-1]}, counts=[50]))
    assert posed.sample_size("b", 0.1).n == 50


def test_a_target_that_the_designs_cannot_estimate_is_refused():
    with pytest.raises(ValueError, match="cannot estimate c"):
        od.Problem(QUADRATIC, SPAN, criterion=od.criteria.C("b")).sample_size("c", 0.5)


def test_an_approximate_design_under_a_budget_has_extra_runs():
    """The budget buys 5.5 runs, and det(N M) = a b + b c + 4 a c as above."""
    made, budget = od.Design({"x": [-1]}, counts=[30]), od.Budget("2", 11)
    posed = od.Problem(LINE, SPAN, existing=made, allocation=budget)
    designs = {"far": od.Design({"x": [1]}, [1.0]), "near": od.Design({"x": [0]}, [1.0])}
    table = posed.compare(designs).table
    assert table["runs"].tolist() == pytest.approx([5.5, 5.5])
    assert table["extra_runs"].tolist() == [0, np.ceil(3 * 5.5)]
