"""A mixture's run sheet and the plot of its fit keep the total of the shares."""

import numpy as np
import pytest

import optdesign as od

BLENDS = od.Region({"a": (0, 1), "b": (0, 0.3), "c": (0.1, 1)}, ["a + b + c == 1"])


@pytest.fixture(scope="module")
def sheet():
    model = od.Model.glm("0 + (a + b + c)^2")
    return od.Problem(model, BLENDS, criterion="I").solve(10).design.runs()


def test_shares_with_ranges_of_different_sizes_are_rounded(sheet):
    shares = sheet[["a", "b", "c"]].to_numpy()
    np.testing.assert_array_equal(shares, shares.round(4))
    np.testing.assert_allclose(shares.sum(1), 1, atol=1e-15)


def test_a_share_is_plotted_along_real_blends(sheet):
    # All three coefficients are positive, but b is the poorest ingredient.
    noise = np.random.default_rng(0).normal(0, 0.01, len(sheet))
    data = sheet.assign(y=9 * sheet["a"] + 2 * sheet["b"] + 9 * sheet["c"] + noise)
    panel = od.fit(od.Model.glm("y ~ 0 + a + b + c"), data).plot().figure.axes[1]
    b, mean = panel.lines[0].get_data()
    assert panel.get_xlabel() == "b"
    np.testing.assert_allclose(mean, 9 - 7 * b, atol=0.05)
