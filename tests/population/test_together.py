"""Populations with other features, and their further kinds of variation, against plain NumPy."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import optdesign as od

TIMES = [0.5, 1.0, 3.0, 8.0]
CELLS = list(itertools.combinations_with_replacement(TIMES, 2))
TWO = {"t": od.Samples(2, TIMES), "z": 1}
THETA = {"a": 2.0, "b": 0.5}
DECAY = od.Model("z*a*exp(-b*t)", factors=["t", "z"], parameters=["a", "b"])
RISE = od.Model("z*a*t/(b + t)", factors=["z", "t"], parameters=["a", "b"])
SPREAD = {"random": {"a": 0.1}, "error": {"additive": 0.05}}
LINE = od.criteria.T(od.Model("u + v*t", factors=["t"]), {"u": (-9, 9), "v": (-9, 9)})


def decay(t, a, b):
    return a * np.exp(-b * t)


def rise(t, a, b):
    return a * t / (b + t)


def moments(curve, t):
    """Under `SPREAD`. The curves are proportional to a, so they are their own loadings."""

    def of(a, b, omega, additive):
        f = curve(t, a, b)
        return f, omega * np.outer(f, f) + additive * np.eye(len(t))

    return of


def fisher(enumeration, of, theta, full=False):
    """Of a normal vector whose mean and covariance are `of` θ. The first two are fixed effects."""
    slopes = enumeration.slopes(lambda *values: of(*values)[0], theta)
    changes = np.moveaxis(enumeration.slopes(lambda *values: of(*values)[1], theta), -1, 0)
    changes[:2] *= full
    inverse = np.linalg.inv(of(*theta)[1])
    scaled = inverse @ changes
    return slopes.T @ inverse @ slopes + np.einsum("aij,bji->ab", scaled, scaled) / 2


def matrices(enumeration, curve):
    return [fisher(enumeration, moments(curve, np.array(c)), [2, 0.5, 0.1, 0.05]) for c in CELLS]


def population(model, region=TWO, theta=THETA, **options):
    return od.Problem(model.population(**SPREAD), region, theta, **options)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["average", "maximin"])
@pytest.mark.parametrize("second", ["population", "batches", "batches of two species, first"])
def test_several_models(how, second, enumeration):
    problems, each = [population(DECAY), population(RISE)], matrices(enumeration, rise)
    if second != "population":
        curves = [rise] if second == "batches" else [rise, decay]
        means = ["z*a*t/(b + t)", "a*exp(-b*t)"][: len(curves)]
        problems[1] = od.Problem(od.Model(means, factors=["z", "t"]), TWO, THETA)
        rows = [
            np.vstack(
                [
                    enumeration.slopes(lambda *p, f=f, c=c: f(np.array(c), *p), [2, 0.5])
                    for f in curves
                ]
            )
            for c in CELLS
        ]
        each = [slopes.T @ slopes for slopes in rows]
    losses = [enumeration.under_d(m) for m in (matrices(enumeration, decay), each)]
    least = [enumeration(CELLS, loss).least for loss in losses]
    order = slice(None, None, -1 if second.endswith("first") else 1)

    def log_loss(w):
        regrets = np.array([loss(w) for loss in losses]) - least
        return regrets if how == "maximin" else regrets @ [0.3, 0.7]

    problem = od.Problem.average(list(zip([0.3, 0.7], problems, strict=True))[order])
    problem = od.Problem.maximin(problems[order]) if how == "maximin" else problem
    oracle = enumeration(CELLS, log_loss)
    assert oracle.check(problem, n=2).loss == pytest.approx(oracle.least, abs=2e-4)


def test_an_average_with_existing_subjects_and_shared_times(enumeration):
    made = (0.2, 2.0, 4.0, 6.0)
    region = {"t": od.Samples(2, TIMES, shared=True), "z": 1}
    problems = [population(DECAY, region), population(RISE, region)]
    existing = od.Design({"t": [made], "z": [1]})
    result = od.Problem.average(problems, standardize=False, existing=existing).solve(n=3)
    total = 0
    for curve in (decay, rise):
        before = fisher(enumeration, moments(curve, np.array(made)), [2, 0.5, 0.1, 0.05])
        total -= np.linalg.slogdet((before + 3 * np.array(matrices(enumeration, curve))) / 4)[1]
    assert result.design.points["t"].tolist() == [CELLS[total.argmin()]]
    assert result.loss == pytest.approx(total.min())
    assert result.shrinkage().index.names == ["model", "group", "effect"]


def test_an_average_of_one_population_is_that_population():
    alone = population(DECAY, {"t": od.Samples(2, (0, 8)), "z": 1})
    found = od.Problem.average([alone]).solve()
    assert alone.loss(found.design) == pytest.approx(alone.solve().loss, abs=1e-3)


def test_members_must_sample_alike():
    shared = population(RISE, {"t": od.Samples(2, TIMES, shared=True), "z": 1})
    single = od.Problem(RISE, {"t": TIMES, "z": 1}, THETA)
    for other in (shared, single):
        with pytest.raises(od.OptDesignError, match="The region of model 2 differs"):
            od.Problem.average([population(DECAY), other])


@pytest.mark.parametrize(
    "target",
    ["ED under a constraint", *(pytest.param(t, marks=pytest.mark.slow) for t in ("ED", "TD"))],
)
def test_target_doses_on_the_typical_curve(target, enumeration):
    top = 3 if "constraint" in target else 8

    # The curve a t / (b + t) reaches e at b e / (a − e).
    def dose(a, b):
        effect = 1.2 if target == "TD" else rise(top, a, b) / 2
        return b * effect / (a - effect)

    c, kept = np.r_[enumeration.slopes(dose, [2, 0.5]), 0, 0], [max(t) <= top for t in CELLS]
    each = np.array(matrices(enumeration, rise))[kept]
    oracle = enumeration(
        list(itertools.compress(CELLS, kept)),
        lambda w: np.log(c[:2] @ np.linalg.solve(np.tensordot(w, each, 1)[:2, :2], c[:2])),
    )
    criterion = od.criteria.TD(1.2) if target == "TD" else od.criteria.ED(0.5)
    region = od.Region(TWO, [f"t <= {top}"] * (top < 8))
    result = oracle.check(population(RISE, region, criterion=criterion))
    assert result.loss == pytest.approx(np.exp(oracle.least), rel=2e-4)
    assert result.estimates(n=9)["value"].iloc[-1] == pytest.approx(dose(2, 0.5))


def test_the_dose_may_be_a_covariate_of_the_subjects(enumeration):
    model = od.Model("a*dose/(b + dose) * (1 - exp(-t))", factors=["t", "dose"])
    region = {"t": od.Samples(2, [1, 2, 4]), "dose": [0.5, 1, 8]}
    target = od.criteria.TD(1, factor="dose", at={"t": 4})
    effect = 1 / (1 - np.exp(-4))
    found = population(model, region, criterion=target).solve().estimates(n=9)
    assert found.loc["TD(1)", "value"] == pytest.approx(0.5 * effect / (2 - effect))


def attended(cell, rate):
    """The chance of each first part of a schedule."""
    still = np.r_[np.exp(-rate * np.sort(cell)), 0]
    return [(still[k] - still[k + 1], np.sort(cell)[: k + 1]) for k in range(len(cell))]


def lack_of_fit(w, rate=0.0, b=0.5):
    matrix = np.zeros((3, 3))
    for share, cell in zip(w, CELLS, strict=True):
        for chance, t in attended(cell, rate):
            f, v = moments(decay, t)(2, b, 0.1, 0.05)
            columns = np.column_stack([np.ones_like(t), t, f])
            matrix += share * chance * columns.T @ np.linalg.solve(v, columns)
    return matrix[2, 2] - matrix[2, :2] @ np.linalg.solve(matrix[:2, :2], matrix[:2, 2])


@pytest.mark.parametrize("rate", [pytest.param(0, marks=pytest.mark.slow), 0.15])
def test_t_weights_the_typical_curves_by_the_covariance(rate, enumeration):
    problem = od.Problem(DECAY.population(**SPREAD, dropout=rate), TWO, THETA, criterion=LINE)
    oracle = enumeration(CELLS, lambda w: -np.log(lack_of_fit(w, rate)))
    assert oracle.check(problem).loss == pytest.approx(oracle.least, abs=2e-4)


@pytest.mark.slow
def test_t_finds_the_worst_true_values_although_they_move_the_covariance():
    """The lack of fit of a constant is least at a b inside the box."""
    model = od.Model("a*(1 + (b - 1)^2*t + 0.1*t^2*b)", factors=["t"])
    flat = od.criteria.T(od.Model("u + 0*t", factors=["t"]), {"u": (-99, 99)})
    box = od.Minimax({"a": 2, "b": (0.3, 1.5)})
    problem = population(model, {"t": od.Samples(2, TIMES)}, box, criterion=flat)

    def misfit(b):
        t = np.array([1.0, 3.0])
        f, v = moments(lambda t, a, b: a * (1 + (b - 1) ** 2 * t + 0.1 * t**2 * b), t)(
            2, b, 0.1, 0.05
        )
        columns = np.column_stack([np.ones(2), f])
        return 1 / np.linalg.inv(columns.T @ np.linalg.solve(v, columns))[1, 1]

    least = minimize_scalar(misfit, bounds=(0.3, 1.5), options={"xatol": 1e-9})
    assert 0.4 < least.x < 1.4
    assert problem.loss(od.Design({"t": [(1, 3)]})) == pytest.approx(-np.log(least.fun), abs=1e-7)


def test_t_names_the_time_at_which_a_proportional_error_vanishes():
    model = RISE.population({"a": 0.1}, {"proportional": 0.02})
    with pytest.raises(od.OptDesignError, match=r"t = 0\b.*a variance that reaches 0"):
        od.Problem(model, {"t": od.Samples(2, (0, 8)), "z": 1}, THETA, criterion=LINE)


def test_the_rival_of_a_population_has_no_errors_of_its_own():
    rival = od.Model("u + v*t", factors=["t"], variance="mu^2")
    with pytest.raises(od.OptDesignError, match="typical curve"):
        population(DECAY, criterion=od.criteria.T(rival, LINE.box))


def varied(rate=0.1, **options):
    error = {"additive_sd": 0.02, "proportional_sd": 0.1}
    return DECAY.population({"a": ("logit", 0.05)}, error, dropout=rate, **options)


def varied_moments(t):
    def of(a, b, omega, additive, proportional):
        f, loading = decay(t, a, b), a * (1 - a) * np.exp(-b * t)
        return f, omega * np.outer(loading, loading) + np.diag((additive + proportional * f) ** 2)

    return of


@pytest.mark.parametrize("kind", ["reduced", "full"])
@pytest.mark.parametrize("cell", [(0.5, 3), (1,), (0.5, 1, 1, 6)])
def test_information_with_linear_errors_a_logit_effect_and_dropout(kind, cell, enumeration):
    problem = od.Problem(varied(information=kind), TWO, {"a": 0.7, "b": 0.5})
    expected = sum(
        chance * fisher(enumeration, varied_moments(t), [0.7, 0.5, 0.05, 0.02, 0.1], kind == "full")
        for each in (cell, (1, 8))
        for chance, t in attended(each, 0.1)
    )
    found = problem.loss(od.Design({"t": [cell, (1, 8)], "z": [1, 1]}))
    assert found == pytest.approx(-np.linalg.slogdet(expected / 2)[1], abs=1e-6)


def test_shrinkage_is_averaged_over_the_last_visit():
    problem = od.Problem(varied(), TWO, {"a": 0.7, "b": 0.5})
    left = 1 - np.exp(-0.1)  # who leaves before the first sample is shrunk wholly
    for chance, t in attended((1, 3), 0.1):
        ratio = 0.21 * np.exp(-t / 2) / (0.02 + 0.1 * decay(t, 0.7, 0.5))
        left += chance / (1 + 0.05 * ratio @ ratio)
    table = problem.evaluate(od.Design({"t": [(1, 3)], "z": [1]})).shrinkage()
    assert table.loc[(1, "a"), "variance"] == pytest.approx(left)


def test_a_logit_effect_of_an_occasion(enumeration):
    occasions = {"starts": [0, 2], "random": {"a": ("logit", 0.3)}}
    model = DECAY.population({}, {"additive": 0.01}, occasions=occasions)
    t = np.array([0.5, 1, 3])

    def of(a, b, iov, additive):
        loading = a * (1 - a) * np.exp(-b * t)
        same = (t[:, None] < 2) == (t < 2)
        return decay(t, a, b), iov * np.outer(loading, loading) * same + additive * np.eye(3)

    expected = -np.linalg.slogdet(fisher(enumeration, of, [0.7, 0.5, 0.3, 0.01]))[1]
    problem = od.Problem(model, TWO, {"a": 0.7, "b": 0.5})
    assert problem.loss(od.Design({"t": [tuple(t)], "z": [1]})) == pytest.approx(expected)


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.floats(0, 0.5), st.floats(0.01, 0.5), st.lists(st.floats(0, 8), min_size=1, max_size=3))
def test_more_dropout_never_gives_more_information(rate, more, times):
    design = od.Design({"t": [tuple(times), (1, 3)], "z": [1, 1]})
    models = [DECAY.population(**SPREAD, dropout=each) for each in (rate, rate + more)]
    less, greater = (od.Problem(model, TWO, THETA).loss(design) for model in models)
    assert less < greater


def test_idle_variations_change_nothing():
    assert DECAY.population(**SPREAD, dropout=0) == DECAY.population(**SPREAD)
    design = od.Design({"t": [(1, 3)], "z": [1]})
    for kind in ("additive", "proportional"):
        errors = {kind: 0.04}, {f"{kind}_sd": 0.2}
        models = [DECAY.population({"a": 0.1}, error, known=list(error)) for error in errors]
        one, other = (od.Problem(model, TWO, THETA).loss(design) for model in models)
        assert one == pytest.approx(other)


@pytest.mark.slow
def test_simulated_trials_have_the_predicted_errors():
    problem = od.Problem(varied(0.15), TWO, {"a": 0.7, "b": 0.5})
    design = od.Design({"t": [(0.5, 0.5, 3, 8)], "z": [1]}, counts=[600])
    table = od.simulate(problem, design, replicates=300).table
    # A deviation from 300 draws has a relative error of 4%.
    assert (table["empirical_se"] / table["predicted_se"]).tolist() == pytest.approx(
        [1] * 5, abs=0.14
    )
    assert (table["bias"].abs() < table["predicted_se"]).all()  # FO has a small bias of its own


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dropout": -1}, "dropout is a rate"),
        ({"dropout": "0.1"}, "dropout is a rate"),
        ({"error": {"additive": 1, "proportional_sd": 0.1}}, "mixes additive and proportional_sd"),
        ({"error": {"additive_sd": -1}}, "standard deviation additive_sd is -1"),
        ({"random": {"a": ("logit", 0.1)}}, "a is 2, but it has a logit effect"),
    ],
)
def test_bad_variations_are_refused(options, message):
    with pytest.raises(od.OptDesignError, match=message):
        od.Problem(DECAY.population(**SPREAD | options), TWO, THETA)


@pytest.mark.slow
def test_the_variations_survive_saving_and_the_call(tmp_path):
    model = varied()
    assert eval(f"od.{model!r}") == model
    members = [od.Problem(m, TWO, {"a": 0.7, "b": 0.5}) for m in (model, RISE)]
    result = od.Problem.average(members).solve(n=6)
    result.save(tmp_path / "result.json")
    again = od.load(tmp_path / "result.json")
    assert again.summary() == result.summary()
    assert "Dropout: 0.1 per unit of time" in str(model)
    assert "logit-normal" in str(model)


@pytest.mark.parametrize("join", [od.Problem.average, od.Problem.maximin])
def test_several_models_are_each_simulated_as_they_are_alone(join):
    members = {"pop": population(DECAY), "plain": od.Problem(RISE, TWO, THETA)}
    problem, design = join(members), od.Design({"t": [(0.5, 3)], "z": [1]}, counts=[50])
    found = od.simulate(problem, design, replicates=10, sigma=0.1, theta={"plain: b": 0.8})
    assert list(found.table.index) == list(problem.evaluate(design).estimates().index)
    alone = [
        od.simulate(members["pop"], design, replicates=10),
        od.simulate(members["plain"], design, replicates=10, sigma=0.1, theta=THETA | {"b": 0.8}),
    ]
    assert found.table.to_numpy() == pytest.approx(np.vstack([each.table for each in alone]))
    assert found.theta["plain: b"] == 0.8
    with pytest.raises(od.OptDesignError, match="'b'"):
        od.simulate(problem, design, theta={"b": 1})


@pytest.mark.slow
def test_five_samples_for_one_and_two_compartments():
    """PopED finds the same by enumeration."""
    region = {"t": od.Samples(5, [0.5, 2, 6, 12, 24, 72, 120], spacing=1)}
    spread = {"cl": 0.07, "v": 0.02, "ka": 0.6}, {"proportional": 0.01, "additive": 0.25}
    one = od.Model("70*ka/(v*ka - cl) * (exp(-cl/v*t) - exp(-ka*t))", factors=["t"])
    states = {"g": "-ka*g", "c": "ka*g + q/v2*p - (cl + q)/v*c", "p": "q/v*c - q/v2*p"}
    two = od.Model.ode(states, {"g": 70, "c": 0, "p": 0}, "c/v")
    guesses = {"cl": 0.15, "v": 8, "ka": 1}, {"cl": 0.15, "v": 6, "ka": 1, "q": 0.5, "v2": 3}
    pairs = zip((one, two), guesses, strict=True)
    problem = od.Problem.average([od.Problem(m.population(*spread), region, g) for m, g in pairs])
    assert problem.solve(n=32, support=1).design.points["t"][0] == (0.5, 2, 6, 24, 120)
