"""Optima that other software, an enumeration or a closed form gives."""

import numpy as np
import pytest

import optdesign as od

pytestmark = pytest.mark.filterwarnings("ignore:.*whole plots")

THREE = [-1, 0, 1]
SURFACE = od.Model.glm("(a + b + c)^2 + I(a^2) + I(b^2) + I(c^2)")


@pytest.mark.slow
def test_two_fixed_blocks_of_seven():
    """The first example of AlgDesign's optBlock."""
    problem = od.Problem(SURFACE, dict.fromkeys("abc", THREE), structure=od.Blocks([7, 7]))
    assert problem.solve().loss <= 7.7889282


@pytest.mark.slow
def test_four_whole_plots_of_five():
    plots = od.Blocks([5] * 4, variance_ratio=1, hard_to_change=["w"])
    model = od.Model.glm("w*s + I(w^2) + I(s^2)")
    result = od.Problem(model, {"w": THREE, "s": THREE}, structure=plots).solve()
    assert result.loss == pytest.approx(10.0791646, abs=1e-6)


def test_an_orthogonal_split_plot_meets_its_bound():
    """Four of the sixteen effects are estimated between plots, with five times the variance."""
    names = ["v", "w", "a", "b", "c"]
    plots = od.Blocks([4] * 8, variance_ratio=1, hard_to_change=names[:2])
    model = od.Model.glm(f"({' + '.join(names)})^2")
    result = od.Problem(model, dict.fromkeys(names, od.Levels([-1, 1])), structure=plots).solve()
    assert result.loss == pytest.approx(4 * np.log(5))
    assert result.certificate.efficiency_bound > 0.9999


def test_the_mean_of_a_correlated_series_takes_equal_steps():
    problem = od.Problem(od.Model.glm("1"), {"t": (0, 1)}, structure=od.Correlated("t", rate=2))
    assert problem.solve(n=6).loss == pytest.approx(-np.log((1 + 5 * np.tanh(0.2)) / 6))


def test_six_hours_of_a_correlated_series():
    """From an enumeration of all 134,596 choices."""
    model = od.Model("c * (exp(-ke * t) - exp(-ka * t))", factors=["t"])
    problem = od.Problem(
        model,
        {"t": list(range(1, 25))},
        {"c": 21.8, "ke": 0.15, "ka": 0.9},
        structure=od.Correlated("t", rate=-np.log(0.7)),
    )
    assert problem.solve(n=6).loss == pytest.approx(-4.6634322, abs=1e-6)
