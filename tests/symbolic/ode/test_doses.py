"""Boluses, infusions and steady state, against sums of closed forms and plain integration."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import optdesign as od

TIMES = np.array([0, 0.3, 1.7, 6, 12, 12.01, 13, 24, 30.5, 47, 80])
THETA = {"ka": 1.3, "k": 0.2, "v": 4.0, "f": 0.8, "lag": 0.6, "d": 1.5}
#: The second spelling hides that the equations are linear, so the integrator takes them.
RATES = pytest.mark.parametrize("out", ["k*c", "k*c*(1 + 1e-20*c)"], ids=["linear", "integrated"])


def oral(doses, out="k*c", **options):
    states = {"gut": "-ka*gut", "c": f"ka*gut - {out}"}
    return od.Model.ode(states, {"gut": 0, "c": 0}, "c / v", doses=doses, **options)


def superposed(state, amount, starts, duration, ka, k, v):
    since = TIMES[:, None] - np.asarray(starts)

    def decay(rate):
        if not duration:
            return np.exp(-rate * since * (since.real > 0)) * (since.real > 0)
        on, off = (np.where(each.real > 0, each, 0) for each in (since, since - duration))
        return (np.exp(-rate * off) - np.exp(-rate * on)) / (rate * duration)

    unit = decay(k) if state == "c" else ka / (ka - k) * (decay(k) - decay(ka))
    return amount * unit.sum(1) / v


CASES = {
    "bolus": ([od.Dose("c", 100)], lambda f, lag, d: [("c", 100, [0], 0)]),
    "repeated": (
        [od.Dose("c", 100, every=12, count=3)],
        lambda f, lag, d: [("c", 100, [0, 12, 24], 0)],
    ),
    "loading": (
        [od.Dose("c", 200, duration=2), od.Dose("gut", "50*f", time=12, every=12, count=2)],
        lambda f, lag, d: [("c", 200, [0], 2), ("gut", 50 * f, [12, 24], 0)],
    ),
    "lag": (
        [od.Dose("gut", 100, time="lag", every=12, count=4)],
        lambda f, lag, d: [("gut", 100, lag + 12 * np.arange(4), 0)],
    ),
    "estimated duration": (
        [od.Dose("c", 100, time="lag", duration="d", every=12, count=2)],
        lambda f, lag, d: [("c", 100, lag + 12 * np.arange(2), d)],
    ),
    "overlapping": (
        [od.Dose("c", 100, duration=9, every=4, count=3)],
        lambda f, lag, d: [("c", 100, [0, 4, 8], 9)],
    ),
    "steady": (
        [od.Dose("c", 100, every=12, count="steady")],
        lambda f, lag, d: [("c", 100, 12 * np.arange(-40, 9), 0)],
    ),
    "steady infusion across 0, and one more dose": (
        [
            od.Dose("gut", 90, time="11 + lag", duration="d", every=12, count="steady"),
            od.Dose("c", 9),
        ],
        lambda f, lag, d: [("gut", 90, 11 + lag + 12 * np.arange(-40, 9), d), ("c", 9, [0], 0)],
    ),
}


@RATES
@pytest.mark.parametrize(("doses", "parts"), CASES.values(), ids=CASES)
def test_means_and_gradients_are_those_of_superposition(doses, parts, out):
    def mean(ka, k, v, **rest):
        return sum(superposed(*part, ka, k, v) for part in parts(**rest))

    model = oral(doses, out)
    theta = {name: THETA[name] for name in model.parameters}
    slopes = [mean(**THETA | {n: THETA[n] + 1e-30j}).imag * 1e30 for n in model.parameters]
    assert model.lambdify("mean")(TIMES, **theta) == pytest.approx(mean(**THETA), rel=1e-8)
    found = model.lambdify("gradient")(TIMES, **theta)
    assert found == pytest.approx(np.transpose(slopes), rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(("doses", "parts"), CASES.values(), ids=CASES)
def test_the_catalogue_adds_doses_up_in_closed_form(doses, parts):
    def mean(ka, k, v, **rest):
        return sum(superposed(*part, ka, k, v) for part in parts(**rest))

    named = [replace(dose, state="central") if dose.state == "c" else dose for dose in doses]
    model = od.models.one_compartment_oral(doses=named)
    names = [name.replace("ke", "k") for name in model.parameters]
    slopes = [mean(**THETA | {n: THETA[n] + 1e-30j}).imag * 1e30 for n in names]
    values = [THETA[name] for name in names]
    assert model.lambdify("mean")(TIMES, *values) == pytest.approx(mean(**THETA), rel=1e-8)
    found = model.lambdify("gradient")(TIMES, *values)
    assert found == pytest.approx(np.transpose(slopes), rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "state", "theta"),
    [
        ("one_compartment_bolus", "central", {"v": 4, "ke": 0.2}),
        ("two_compartment_bolus", "central", {"a": 6, "alpha": 1.2, "b": 2, "beta": 0.1}),
        ("two_compartment_oral", "gut", {"a": 6, "alpha": 1.2, "b": 2, "beta": 0.1, "ka": 4}),
        ("michaelis_menten_elimination", "central", {"vmax": 1.5, "km": 4, "v": 10}),
    ],
)
def test_one_dose_of_a_regimen_is_the_catalogue_model_itself(name, state, theta):
    build, points = getattr(od.models, name), {"t": TIMES[1:6]}
    dosed = build(doses=od.Dose(state, 1 if name.startswith("two") else 100))
    assert dosed.predict(points, theta).tolist() == pytest.approx(
        build().predict(points, theta).tolist()
    )


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(-3, 6), st.floats(-4, 0.5))
def test_fast_and_slow_rates_keep_their_digits(fast, slow):
    theta = {"ka": 1.01 * 10**fast + 10**slow, "k": 10**slow, "v": 1.0}
    found = oral([od.Dose("gut", 1, every=12, count=2)]).lambdify()(TIMES, **theta)
    assert found == pytest.approx(superposed("gut", 1, [0, 12], 0, **theta), rel=1e-9, abs=0)


def test_equal_rates_are_no_singularity():
    found = oral([od.Dose("gut", 1)]).lambdify()(TIMES, ka=0.3, k=0.3, v=1)
    assert found == pytest.approx(0.3 * TIMES * np.exp(-0.3 * TIMES), rel=1e-11)


def test_saturable_elimination_in_steady_state():
    level = 0.0
    for _ in range(60):
        path = solve_ivp(
            lambda t, c: -3 * c / (5 + c), (0, 8), [level + 10], rtol=1e-11, atol=1e-13
        )
        level = path.y[0, -1]
    doses = od.Dose("c", 10, every=8, count="steady")
    model = od.Model.ode({"c": "-vmax*c/(km + c)"}, {"c": 0}, "c", doses=doses)
    assert model.lambdify()([0, 8, 16], vmax=3, km=5) == pytest.approx([level] * 3, rel=1e-7)


def test_a_sample_at_the_time_of_a_dose_precedes_it_however_the_times_round():
    model = oral([od.Dose("c", 1, every=0.7, count=9)])
    assert model.lambdify()([0.7, 2.1, 4.9], ka=1, k=0, v=1) == pytest.approx([1, 3, 7])


@pytest.mark.parametrize(
    ("time", "every", "duration"), [(7.2, 2.4, 0), (0.3, 0.1, 0), (0.1 * 3, 0.1, 0), (0, 0.8, 2.4)]
)
def test_a_steady_state_holds_however_its_times_round(time, every, duration):
    model = oral([od.Dose("c", 100, time, duration, every, "steady")])
    starts = time + every * np.arange(-3000, 900) + 1e-13 * (not duration)
    expected = superposed("c", 100, starts, duration, 1, 0.2, 1)
    assert model.lambdify()(TIMES[:9], ka=1, k=0.2, v=1) == pytest.approx(expected[:9], rel=1e-7)


def test_the_dose_and_its_interval_may_be_factors(tmp_path):
    model = oral([od.Dose("gut", "dose", every="tau", count=3)], factors=["t", "dose", "tau"])
    region = {"t": od.Levels([1, 3, 8, 20, 30]), "dose": (10, 100), "tau": [6, 12, 24]}
    result = od.Problem(model, region, {"ka": 1, "k": 0.2, "v": 4}).solve()
    assert set(result.design.points["dose"]) == {100}
    result.save(tmp_path / "r.json")
    assert od.load(tmp_path / "r.json").problem.model == result.problem.model
    assert eval(f"od.{model!r}") == model


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: oral([od.Dose("gutt", 1)]), "'gutt' in a dose.*'gut'"),
        (lambda: oral([od.Dose("gut", "c")]), "amount holds 'c'"),
        (lambda: oral([("gut", 1)]), "od.Dose"),
        (lambda: od.Dose("gut", 1, every=12), "count="),
        (lambda: od.Dose("gut", 1, count=3), "every="),
        (lambda: od.Dose("gut", 1, every=1, count=5000), "1,000"),
        (lambda: od.Dose("gut", 1, duration=-1), "duration"),
        (lambda: oral([od.Dose("c", 1, every=e, count="steady") for e in (8, 12)]), "one interval"),
        (lambda: oral([od.Dose("c", 1, time="lag")]).lambdify()(1, 1, 1, 1, -1), "lag = -1"),
        (
            lambda: oral([od.Dose("c", 1, every=8, count="steady")]).lambdify()(1, 1, 0, 1),
            "no steady state",
        ),
    ],
)
def test_misuse_is_refused(make, message):
    with pytest.raises(od.OptDesignError, match=message):
        make()


def test_an_infusion_may_have_a_free_start_and_a_fixed_end():
    dose = od.Dose("a", 90, time="s", duration="4 - s")
    model = od.Model.ode({"a": "-k*a"}, {"a": 0}, "a", factors=["t", "s"], doses=dose)
    found = model.predict({"t": [5], "s": [1]}, {"k": 0.1})[0]
    assert found == pytest.approx(300 * (1 - np.exp(-0.3)) * np.exp(-0.1))


@pytest.mark.parametrize(
    ("time", "given"), [("exp(b)", 0), ("1 + 1/b", 1), ("ifelse(w > 0, 2 + b^2, 0)", 2)]
)
def test_the_run_sheet_gives_a_dose_before_any_form_of_lag(time, given):
    dose = od.Dose("a", "100*w", time=time)
    model = od.Model.ode({"a": "-k*a"}, {"a": 0}, "a", factors=["t", "w"], doses=dose)
    problem = od.Problem(model, {"t": od.Samples(2, (6, 9)), "w": 1}, {"k": 0.2, "b": 0.5})
    sheet = problem.evaluate(od.Design({"t": [(6, 9)], "w": [1]}, counts=[1])).design.runs()
    assert sheet["t"][sheet["event"] == "dose"].tolist() == [given]
