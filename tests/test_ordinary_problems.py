"""Ordinary problems on which a numerical detail once gave a crash, a refusal or a wrong figure."""

import subprocess
import sys
import textwrap

import joblib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import special

import optdesign as od
from optdesign._util import apportion
from optdesign.errors import InputError, ProofFailure
from optdesign.extend import Kernel, model_from
from optdesign.symbolic.compile.numerics import zeta


def d_loss(rows):
    """Of the best weights on these rows, by the multiplicative algorithm."""
    w = np.full(len(rows), 1 / len(rows))
    for _ in range(3000):
        w *= ((rows @ np.linalg.inv(rows.T * w @ rows)) * rows).sum(1) / rows.shape[1]
    return -np.linalg.slogdet(rows.T * w @ rows)[1]


@pytest.mark.parametrize(
    ("condition", "edge"), [("x^3 > 0.3", 0.3 ** (1 / 3)), ("exp(x) > 2", np.log(2))]
)
def test_a_step_with_a_curved_condition(condition, edge):
    sides = [(0, 0), (edge, 0), (edge, 1), (1, 1)]
    rows = np.array([(1, x, z, step) for x, step in sides for z in (0, 1)])
    result = od.Problem(od.Model.glm(f"x + z + I({condition})"), {"x": (0, 1), "z": (0, 1)}).solve()
    assert result.loss == pytest.approx(d_loss(rows), abs=1e-4)


@pytest.mark.parametrize("count", [64, pytest.param(99, marks=pytest.mark.slow)])
def test_more_factors_than_an_array_has_axes(count):
    names, n = [f"x{i}" for i in range(count)], count + 4 - count % 4
    problem = od.Problem(od.Model.glm(" + ".join(names)), dict.fromkeys(names, od.Levels([-1, 1])))
    rows = np.c_[np.ones(n), problem.solve(n=n).design.runs()[names].to_numpy(float)]
    assert rows.T @ rows == pytest.approx(n * np.eye(count + 1))


