"""G under a constant variance, whose best loss is the variance times the number of parameters."""

import itertools

import numpy as np
import pytest

import optdesign as od

X = np.linspace(0, 4, 4001)


def largest_variance(gradient, design, x=X, variance=np.ones_like):
    points = design.points["x"].to_numpy()
    rows = gradient(points)
    information = rows.T * (design.weights / variance(points)) @ rows
    return np.einsum("ni,ij,nj->n", gradient(x), np.linalg.inv(information), gradient(x)).max()


def emax_gradient(x, half=0.5):
    return np.column_stack([np.ones_like(x), x / (half + x), -2 * x / (half + x) ** 2])


def emax(theta=0.5, criterion="G", **declared):
    model = od.Model("e + m * x / (h + x)", factors=["x"], **declared)
    theta = {"e": 0, "m": 2, "h": theta} if np.isscalar(theta) else theta
    return od.Problem(model, {"x": (0, 4)}, theta, criterion=criterion)


@pytest.mark.parametrize("criterion", ["G", od.criteria.G({"x": (0, 4)})])
@pytest.mark.parametrize("sd", [1, 3])
def test_the_loss_is_the_variance_times_the_number_of_parameters(criterion, sd):
    result = emax(criterion=criterion, sd=str(sd)).solve()
    assert result.loss == pytest.approx(3 * sd**2, rel=1e-5)
    assert sd**2 * largest_variance(emax_gradient, result.design) == pytest.approx(result.loss)
    assert result.history["loss"].iloc[-1] == pytest.approx(result.loss)
    assert result.certificate.proved
    assert 0.9999 < result.certificate.efficiency_bound <= 3 * sd**2 / result.loss


def test_a_poor_design_is_bounded_by_its_true_efficiency():
    design = od.Design({"x": [0, 1, 2, 4]}, [0.1, 0.3, 0.3, 0.3])
    truth = 3 / largest_variance(emax_gradient, design)
    assert truth - 1e-4 < emax().verify(design).certificate.efficiency_bound <= truth


def test_a_variance_that_changes_has_an_optimum_of_its_own():
    ours, for_d = (emax(criterion=name, sd="1 + x").solve() for name in "GD")
    losses = [
        largest_variance(emax_gradient, result.design, variance=lambda x: (1 + x) ** 2)
        for result in (ours, for_d)
    ]
    assert ours.converged
    assert losses[0] == pytest.approx(ours.loss)
    assert losses[0] < 0.8 * losses[1]


def test_parameters_that_cannot_be_told_apart_count_once():
    model = od.Model("a + (b + c) * x", factors=["x"])
    assert od.Problem(model, {"x": (0, 4)}, criterion="G").solve().loss == pytest.approx(2)
    model = od.Model("a * b * exp(-k * x)", factors=["x"])
    problem = od.Problem(model, {"x": (0, 4)}, {"a": 1, "b": 2, "k": 1}, criterion="G")
    design = od.Design({"x": [0, 1]}, [0.5, 0.5])
    assert problem.efficiency_across(design, {"k": [1.0]}).tolist() == pytest.approx([1])


def test_regret_is_the_worst_loss_over_the_number_of_parameters():
    result = emax(od.Regret({"e": 0, "m": 2, "h": (0.2, 1.5)})).solve(prove=False)
    worst = max(
        largest_variance(lambda x, half=half: emax_gradient(x, half), result.design)
        for half in np.linspace(0.2, 1.5, 131)
    )
    assert result.converged
    assert result.loss == pytest.approx(np.log(worst / 3), abs=1e-5)


def test_a_response_surface_on_levels_has_no_variance_above_its_number_of_terms():
    names, levels = ["x1", "x2", "x3"], [-1, -0.5, 0, 0.5, 1]
    model = od.Model.glm(f"quad({', '.join(names)})")
    result = od.Problem(model, dict.fromkeys(names, levels), criterion="G").solve()

    def terms(x):
        x = np.column_stack([np.ones(len(x)), x])
        return np.column_stack([x[:, i] * x[:, j] for i in range(4) for j in range(i + 1)])

    rows, every = terms(result.design.points), terms(list(itertools.product(levels, repeat=3)))
    variances = (every @ np.linalg.inv(rows.T * result.design.weights @ rows) * every).sum(1)
    assert variances.max() == pytest.approx(10, rel=1e-5)
    assert result.loss == pytest.approx(variances.max())
