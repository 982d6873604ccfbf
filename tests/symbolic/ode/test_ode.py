import pickle

import numpy as np
import pytest

from optdesign import Design, Problem
from optdesign.errors import InputError
from optdesign.symbolic import Model, bind, kernel_of
from optdesign.symbolic.ode import integration, trajectories

pytestmark = pytest.mark.filterwarnings("error")
ORAL = {"a": "-ka * a", "c": "ka * a / v - ke * c"}
BATEMAN = "dose * ka / (v * (ka - ke)) * (exp(-ke * t) - exp(-ka * t))"
TIMES = np.r_[0, np.geomspace(1e-3, 24, 40)][:, None]
THETA = np.array([[4.3, 10, 0.6]])


def assert_same(ode, closed, x, theta, **keywords):
    """The information agrees with the closed form's, against the size of each column."""
    model = Model(closed, factors=ode.factors, parameters=ode.parameters, **keywords)
    theta = np.array(theta, float, ndmin=2)
    expected = kernel_of(model).information(x, theta)
    size = abs(expected).max(axis=(1, 2), keepdims=True)
    actual = kernel_of(ode).information(x, theta)
    np.testing.assert_allclose(actual / size, expected / size, atol=2e-9, rtol=0)


def oral(observe="c", dose=100, **keywords):
    return Model.ode(ORAL, {"a": "dose", "c": 0}, observe, constants={"dose": dose}, **keywords)


@pytest.mark.parametrize(
    ("dose", "volume", "hour"), [(100, 1, 1), (1e-9, 1e6, 3600), (1e12, 1e-5, 1e-6)]
)
def test_the_oral_model_in_any_units(dose, volume, hour):
    theta = THETA * [1 / hour, volume, 1 / hour]
    assert_same(oral(dose=dose), BATEMAN, TIMES * hour, theta, constants={"dose": dose})


def test_a_log_scale_keeps_its_accuracy_far_into_the_tail():
    assert_same(oral("log(c)"), f"log({BATEMAN})", 4 * TIMES[1:], THETA, constants={"dose": 100})


def test_a_family_and_several_responses():
    closed = ["dose * exp(-ka * t)", BATEMAN]
    ode = oral(["a", "c"], family="poisson")
    assert ode.responses == ("a", "c")
    assert_same(ode, closed, TIMES, THETA, constants={"dose": 100}, family="poisson")


def test_factors_in_rates_and_initial_values_over_many_scenarios():
    ode = Model.ode(
        {"y": "-k * heat * y"}, {"y": "y0 + dose"}, "y + base", factors=["dose", "t", "heat"]
    )
    random = np.random.default_rng(0)
    theta, closed = random.uniform(0.5, 2, (6, 3)), "(y0 + dose) * exp(-k * heat * t) + base"
    assert kernel_of(ode).needs == (True, True, False)
    assert_same(ode, closed, random.uniform(0, 3, (5, 3)), theta)
    assert_same(ode, closed, random.uniform(0, 6, (6, 5, 3)), theta)


def test_growth_from_a_tiny_seed():
    ode = Model.ode({"n": "r * n * (1 - n / k)"}, {"n": "n0"}, "n")
    closed = "k / (1 + (k / n0 - 1) * exp(-r * t))"
    assert_same(ode, closed, np.linspace(0, 40, 50)[:, None], [1, 1e9, 2])


def test_growth_that_has_long_levelled_off():
    ode = Model.ode({"n": "r * n * log(k / n)"}, {"n": "n0"}, "log(n)")
    closed = "log(k) + log(n0 / k) * exp(-r * t)"
    assert_same(ode, closed, np.linspace(0, 150, 50)[:, None], [0.3, 1e9, 10])


def test_a_late_and_narrow_pulse_is_not_stepped_over():
    ode = Model.ode({"c": "r * dnorm(t, 40, 0.2)"}, {"c": 0}, "c")
    assert_same(ode, "r * pnorm(t, 40, 0.2)", np.array([[10], [40.1], [72]]), [2])


def test_a_power_of_a_state_that_dies_away():
    ode = Model.ode({"c": "-k * c", "e": "c^h"}, {"c": 1, "e": 0}, "e")
    assert_same(ode, "(1 - exp(-k * h * t)) / (k * h)", 40 * TIMES, [0.7, 0.6])


def test_a_stiff_system():
    """Robertson's reaction at t = 40, as in Hairer and Wanner (1996), section IV.1."""
    rates = {"a": "-k1 * a + k3 * b * c", "b": "k1 * a - k3 * b * c - k2 * b^2", "c": "k2 * b^2"}
    ode = Model.ode(rates, {"a": 1, "b": 0, "c": 0}, ["a", "b", "c"])
    mean = kernel_of(ode).mean(np.array([[40.0], [4e5]]), np.array([[0.04, 1e4, 3e7]]))
    np.testing.assert_allclose(mean[0, 0], [0.7158271, 9.185535e-6, 0.2841637], rtol=2e-7)
    assert_same(oral(), BATEMAN, TIMES, [[1e6, 10, 0.6], [1e4, 1, 0.1]], constants={"dose": 100})


@pytest.mark.parametrize("end", ["0.01", "stop"])
def test_an_infusion_that_stops_at_a_known_or_estimated_time(end):
    ode = Model.ode({"c": f"ifelse(t < {end}, r, 0) - k * c"}, {"c": 0}, "c")
    closed = f"r / k * (1 - exp(-k * pmin(t, {end}))) * exp(-k * pmax(t - {end}, 0))"
    assert_same(ode, closed, TIMES, np.array([[2, 3, 0.5], [1, 2, 0.3]])[:, -len(ode.parameters) :])


