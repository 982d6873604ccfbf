"""First-order information against plain formulas, and against figures from PopED 0.7.0."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import optdesign as od

RICH = od.Design({"t": [(0.5, 1, 2, 6, 24, 36, 72, 120)], "dose": [70]}, counts=[32])
THREE = od.Samples(3, [0.5, 2, 8, 24, 120])


def log_det(problem, design):
    return len(problem.model.parameters) * np.log(design.counts.sum()) - problem.loss(design)


@pytest.mark.parametrize(("kind", "expected"), [("reduced", 52.44799), ("full", 55.4612)])
def test_warfarin(warfarin, kind, expected):
    model = warfarin.individual.population(warfarin.omega, {"proportional": 0.01}, information=kind)
    assert log_det(warfarin.problem(THREE, model=model), RICH) == pytest.approx(expected, abs=5e-5)


def test_shrinkage_under_a_covariance_is_the_variance_that_the_estimates_lose():
    omega, times = np.array([[1, 0.5], [0.5, 0.5]]), np.array([0.0, 1, 2])
    random = {"a": ("normal", 1), "s": ("normal", 0.5)}
    model = od.Model("a + s*t", factors=["t"]).population(
        random, {"additive": 2}, covariances={("a", "s"): 0.5}
    )
    problem = od.Problem(model, {"t": od.Samples(3, (0, 2))}, {"a": 1, "s": 1})
    result = problem.evaluate(od.Design({"t": [tuple(times)]}, counts=[20]))
    # The best linear predictor Ω Zᵀ V⁻¹ y has the covariance Ω Zᵀ V⁻¹ Z Ω.
    z = np.c_[np.ones(3), times]
    kept = omega @ z.T @ np.linalg.solve(z @ omega @ z.T + 2 * np.eye(3), z) @ omega
    assert result.shrinkage()["variance"].to_numpy() == pytest.approx(
        1 - np.diag(kept) / np.diag(omega)
    )


def test_standard_errors_and_shrinkage_of_warfarin(warfarin):
    result = warfarin.problem(od.Samples(8, list(RICH.points["t"][0]))).verify(RICH)
    rse = [4.738266, 2.756206, 13.925829, 25.627205, 30.344316, 25.777327, 11.170784]
    assert result.estimates()["rse"].tolist() == pytest.approx(rse, rel=1e-6)
    expected = [[0.0244212, 0.0122861, 0.0413459], [0.173757, 0.091021, 0.0589503]]
    assert result.shrinkage().to_numpy()[:2] == pytest.approx(np.array(expected), rel=1e-5)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.floats(0.1, 120), min_size=1, max_size=12), min_size=1, max_size=3))
def test_schedules_of_any_length_have_the_loss_of_the_formula(warfarin, schedules):
    design = od.Design({"t": [*schedules, (1, 6, 72)], "dose": [70] * len(schedules) + [30]})
    assert warfarin.problem(THREE).loss(design) == pytest.approx(warfarin.loss(design), abs=1e-7)


@pytest.mark.parametrize("count", [2, 5, 8, 12])
@pytest.mark.parametrize(
    "error", [{"proportional": 0.01}, {"proportional": 0.01, "additive": 0.25}]
)
def test_a_loss_is_the_same_on_an_interval_from_zero(warfarin, count, error):
    model = warfarin.individual.population(warfarin.omega, error)
    found = warfarin.problem(od.Samples(count, (0, 120)), model=model).loss(RICH)
    assert found == pytest.approx(warfarin.problem(THREE, model=model).loss(RICH), abs=1e-8)


def test_correlated_effects(warfarin):
    model = warfarin.individual.population(
        warfarin.omega, {"proportional": 0.01}, covariances={("CL", "V"): 0.03}
    )
    assert model.parameters[-2] == "cov(CL,V)"
    found = warfarin.problem(THREE, model=model).loss(RICH)
    assert found == pytest.approx(warfarin.loss(RICH, covariance=0.03), abs=1e-8)


def test_spellings_of_a_model_give_one_answer(warfarin):
    def function(t, dose, CL, V, KA):
        return warfarin.mean(t, dose, CL, V, KA)

    states, empty = {"gut": "-KA*gut", "c": "KA*gut - CL/V*c"}, {"gut": 0, "c": 0}
    with_f = od.Model.ode(
        states, empty, "c/V", factors=["dose", "t"], doses=od.Dose("gut", "F*dose")
    )
    spellings = [
        (od.Model.function(function, factors=["t", "dose"]), [], {}),
        (od.Model.ode(states, empty | {"gut": "dose"}, "c/V", factors=["t", "dose"]), [], {}),
        (with_f, ["F"], {"F": 1}),
    ]
    for individual, known, values in spellings:
        model = individual.population(warfarin.omega, {"proportional": 0.01}, known=known)
        problem = warfarin.problem(THREE, theta=warfarin.theta | values, model=model)
        assert problem.loss(RICH) == pytest.approx(warfarin.loss(RICH), abs=1e-6)


def test_variation_between_occasions():
    doses = od.Dose("A1", "dose", every=24, count=11)
    states, empty = {"A1": "-KA*A1", "A2": "KA*A1 - CL/V*A2"}, {"A1": 0, "A2": 0}
    model = od.Model.ode(states, empty, "A2 / V", factors=["t", "dose"], doses=doses).population(
        {"CL": 0.0625, "V": 0.09, "KA": 0.09},
        {"proportional": 0.04, "additive": 5e-6},
        occasions={"starts": [0, 144], "random": {"CL": 0.09}},
        known=["proportional", "additive"],
    )
    region = {"t": od.Samples(5, (1, 250)), "dose": od.Levels([20, 40])}
    design = od.Design({"t": [(1, 2, 8, 240, 245)] * 2, "dose": [20, 40]}, counts=[20, 20])
    problem = od.Problem(model, region, {"CL": 3.75, "V": 72.8, "KA": 0.25})
    assert log_det(problem, design) == pytest.approx(31.7988, abs=5e-5)


def test_two_responses_and_a_placebo():
    conc = "dose / V * exp(-CL / V * t)"
    individual = od.Model(
        [f"conc ~ {conc}", f"effect ~ E0 + EMAX * {conc} / (EC50 + {conc})"], factors=["t", "dose"]
    )
    random = {"CL": 0.09, "V": 0.09, "E0": 0.04, "EC50": 0.09}
    model = individual.population(random, [{"proportional": 0.15}, {"additive": 0.015}])
    cell = {"conc": (0.33, 0.66, 0.9, 5), "effect": (0.1, 1, 2, 5)}
    design = od.Design({"t": [cell] * 3, "dose": [0, 1, 2]}, counts=[20] * 3)
    theta = {"CL": 0.5, "V": 0.2, "E0": 1, "EMAX": 1, "EC50": 1}
    for samples in (dict.fromkeys(cell, od.Samples(4, (0.1, 5))), od.Samples(3, (0.1, 5))):
        problem = od.Problem(model, {"t": samples, "dose": [0, 1, 2]}, theta)
        assert log_det(problem, design) == pytest.approx(82.5238, abs=5e-5)


def test_one_sample_counts_by_its_chance_of_being_quantified():
    level = od.Model("a + 0*t", factors=["t"])
    model = level.population(
        {"a": ("normal", 3)}, {"additive": 1}, known=["var(a)", "additive"], quantification_limit=2
    )
    problem = od.Problem(model, {"t": od.Samples(1, [1])}, {"a": 3})
    assert np.exp(-problem.solve().loss) == pytest.approx(stats.norm.cdf(0.5) / 4)


def test_a_limit_far_below_every_sample_changes_nothing(warfarin):
    model = warfarin.individual.population(
        warfarin.omega, {"proportional": 0.01}, quantification_limit=-99
    )
    assert warfarin.problem(THREE, model=model).loss(RICH) == pytest.approx(warfarin.loss(RICH))


def test_the_power_for_a_covariate_and_the_subjects_that_it_needs():
    """Two arms whose subjects have the variance 1 + 2/2, and a difference of 0.8."""
    individual = od.Model("a + b*child + 0*t", factors=["t", "child"])
    model = individual.population({"a": ("normal", 1)}, {"additive": 2})
    problem = od.Problem(
        model, {"t": od.Samples(2, [1]), "child": od.Levels([0, 1])}, {"a": 1, "b": 0.8}
    )
    shift, z = 0.8 / np.sqrt(8 / 40), stats.norm.isf(0.025)
    assert problem.solve(n=40).power("b") == pytest.approx(
        stats.norm.cdf([shift - z, -shift - z]).sum()
    )
    assert problem.sample_size("b", power=0.8).n == 99
    uneven = od.Design({"t": [(1, 1)] * 2, "child": [0, 1]}, [3, 1])
    assert problem.sample_size("b", power=0.8, design=uneven).n == 130  # 97 and 33
    rule = od.Share("child == 1", at_most=0.25)
    ruled = od.Problem(model, problem.region, problem.theta, allocation=rule)
    assert ruled.sample_size("b", design=uneven).result.design.counts.tolist() == [99, 33]


def test_simulated_trials_of_a_linear_model_vary_as_predicted():
    line = od.Model("a + b*t", factors=["t"])
    model = line.population(
        {"a": ("normal", 1), "b": ("normal", 0.5)}, {"additive": 0.3}, covariances={("a", "b"): 0.2}
    )
    problem = od.Problem(model, {"t": od.Samples(3, (0, 2))}, {"a": 1, "b": 2})
    table = od.simulate(
        problem, od.Design({"t": [(0, 1, 2), (0, 2)]}, counts=[90, 60]), replicates=500
    ).table
    assert table["empirical_se"].tolist() == pytest.approx(table["predicted_se"].tolist(), rel=0.1)
    assert (table["bias"].abs() < 0.25 * table["predicted_se"]).all()


@pytest.mark.parametrize("kind", ["reduced", "full"])
def test_simulated_trials_with_small_effects_vary_as_predicted(warfarin, kind):
    small = dict.fromkeys(warfarin.omega, 0.001)
    model = warfarin.individual.population(small, {"proportional": 0.001}, information=kind)
    table = od.simulate(warfarin.problem(THREE, model=model), RICH.round(100), replicates=300).table
    assert table["empirical_se"].tolist() == pytest.approx(table["predicted_se"].tolist(), rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"random": {"Cl": 0.1}}, "'Cl' in random=.*'CL'"),
        ({"random": {"CL": -1}}, r"var\(CL\) is -1"),
        ({"random": {"CL": ("gamma", 1)}}, "normal"),
        ({"covariances": {("CL", "V"): 0.04}}, r"not positive definite.*cov\(CL,V\)"),
        ({"covariances": {("CL", "Q"): 0.01}}, "'Q'"),
        ({"error": {"relative": 0.1}}, "proportional"),
        ({"error": {}}, "error variance"),
        ({"error": [{"additive": 1}] * 2}, "for each of conc"),
        ({"known": ["F"]}, "'F' in known="),
        ({"occasions": {"starts": [0]}}, "occasions"),
        ({"information": "exact"}, "'reduced' or 'full'"),
    ],
)
def test_a_faulty_population_is_refused(warfarin, arguments, message):
    with pytest.raises(od.OptDesignError, match=message):
        warfarin.individual.population(
            **{"random": warfarin.omega, "error": {"additive": 1}} | arguments
        )


def test_too_few_samples_for_the_variances_are_refused():
    model = od.Model("a + b*t", factors=["t"]).population({"a": ("normal", 1)}, {"additive": 1})
    with pytest.raises(od.OptDesignError, match=r"var\(a\).*additive.*samples"):
        od.Problem(model, {"t": od.Samples(1, (0, 1))}, {"a": 0, "b": 1})


def test_an_uncertain_variance_must_stay_positive(warfarin):
    with pytest.raises(od.OptDesignError, match=r"var\(V\) is -?0"):
        warfarin.problem(THREE, theta=od.Minimax(warfarin.theta | {"var(V)": (0, 0.1)})).solve()
