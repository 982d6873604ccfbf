import numpy as np
import pytest
from scipy.optimize import differential_evolution

import optdesign as od
from tests.known import CASES, LOGISTIC, QUADRATIC, logistic_loss, points, problem

SPAN = {"x": (-1, 1)}
pytestmark = pytest.mark.filterwarnings("ignore::optdesign.ConvergenceWarning")


@pytest.mark.parametrize(
    "method", [*od.swarm.METHODS, od.swarm.CSO(size=20), differential_evolution]
)
def test_every_swarm_with_polish_certifies(method):
    result = od.Problem(QUADRATIC, SPAN).solve(method=method, support=3)
    assert points(result.design) == pytest.approx([-1, 0, 1], abs=1e-5)
    assert result.converged


def test_cso_ma_alone_finds_the_design_of_its_paper():
    """Zhang, Wong and Tan, section 5.2."""
    result = problem("negbin-slope").solve(method="cso-ma", support=2, polish=False)
    assert points(result.design) == pytest.approx([-0.637, 5], abs=1e-3)
    assert result.design.weights == pytest.approx([0.558, 0.442], abs=1e-3)


def test_a_support_too_small_for_the_optimum_is_kept_and_reported():
    with pytest.warns(od.ConvergenceWarning, match="more support points"):
        result = od.Problem(od.Model.glm("x1 + x2"), {"x1": (-1, 1), "x2": (-1, 1)}).solve(
            method="de", support=3
        )
    assert len(result.design.weights) == 3
    assert result.certificate.efficiency_bound <= (16 / 27) ** (1 / 3)


def test_a_swarm_finds_an_exact_design():
    result = problem("logistic-exact-6-b").solve(6, method="cso-ma", polish=False)
    assert result.design.counts.sum() == 6
    assert CASES["logistic-exact-6-b"]["best_loss"] - 1e-6 < result.loss < 18.3


def test_a_swarm_keeps_to_constraints_and_restrictions():
    region = od.Region({"x": (-1, 1)}, ["x <= 0.5"])
    design = (
        od.Problem(QUADRATIC, region).solve(5, method="de", polish=False, spacing={"x": 0.2}).design
    )
    assert points(design).max() <= 0.5
    assert np.diff(points(design)).min() >= 0.2 - 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("optimism", [0, 0.5])
def test_nested_pso_reports_the_true_loss_of_its_design(optimism):
    posed = od.Problem(LOGISTIC, {"x": (-1, 4)}, od.Hurwicz({"a": (0, 2.5), "b": (1, 3)}, optimism))
    result = posed.solve(method="nested-pso", support=4, polish=False)
    scan = logistic_loss(
        result.design, *np.meshgrid(np.linspace(0, 2.5, 2001), np.linspace(1, 3, 81))
    )
    assert result.loss == pytest.approx(
        (1 - optimism) * scan.max() + optimism * scan.min(), abs=1e-4
    )
    assert result.loss < {0: 4.4632, 0.5: 4.6823}[optimism]  # the losses of Li and Coster's designs


@pytest.mark.slow
def test_nested_pso_with_polish_reaches_the_least_regret():
    result = problem("mm-regret").solve(method="nested-pso", support=2)
    assert result.loss == pytest.approx(CASES["mm-regret"]["best_loss"], abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "csoma"}, "Did you mean 'cso-ma'"),
        ({"method": "de", "support": 2}, "smallest support that can work is 3"),
        ({"polish": False}, "belongs to the swarm methods"),
    ],
)
def test_bad_methods_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        od.Problem(QUADRATIC, SPAN).solve(**options)