def test_a_power_of_a_state_that_starts_at_zero():
    ode = Model.ode({"c": "r", "e": "c^h"}, {"c": 0, "e": 0}, "e")
    assert_same(ode, "r^h * t^(h + 1) / (h + 1)", TIMES, [2, 0.5])


def test_named_levels_in_the_rates():
    ode = Model.ode({"y": '-ifelse(lot == "a", k1, k2) * y'}, {"y": 1}, "y", factors=["t", "lot"])
    kernel = kernel_of(bind(ode, {"lot": ("a", "b")}))
    mean = kernel.mean(np.array([[1.0, 0], [1.0, 1]]), np.array([[1.0, 2.0]]))
    np.testing.assert_allclose(mean.ravel(), np.exp([-1, -2]), rtol=1e-9)


def test_values_do_not_change_when_later_times_are_asked_for():
    ode = oral()
    early = kernel_of(ode).information(TIMES[:20], THETA)
    assert_same(ode, BATEMAN, TIMES, np.r_[THETA, 2 * THETA], constants={"dose": 100})
    assert (kernel_of(ode).information(TIMES[:20], THETA) == early).all()
    assert (
        pickle.loads(pickle.dumps(kernel_of(ode))).information(TIMES[:20], THETA) == early
    ).all()


def test_a_full_cache_starts_again(monkeypatch):
    monkeypatch.setattr(trajectories, "_MAX_BYTES", 1)
    ode = oral()
    for scale in (1, 2, 1):
        assert_same(ode, BATEMAN, TIMES, scale * THETA, constants={"dose": 100})
    assert len(kernel_of(ode)._trajectories._first) == 1


def test_a_failure_names_theta_and_the_time():
    kernel = kernel_of(Model.ode({"y": "k * y^2"}, {"y": 1}, "y"))
    for time in (0.6, 0.9):
        mean = kernel.mean(np.array([[time]]), np.array([[1.0]]))
        assert mean.item() == pytest.approx(1 / (1 - time), rel=1e-8)
    with pytest.raises(InputError, match=r"past time (0\.49|0\.5)\d* with k = 2:"):
        kernel.mean(np.array([[0.9]]), np.array([[0.1], [2.0], [0.2]]))


def test_an_endless_integration_is_cut_short(monkeypatch):
    monkeypatch.setattr(integration, "MAX_EVALUATIONS", 2000)
    ode = Model.ode({"y": "z", "z": "-w^2 * y"}, {"y": 1, "z": 0}, "y")
    with pytest.raises(InputError, match=r"w = 1e\+06: it took more than"):
        kernel_of(ode).mean(TIMES, np.array([[1e6]]))


def test_negative_times_are_undefined():
    kernel = kernel_of(oral())
    values = kernel.information(np.array([[-1.0], [1.0]]), THETA)
    assert np.isfinite(values[0, :, 0]).all(axis=1).tolist() == [False, True]
    assert "start at 0" in kernel.explain(np.array([-1.0]), THETA[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": {"a": 1}}, "no initial value for 'c'"),
        ({"initial": {"a": 1, "c": 0, "cc": 0}}, "Did you mean 'c'"),
        ({"initial": {"a": "t", "c": 0}}, "initial value of 'a' holds 't'"),
        ({"observe": "cc"}, "holds no state. Did you mean 'c'"),
        ({"factors": ["v"]}, "Time, 't', is not among the factors"),
        ({"factors": ["t", "a"]}, "both a factor and a state"),
        ({"states": {}}, "from 1 to 100 states"),
        ({"states": ["a"]}, "must be a dict"),
        ({"states": ORAL | {"a": "-ifelse(a > 0.5, ka, 0)"}}, "continuous switch"),
    ],
)
def test_bad_systems_name_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        Model.ode(**{"states": ORAL, "initial": {"a": 1, "c": 0}, "observe": "c"} | changes)


def levelled_off(start):
    ode = Model.ode({"N": "r * N * (1 - N / K)"}, {"N": 5}, "N")
    closed = Model("K / (1 + (K / 5 - 1) * exp(-r * t))", factors=["t"], parameters=["r", "K"])
    return (Problem(m, {"t": (start, 2 * start)}, {"r": 0.3, "K": 100}) for m in (ode, closed))


@pytest.mark.parametrize("start", [90, 120, 200])
def test_a_sensitivity_lost_in_the_error_of_integration_is_not_information(start):
    with pytest.raises(InputError, match="estimate"):
        next(levelled_off(start)).solve()


@pytest.mark.parametrize("start", [60, 80, 82])
def test_the_bound_holds_just_above_the_error_of_integration(start):
    ode, closed = levelled_off(start)
    result = ode.solve()
    # The sensitivity to r falls and that to K rises, so the ends are best.
    best = closed.loss(Design({"t": [start, 2 * start]}))
    efficiency = np.exp((best - closed.loss(result.design)) / 2)
    assert 0.9999 < result.certificate.efficiency_bound <= efficiency + 1e-5


def test_an_ordinary_decay_keeps_its_loss():
    theta, region = {"ka": 4.3, "v": 10, "ke": 0.6}, {"t": (0, 48)}
    closed = Problem(Model(BATEMAN, factors=["t"], constants={"dose": 100}), region, theta)
    result = Problem(oral(), region, theta).solve()
    assert result.loss == pytest.approx(closed.loss(result.design), abs=1e-8)


def test_a_rate_near_the_largest_number_is_refused_and_does_not_overflow():
    decay = Model.ode({"c": "-k * c"}, {"c": 1}, "c")
    with pytest.raises(InputError, match="cannot be integrated"):
        Problem(decay, {"t": (0, 2)}, {"k": 5e307})