@pytest.mark.parametrize("order", [2, 3, 4])
def test_zeta_at_negative_arguments(order):
    u = np.array([-1e3 - 0.25, -2.7, -0.5, 0.3, 40.0])
    assert zeta(order, u) == pytest.approx(special.zeta(order, u), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("function", ["lgamma", "digamma"])
@pytest.mark.slow
def test_the_gamma_functions_on_a_wide_range(function):
    model = od.Model(f"a * {function}(n - k + b)", factors=["n", "k"])
    region = od.Region({"n": (0, 1e9), "k": (0, 1e9)}, ["k <= n"])
    assert od.Problem(model, region, {"a": 1, "b": 2.5}).solve().certificate.efficiency_bound > 0.99


@pytest.mark.parametrize(
    ("part", "options"),
    [("search.proving.try_to_prove", {}), ("search.exact.bounds.Tree.search", {"n": 4})],
)
def test_a_failing_proof_leaves_the_design(part, options, monkeypatch):
    monkeypatch.setattr(f"optdesign.{part}", lambda *_, **__: 1 / 0)
    problem = od.Problem(od.Model.glm("x + I(x^2)"), {"x": [-1, -0.5, 0, 1]})
    monkeypatch.setattr("optdesign.search.exact.search.can_enumerate", lambda *_: False)
    with pytest.warns(ProofFailure, match="ZeroDivisionError"):
        result = problem.solve(**options)
    assert result.design.points["x"].tolist() == [-1, 0, 1]
    assert "branch and bound" not in result.summary()
    assert options or not result.certificate.proved
    with pytest.raises(ProofFailure):  # as in every other test
        problem.solve(**options)


@pytest.mark.parametrize("samples", [4, 5, 8])
def test_batches_that_each_estimate_only_some_parameters(samples):
    one, two = (f"(k{i} * exp(-E{i} / 8.314 * (1/T - 1/350)))" for i in (1, 2))
    states = {"A": f"-{one} * A", "B": f"{one} * A - {two} * B"}
    batch = od.Model.ode(states, {"A": 2, "B": 0}, ["A", "B"], factors=["t", "T"])
    model = batch.population({}, [{"additive": 0.0025}] * 2, known=["additive[0]", "additive[1]"])
    theta = {"k1": 0.05, "E1": 5e4, "k2": 0.02, "E2": 7e4}
    times, temperatures = [(5, 15, 30, 60, 120), (1, 3, 6, 10, 20)], [330, 380]

    def species(p):
        t, inverse = np.ravel(times), 1 / np.repeat(temperatures, 5) - 1 / 350
        a, b = (k * np.exp(-e / 8.314 * inverse) for k, e in (p[:2], p[2:]))
        return 2 * np.r_[np.exp(-a * t), a / (b - a) * (np.exp(-a * t) - np.exp(-b * t))]

    slopes = np.array([species([*theta.values()] + 1e-20j * e).imag / 1e-20 for e in np.eye(4)])
    errors = np.sqrt(np.diag(np.linalg.inv(2 * slopes @ slopes.T / 0.0025)))
    problem = od.Problem(model, {"t": od.Samples(samples, (1, 120)), "T": (320, 380)}, theta)
    result = problem.evaluate(od.Design({"t": times, "T": temperatures}, counts=[2, 2]))
    assert result.estimates()["se"][list(theta)].tolist() == pytest.approx(errors, rel=1e-6)


class Turning(Kernel):
    """Two responses with the information diag(1, x²), in rows that turn wildly with x."""

    factors, parameters = ("x",), ("a", "b")

    def information(self, x, theta):
        (x,), _ = self.columns(x, theta)
        c, s = np.cos(1e9 * x), np.sin(1e9 * x)
        return np.stack([np.stack([c, s * x], -1), np.stack([-s, c * x], -1)], -2)


def test_a_standard_error_is_never_0_for_want_of_digits():
    design, guess = od.Design({"x": [2]}), {"a": 1, "b": 1}
    problem = od.Problem(model_from(Turning()), {"x": (1, 2)}, guess)
    assert problem.evaluate(design).estimates()["se"].tolist() == pytest.approx([1, 0.5])
    noisy = type("Noisy", (Turning,), {"noise": 2e-3})()
    lines = od.Problem(model_from(noisy), {"x": (0, 2)}, guess).evaluate(od.Design({"x": [0]}))
    assert (lines.estimates()["se"] > 0.99).all()


@pytest.mark.slow
@pytest.mark.parametrize("order", ["ABuvpq", "pAuBqv", "vquApB"])
def test_the_worst_of_many_peaks_in_any_order_of_the_parameters(order):
    t = np.round(np.sort(np.random.default_rng(1).uniform(0, 100, 20)), 1)
    box = {"A": 1, "B": 1, "u": (1, 3), "v": (4, 9), "p": (0, 3.14), "q": (0, 3.14)}
    model = od.Model("A*sin(u*t + p) + B*sin(v*t + q)", factors=["t"], parameters=list(order))
    a, b = 1.169083 * t + 1.455825, 8.571733 * t + 2.657773
    rows = np.array([np.sin(a), np.sin(b), t * np.cos(a), t * np.cos(b), np.cos(a), np.cos(b)])
    with pytest.warns(od.ConvergenceWarning, match="very many peaks"):
        loss = od.Problem(model, {"t": (0, 100)}, od.Minimax(box)).loss(od.Design({"t": list(t)}))
    assert loss == pytest.approx(-np.linalg.slogdet(rows @ rows.T / len(t))[1], abs=1e-5)


QUADRATIC, FIVE = od.Model.glm("x + I(x^2)"), {"x": [0, 1, 2, 3, 4]}


@settings(derandomize=True, max_examples=25, deadline=None)
@given(
    st.integers(5, 9), st.sampled_from([-3e-8, 0, 3e-8, 9e-7]), st.sampled_from([-3e-8, 0, 3e-8])
)
@pytest.mark.slow
def test_limits_within_a_solvers_tolerance_of_whole_runs(runs, above, dearer):
    share, cost = runs / 12 + above, 30 / runs + dearer
    problem = od.Problem(QUADRATIC, FIVE, allocation=od.Share("x == 0", at_least=share))
    assert problem.solve(n=12, prove=False).design.counts[0] == runs + (above > 0)
    money = od.Problem(QUADRATIC, FIVE, allocation=od.Budget(repr(cost), 30))
    assert money.solve(n="auto", prove=False).n == runs - (dearer > 0)


def test_a_solver_that_gives_up_has_proved_nothing(monkeypatch):
    rules = [od.Share("x == 0", at_least=0.5), od.Budget("1 + x", 20)]
    gave_up = type("Stopped", (), {"x": None, "status": 1})
    monkeypatch.setattr(apportion, "milp", lambda *_, **__: gave_up)
    with pytest.raises(InputError, match="was found"):
        od.Problem(QUADRATIC, FIVE, allocation=rules).solve(n="auto")


def test_points_a_hair_apart_share_one_cap_and_one_time():
    twins = od.Design({"x": [0, 1e-12, 2, 4]})
    with pytest.raises(InputError, match=r"share of 0\.5 at x = 0"):
        od.Problem(QUADRATIC, FIVE, allocation=od.Cap(0.3)).verify(twins)
    with pytest.raises(InputError, match="same x"):
        od.Problem(QUADRATIC, FIVE, structure=od.Correlated("x", 1)).verify(twins)


@pytest.mark.slow
@pytest.mark.parametrize(("stance", "latest"), [(od.Regret, 8), (od.Minimax, 12)])
def test_a_robust_design_has_no_dust(stance, latest):
    growth = od.Model("A * exp(-exp(mu * exp(1) / A * (lam - t) + 1))", factors=["t"])
    box = stance({"A": (2, 4), "mu": (0.2, 0.5), "lam": (2, latest)})
    result = od.Problem(growth, {"t": (0, 48)}, box).solve(prove=False)
    assert result.converged
    assert result.design.weights.min() > 1e-3


@pytest.mark.parametrize("rules", [None, od.Share("x > 100", at_most=0.9)])
def test_light_points_that_are_needed_stay_and_no_others(rules):
    # Kiefer's E-optimal weights on Chebyshev's points are as the sizes of these coefficients.
    x = np.array([0, 500, 1000])
    signed = np.linalg.inv(np.vander(x, increasing=True))
    coefficients = signed @ [1, -1, 1]
    weights = np.abs(coefficients @ signed)
    result = od.Problem(QUADRATIC, {"x": (0, 1000)}, criterion="E", allocation=rules).solve()
    assert result.design.weights == pytest.approx(weights / weights.sum(), rel=0.05)
    assert result.loss == pytest.approx(coefficients @ coefficients, rel=1e-6)


@pytest.mark.slow
def test_a_rule_that_calls_for_a_trace_of_the_runs():
    model, guess = od.Model.glm("x + z", family="poisson"), {"Intercept": 0, "x": 1, "z": -1}
    rule, region = od.Share("x > 1", at_most=0.999999), {"x": (0, 10), "z": (0, 8)}
    design = od.Problem(model, region, guess, criterion="G", allocation=rule).solve().design
    assert len(design.weights) == 4
    assert design.weights[design.points["x"] <= 1].sum() == pytest.approx(1e-6, rel=0.05)


@pytest.mark.slow
def test_the_multiprocessing_back_end_gives_the_same_results():
    box = od.Regret({"vmax": (50, 90), "km": (10, 200)})
    regret = od.Problem(od.models.michaelis_menten(), {"s": (0, 200)}, box)
    with joblib.parallel_config(backend="multiprocessing"):
        spread = regret.solve(n_jobs=2).loss, regret.efficiency_by_n([3, 4], n_jobs=2).table
    assert spread[0] == regret.solve().loss
    assert spread[1].equals(regret.efficiency_by_n([3, 4]).table)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"z": [1, 2, 3]}])
