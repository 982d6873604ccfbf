import joblib
import numpy as np
import pytest
from scipy import stats

import optdesign as od
from optdesign.errors import InputError

LINE = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}, {"a": 0, "b": 1})
ENZYME = od.Model("vmax * s / (km + s)", factors=["s"])
ENDS = od.Design({"x": [-1, 1]}, counts=[3, 3])


def test_a_line_has_the_exact_coverage_and_power_of_the_t_test():
    table = od.simulate(LINE, ENDS, replicates=1000).table
    assert list(table) == ["bias", "predicted_se", "empirical_se", "coverage", "power"]
    critical = stats.t.ppf(0.975, 4)
    power = stats.nct.sf(critical, 4, np.sqrt(6)) + stats.nct.cdf(-critical, 4, np.sqrt(6))
    assert table["predicted_se"].tolist() == pytest.approx([6**-0.5] * 2)
    # Each tolerance here and below is about three standard errors of the simulation.
    assert table["coverage"].tolist() == pytest.approx([0.95, 0.95], abs=0.021)
    assert table.loc["a", "power"] == pytest.approx(0.05, abs=0.021)
    assert table.loc["b", "power"] == pytest.approx(power, abs=0.047)


@pytest.mark.parametrize(
    ("options", "sigma"),
    [
        ({"family": "gaussian", "variance": "mu^2 * (1 + x)"}, 0.5),
        ({"family": "binomial"}, 1),
        ({"family": "poisson"}, 1),
        ({"family": "negative_binomial", "dispersion": 3}, 1),
        ({"family": "gamma"}, 0.5),
        ({"family": "inverse_gaussian"}, 0.5),
    ],
    ids=lambda value: value["family"] if isinstance(value, dict) else "",
)
def test_standard_errors_are_as_predicted_in_100_000_runs(options, sigma):
    model = od.Model("a * exp(-b * x)", factors=["x"], **options)
    problem = od.Problem(model, {"x": (0, 2)}, {"a": 0.7, "b": 0.5})
    design = od.Design({"x": [0, 1, 2]}, counts=[50_000, 20_000, 30_000])
    simulation = od.simulate(problem, design, replicates=400, sigma=sigma)
    table = simulation.table
    assert simulation.failed == simulation.separated == 0
    np.testing.assert_allclose(table["empirical_se"], table["predicted_se"], rtol=0.11)
    assert (table["bias"].abs() < 0.15 * table["predicted_se"]).all()
    np.testing.assert_allclose(table["coverage"], 0.95, atol=0.033)


def test_separation_is_counted_and_shown():
    problem = od.Problem(od.Model.glm("x", "binomial"), {"x": (-1, 1)}, {"Intercept": 0, "x": 1})
    with pytest.warns(od.ConvergenceWarning, match="separated"):
        simulation = od.simulate(problem, ENDS, replicates=400)
    p = 1 / (1 + np.exp(-1))
    both_mixed = (1 - p**3 - (1 - p) ** 3) ** 2
    assert simulation.separated / 400 == pytest.approx(1 - both_mixed, abs=0.072)
    assert simulation.failed == 0
    assert simulation.estimates["x"].isna().sum() == simulation.separated
    assert simulation.estimates["x"].abs().max() == pytest.approx(np.log(2))
    assert f"{simulation.separated} were separated" in repr(simulation)


def test_failed_fits_are_counted():
    problem = od.Problem(od.Model("exp(-b * x)", factors=["x"]), {"x": (0, 1)}, {"b": 1})
    with pytest.warns(od.ConvergenceWarning):
        simulation = od.simulate(problem, od.Design({"x": [1] * 4}), replicates=300)
    # There is no estimate when the average is negative.
    assert simulation.failed / 300 == pytest.approx(stats.norm.cdf(-2 / np.e), abs=0.073)


def test_existing_runs_are_part_of_the_experiment():
    problem = od.Problem(LINE.model, LINE.region, existing=od.Design({"x": [-1]}, counts=[8]))
    simulation = od.simulate(problem, problem.solve(n=8), replicates=5, sigma=2)
    assert simulation.table["predicted_se"].tolist() == pytest.approx([0.5, 0.5])
    assert "16 runs" in repr(simulation)
    assert "each is 1" in repr(simulation)


def test_an_uncertainty_is_simulated_at_its_centre_or_where_asked():
    problem = od.Problem(ENZYME, {"s": (0, 200)}, od.Minimax({"vmax": (50, 100), "km": 125}))
    design = od.Design({"s": [50, 200]}, counts=[5, 5])
    central = od.simulate(problem, design, replicates=5)
    assert central.theta == {"vmax": 75, "km": 125}
    assert "central" in repr(central)
    chosen = od.simulate(problem, design, replicates=5, sigma=1e-3, theta={"km": 99, "vmax": 60})
    assert chosen.estimates.mean().tolist() == pytest.approx([60, 99], rel=1e-3)