@pytest.mark.parametrize("kind", ["response", "design", "variance", "fds", "aliases"])
def test_dollars_stay_text_in_every_plot(more, kind):
    region = {"$o_$": ["$5 & 10% off $50", "$^"], "$x^$": (1, 2)} | more
    problem = od.Problem(od.Model.glm("`$y^$` ~ " + " + ".join(f"`{n}`" for n in region)), region)
    result = problem.solve(n=8)
    for each in (result, problem.compare({"$a^$": result, "$_": result})):
        figure = Figure()
        each.plot(figure.add_subplot(), kind=kind)
        figure.draw_without_rendering()
        assert not any("$" in text.get_text().replace(r"\$", "") for text in figure.findobj(Text))


LIMITS = {
    "A prior of 1,000,000 draws": "od.Problem(mm, {'x': (0, 50)}, od.Bayes(draws)).solve()",
    "A factor with 49,999,999 levels": "od.Levels.between(1, 5e7, step=1)",
    "at most 100,000 sizes": "od.Problem(line, {'x': (0, 1)}).efficiency_by_n(range(2, 10**9))",
    "Simulating 1,000,000,000 runs": "od.simulate(spread, huge)",
    "A run sheet of 400,000,000 rows": "od.Design({'t': [[*range(40)]]}, counts=[10**7]).runs()",
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_what_does_not_fit_into_4_gb_is_refused_by_name():
    script = """
        import resource, sys
        import numpy as np, pandas as pd, optdesign as od
        resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
        line, mm = od.Model.glm("x"), od.Model("a*x/(b + x)", factors=["x"])
        draws = pd.DataFrame({"a": 1.0, "b": np.linspace(1, 9, 10**6)})
        guess, huge = {"Intercept": 0, "x": 1, "s": 1}, od.Design({"x": [0, 1]}, counts=[5e8] * 2)
        spread = od.Problem(od.Model.glm("x", sd="s"), {"x": (0, 1)}, guess)
    """
    calls = (f"try: {call}\nexcept od.OptDesignError as e: print(e)" for call in LIMITS.values())
    code = "\n".join([textwrap.dedent(script), *calls])
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    for name, line in zip(LIMITS, done.stdout.splitlines(), strict=True):
        assert name in line


@pytest.mark.parametrize("criterion", ["G", "E"])
def test_regret_sees_a_parameter_that_moves_only_the_lesser_terms_of_a_maximum(criterion):
    """The two variances are 1 / w₀ and c / w₁, so the local optimum has the loss 1 + c."""
    if criterion == "G":
        model = od.Model("exp(a + b*x)", factors=["x"], family="gamma")
    else:
        model = od.Model("a*(1 - x) - exp(-b)*x", factors=["x"])
    box = od.Regret({"a": 0, "b": (4, 5)})
    problem = od.Problem(model, {"x": od.Levels([0, 1])}, box, criterion=criterion)
    tuned_to_the_centre = od.Design({"x": [0, 1]}, [1, np.exp(9)])
    worst = np.log((1 + np.exp(9)) / (1 + np.exp(8)))
    assert problem.verify(tuned_to_the_centre, prove=False).loss == pytest.approx(worst, abs=1e-4)
    best = problem.solve(prove=False)
    assert best.design.weights[0] == pytest.approx(1 / (1 + np.exp(8)), rel=0.01)