def test_the_seed_alone_decides_the_table():
    problem = od.Problem(ENZYME, {"s": (0, 200)}, {"vmax": 75, "km": 125})
    design = od.Design({"s": [50, 100, 200]}, counts=[4, 1, 4])
    alone = od.simulate(problem, design, replicates=210).table
    assert not od.simulate(problem, design, replicates=210, seed=1).table.equals(alone)
    with joblib.parallel_config("multiprocessing"):
        assert od.simulate(problem, design, replicates=210, n_jobs=2).table.equals(alone)


def test_earlier_integrations_leave_no_trace():
    def estimates(latest):
        model = od.Model.ode({"c": "-k * c / (1 + c)"}, {"c": 3}, "c")
        problem = od.Problem(model, {"t": (0, latest)}, {"k": 1})
        return od.simulate(problem, od.Design({"t": [1, 2]}), replicates=3, sigma=0.1).estimates

    assert estimates(2).equals(estimates(30))


@pytest.mark.parametrize(
    ("design", "options", "cause"),
    [
        (od.Design({"x": [-1, 1]}, [1, 1]), {}, r"\.round\(n\)"),
        (od.Design({"x": [0, 0]}), {}, "cannot estimate b"),
        (ENDS, {"sigma": -1}, "sigma"),
        (ENDS, {"replicates": 0}, "replicates"),
        (ENDS, {"seed": "a"}, "seed"),
        (ENDS, {"theta": {"a": 1}}, "'b'"),
        ({"x": [0, 1]}, {}, "od.Design"),
    ],
)
def test_bad_arguments_are_named(design, options, cause):
    with pytest.raises(InputError, match=cause):
        od.simulate(LINE, design, **options)


def test_counts_take_no_sigma():
    problem = od.Problem(od.Model.glm("x", "poisson"), {"x": (-1, 1)}, {"Intercept": 0, "x": 1})
    with pytest.raises(InputError, match="fixes its variance"):
        od.simulate(problem, ENDS, sigma=2)


def test_the_targets_of_the_criterion_get_rows():
    criteria = od.criteria
    aims = [criteria.C("a / b"), criteria.L(["b", [1, 2], [1, 0]]), criteria.Ds(["a / b"])]
    problem = od.Problem(
        od.Model("a + b*x", factors=["x"]),
        {"x": (-1, 1)},
        {"a": 3, "b": 2},
        criterion=criteria.Compound([(1, aim) for aim in aims]),
    )
    found = od.simulate(problem, od.Design({"x": [-1, 1]}, counts=[8, 8]), sigma=0.1)
    assert list(found.table.index) == ["a", "b", "a / b", "(1, 2)·θ"]
    # The estimates of a and b are independent, each with a standard error of 0.025.
    expected = 0.025 * np.array([1, 1, np.hypot(1 / 2, 3 / 4), np.hypot(1, 2)])
    assert found.table["predicted_se"].to_numpy() == pytest.approx(expected)
    assert found.table["empirical_se"].to_numpy() == pytest.approx(expected, rel=0.1)
    assert found.table["coverage"].to_numpy() == pytest.approx(0.95, abs=0.025)
    ratios = found.estimates["a"] / found.estimates["b"]
    assert found.table.loc["a / b", "bias"] == pytest.approx(ratios.mean() - 1.5)
    assert "delta method" in found.summary()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_differential_equation_is_fitted_as_its_closed_form_is(family):
    """The first has all its replicates scored together, and the second each by itself."""
    options = {"family": family, "link": "identity", "parameters": ["k", "a"]}
    models = (
        od.Model.ode({"c": "-k*c^2"}, {"c": "a"}, "c", **options),
        od.Model("a/(1 + a*k*t)", factors=["t"], **options),
    )
    design = od.Design({"t": [0, 1, 5]}, counts=[3, 3, 3])
    together, singly = (
        od.simulate(od.Problem(m, {"t": (0, 5)}, {"k": 0.02, "a": 40}), design, replicates=30)
        for m in models
    )
    assert together.estimates.to_numpy() == pytest.approx(singly.estimates.to_numpy(), rel=1e-4)
    assert together.table["coverage"].tolist() == singly.table["coverage"].tolist()


def test_true_values_without_names_are_refused():
    problem = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})
    with pytest.raises(od.OptDesignError, match="theta must be a dict with names such as 'a'"):
        od.simulate(problem, stages=[4], theta=[0, 1])
