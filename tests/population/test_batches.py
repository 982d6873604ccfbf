"""Samples with a plain model, against sums over the samples in plain NumPy."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import least_squares, minimize_scalar

import optdesign as od

TIMES = [0.5, 1.0, 3.0, 8.0]
CELLS = list(itertools.combinations_with_replacement(TIMES, 2))
THETA = {"k1": 0.7, "k2": 0.2}
MEANS = ["A ~ exp(-k1*t)", "B ~ k1/(k1 - k2) * (exp(-k2*t) - exp(-k1*t))"]
SERIES = od.Model(MEANS, factors=["t"])
DECAY = od.Model("a*exp(-b*t)", factors=["t"])
TWO = {"t": od.Samples(2, TIMES)}
APART = {"t": {"A": od.Samples(1, TIMES), "B": od.Samples(2, TIMES)}}


def species(t, k1, k2):
    t = np.asarray(t, float)
    return np.exp(-k1 * t), k1 / (k1 - k2) * (np.exp(-k2 * t) - np.exp(-k1 * t))


@pytest.fixture(scope="module")
def information(enumeration):
    def of(cell, weight=np.ones_like):
        own = list(cell.values()) if isinstance(cell, dict) else [cell, cell]

        def mean(*theta):
            return np.concatenate([species(t, *theta)[i] for i, t in enumerate(own)])

        slopes = enumeration.slopes(mean, [0.7, 0.2])
        return slopes.T * weight(mean(0.7, 0.2)) @ slopes

    return of


@pytest.fixture(scope="module")
def problem():
    return od.Problem(SERIES, TWO, THETA)


def as_ode(**options):
    states = {"a": "-k1*a", "b": "k1*a - k2*b"}
    return od.Model.ode(states, {"a": 1, "b": 0}, ["A ~ a", "B ~ b"], **options)


@pytest.mark.parametrize(
    ("model", "weight"),
    [
        (lambda: SERIES, np.ones_like),
        pytest.param(as_ode, np.ones_like, marks=pytest.mark.slow),
        (lambda: od.Model.function(species, factors=["t"], responses=["A", "B"]), np.ones_like),
        (lambda: od.Model(MEANS, factors=["t"], variance=["mu", "mu"]), np.reciprocal),
        (lambda: od.Model(MEANS, factors=["t"], family="binomial"), lambda m: 1 / m / (1 - m)),
        (lambda: od.Model(MEANS, factors=["t"], sd=["0.5*mu"] * 2), lambda m: 6 / m**2),
    ],
)
def test_d_optimum_of_each_kind_of_model(model, weight, information, enumeration):
    log_loss = enumeration.under_d([information(cell, weight) for cell in CELLS])
    oracle = enumeration(CELLS, log_loss)
    result = oracle.check(od.Problem(model(), TWO, THETA), n=2)
    assert result.loss == pytest.approx(2 * oracle.least, abs=3e-4)


def test_each_species_at_its_own_times(information, enumeration):
    cells = [{"A": (a,), "B": b} for a in TIMES for b in CELLS]
    losses = [-np.linalg.slogdet(information(cell))[1] for cell in cells]
    result = od.Problem(SERIES, APART, THETA).solve(n=1)
    assert result.design.points["t"][0] == cells[np.argmin(losses)]
    assert result.loss == pytest.approx(min(losses))


def test_existing_batches_of_any_length(information):
    made = [(0.1, 0.2, 0.3, 0.4, 9.0), (2.0,), {"A": (1.0,), "B": (4.0, 5.0)}]
    before = sum(map(information, made))
    pairs = itertools.combinations_with_replacement(CELLS, 2)
    best = min(-np.linalg.slogdet((before + sum(map(information, p))) / 5)[1] for p in pairs)
    result = od.Problem(SERIES, TWO, THETA, existing=od.Design({"t": made})).solve(n=2)
    assert result.loss == pytest.approx(best)
    assert "21 residual" in result.summary()  # 10 + 2 + 3 + 8 measurements, and two parameters


@pytest.mark.slow
def test_a_budget_that_prices_the_samples(information):
    cells = [c for size in (1, 2) for c in itertools.combinations_with_replacement(TIMES, size)]
    picks = (p for n in (1, 2, 3) for p in itertools.combinations_with_replacement(cells, n))
    bought = (p for p in picks if sum(2 + len(cell) for cell in p) <= 11)
    matrices = {cell: information(cell) for cell in cells}
    best = min(-np.linalg.slogdet(sum(map(matrices.get, p)))[1] for p in bought)
    region, budget = {"t": od.Samples((1, 2), TIMES)}, od.Budget("2 + samples", 11)
    result = od.Problem(SERIES, region, THETA, allocation=budget).solve(n="auto")
    assert result.loss == pytest.approx(best)


@pytest.mark.parametrize("made", [None, [(0.2, 0.4, 6.0)]])
def test_t_adds_the_lack_of_fit_of_the_samples(made, enumeration):
    def rows(cell):
        t = np.array(cell)
        return np.column_stack([np.ones_like(t), t, np.exp(-t / 2)])

    def log_loss(w):
        pairs = zip([*CELLS, *(made or ())], np.r_[w * 0.75, 0.25] if made else w, strict=True)
        matrix = np.vstack([np.sqrt(share) * rows(cell) for cell, share in pairs])
        fit = np.linalg.lstsq(matrix[:, :2], matrix[:, 2])[0]
        return -np.log(np.sum((matrix[:, 2] - matrix[:, :2] @ fit) ** 2) + 1e-300)

    line = od.criteria.T(od.Model("u + v*t", factors=["t"]), {"u": (-9, 9), "v": (-9, 9)})
    existing = made and od.Design({"t": made})
    problem = od.Problem(DECAY, TWO, {"a": 1, "b": 0.5}, criterion=line, existing=existing)
    oracle = enumeration(CELLS, log_loss)
    if not made:
        oracle.check(problem)
    result = problem.solve(n=3)
    picks = itertools.combinations_with_replacement(range(len(CELLS)), 3)
    best = min(log_loss(np.bincount(p, minlength=len(CELLS)) / 3) for p in picks)
    assert result.loss == pytest.approx(best)
    assert result.certificate.efficiency_bound <= np.exp(oracle.least - best) + 1e-9


def test_t_counts_only_the_species_that_are_measured():
    rival = od.Model(["A ~ 1/(1 + k*t)", "B ~ k*t/(1 + k*t)^2"], factors=["t"])
    problem = od.Problem(SERIES, APART, THETA, criterion=od.criteria.T(rival, {"k": (0.3, 3)}))
    for a, b in [((1.0,), (0.5, 8.0)), ((0.3, 1.0, 2.0, 4.0), (3.0,))]:
        s, t = np.array(a), np.array(b)
        true = np.r_[species(s, 0.7, 0.2)[0], species(t, 0.7, 0.2)[1]]
        least = minimize_scalar(
            lambda k, s, t, true: np.sum(
                (true - np.r_[1 / (1 + k * s), k * t / (1 + k * t) ** 2]) ** 2
            ),
            bounds=(0.3, 3),
            args=(s, t, true),
            options={"xatol": 1e-10},
        )
        loss = problem.loss(od.Design({"t": [{"A": a, "B": b}]}))
        assert loss == pytest.approx(-np.log(least.fun), abs=1e-6)


def test_the_bound_on_an_interval_is_proved_and_true():
    """The best two samples of a decay are at 0 and 1/b, where det M = exp(−2)/b²."""
    problem = od.Problem(DECAY, {"t": od.Samples(2, (0, 10))}, {"a": 1, "b": 0.5})
    best = problem.solve()
    assert best.loss == pytest.approx(2 - np.log(4))
    assert "(proved)" in repr(best)
    poor = problem.verify(od.Design({"t": [(1, 6)]}))
    truth = 5 * np.exp(-3.5) / (2 * np.exp(-1))
    assert 0.99 * truth < poor.certificate.efficiency_bound <= truth


def test_a_proof_counts_only_the_samples_of_a_batch_that_was_cut_short():
    made = od.Design({"t": [(0.0,)]}, counts=[2])
    problem = od.Problem(DECAY, {"t": od.Samples(2, (0, 10))}, {"a": 1, "b": 0.5}, existing=made)
    poor = problem.verify(od.Design({"t": [(6, 6)]}))
    truth = 6 * np.exp(-3) / (2 * np.exp(-1))  # both new samples belong at 2
    assert 0.99 * truth < poor.certificate.efficiency_bound <= truth


@pytest.mark.parametrize("criterion", ["D", "A", od.criteria.C("b"), od.criteria.TD(-0.5)])
def test_one_sample_a_batch_is_a_single_run(criterion):
    theta = od.Bayes({"a": 1, "b": (0.4, 0.6)}) if criterion == "A" else {"a": 1, "b": 0.5}
    single, batch = (
        od.Problem(DECAY, {"t": times}, theta, criterion=criterion).solve(n=5)
        for times in (TIMES, od.Samples(1, TIMES))
    )
    assert batch.loss == pytest.approx(single.loss, rel=1e-5)
    assert batch.power("b", sigma=0.3) == pytest.approx(single.power("b", sigma=0.3))


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.1, 9), min_size=2, max_size=7), st.integers(1, 6))
def test_the_total_information_does_not_depend_on_how_samples_are_batched(problem, times, cut):
    cut = min(cut, len(times) - 1)
    whole = problem.loss(od.Design({"t": [tuple(times)]}))
    split = problem.loss(od.Design({"t": [tuple(times[:cut]), tuple(times[cut:])]}))
    assert split == pytest.approx(whole + 2 * np.log(2), abs=1e-8)


def test_the_power_of_a_line_has_the_freedom_of_the_samples():
    problem = od.Problem(
        od.Model.glm("t"), {"t": od.Samples(2, od.Levels([0, 1]))}, {"Intercept": 0, "t": 1}
    )
    result = problem.evaluate(od.Design({"t": [(0, 1)]}, counts=[4]))
    assert result.power("t") == pytest.approx(stats.ncf.sf(stats.f.isf(0.05, 1, 6), 1, 6, 2))


def filled(design, rng):
    sheet = design.runs()
    mean = np.where(sheet["of"] == "A", *species(sheet["t"], 0.7, 0.2))
    return sheet.assign(value=mean + rng.normal(0, 0.02, len(sheet)))


@pytest.mark.parametrize("form", ["one column", "a column each", "file", "sd"])
def test_the_filled_sheet_is_fitted(form, tmp_path):
    cells = [{"A": (0.5,), "B": (1, 8)}, {"A": (3,), "B": (3, 3)}]
    design = (
        od.Problem(SERIES, APART, THETA).evaluate(od.Design({"t": cells}, counts=[2, 1])).design
    )
    data = sheet = filled(design, np.random.default_rng(0))
    model, options = SERIES, {"response": "value"}
    if form in ("a column each", "file"):
        data = sheet.assign(**{s: sheet["value"].where(sheet["of"] == s) for s in "AB"})
        options = {}
    if form == "file":
        data.to_csv(tmp_path / "sheet.csv", index=False)
        data = tmp_path / "sheet.csv"
    if form == "sd":
        model = od.Model(MEANS, factors=["t"], sd=["s", "s"])
    fit = od.fit(model, data, THETA | {"s": 0.02} if form == "sd" else THETA, **options)
    found = least_squares(
        lambda k: np.where(sheet["of"] == "A", *species(sheet["t"], *k)) - sheet["value"],
        [0.7, 0.2],
        xtol=1e-14,
    )
    assert [fit.theta["k1"], fit.theta["k2"]] == pytest.approx(found.x, rel=1e-5)
    if form == "sd":
        assert fit.theta["s"] ** 2 == pytest.approx(2 * found.cost / 9, rel=1e-4)
    else:
        covariance = 2 * found.cost / 7 * np.linalg.inv(found.jac.T @ found.jac)
        assert fit.covariance.to_numpy() == pytest.approx(covariance, rel=1e-4)
    problem = od.Problem(SERIES, APART, THETA)
    assert fit.design.counts.sum() == 3
    assert problem.loss(fit.design) == pytest.approx(problem.loss(design))


def test_a_sheet_with_an_unknown_species_is_refused():
    sheet = pd.DataFrame({"batch": 1, "t": [1, 2], "event": "sample", "of": ["A", "C"], "y": 1})
    with pytest.raises(od.OptDesignError, match="Row 2 of the data is a sample of 'C'"):
        od.fit(SERIES, sheet, THETA, response="y")


@pytest.mark.parametrize("model", [lambda: SERIES, as_ode])
@pytest.mark.slow
def test_simulation_measures_only_the_planned_species(model, information):
    cell = {"A": (0.5,), "B": (1.0, 8.0)}
    design = od.Design({"t": [cell]}, counts=[3])
    found = od.simulate(od.Problem(model(), APART, THETA), design, replicates=300, sigma=0.02)
    errors = 0.02 * np.sqrt(np.diag(np.linalg.inv(3 * information(cell))))
    assert found.table["predicted_se"].tolist() == pytest.approx(errors, rel=1e-6)
    # A deviation from 300 draws has a relative error of 4%, and a coverage one of 0.013.
    assert found.table["empirical_se"].tolist() == pytest.approx(errors, rel=0.13)
    assert found.table["coverage"].tolist() == pytest.approx([0.95] * 2, abs=0.04)
    assert "3 batches" in found.summary()


@pytest.mark.slow
def test_files_say_batch_and_are_read_back(tmp_path):
    model = od.Model("c0*exp(-k*t) + base", factors=["c0", "t"])
    region = {"t": od.Samples(2, TIMES, shared=True), "c0": od.Levels([1, 2])}
    share = od.Share("c0 == 1", at_least=0.5)
    problem = od.Problem(model, region, {"k": 0.5, "base": 0.1}, allocation=share)
    result = problem.solve(n=4)
    assert result.design.counts.tolist() == [2, 2]
    assert result.design.points["t"].nunique() == 1
    result.design.write(tmp_path / "design.csv")
    result.design.write_runs(tmp_path / "runs.csv")
    result.save(tmp_path / "result.json")
    for name in ("design.csv", "runs.csv"):
        text = (tmp_path / name).read_text()
        assert "batch" in text
        assert "subject" not in text
        assert problem.loss(od.Design.read(tmp_path / name)) == pytest.approx(result.loss)
    assert od.load(tmp_path / "result.json").summary() == result.summary()
    assert "subject" not in result.summary()


def test_what_has_no_meaning_for_batches_is_refused(problem):
    with pytest.raises(od.OptDesignError, match="keep the samples apart"):
        problem.solve(n=2, spacing={"t": 1})
    with pytest.raises(od.OptDesignError, match="defined on single observations"):
        od.Problem(SERIES, TWO, THETA, structure=od.Blocks([2, 2]))
    with pytest.raises(od.OptDesignError, match="population"):
        problem.solve().shrinkage()
    with pytest.raises(od.OptDesignError, match="theta is needed"):
        od.Problem(SERIES, TWO)


def test_a_categorical_time_is_refused_with_a_mend_that_works():
    region = {"t": od.Samples(2, [1, 2, 3])}
    with pytest.raises(od.OptDesignError, match=r"I\(t == 2\)"):
        od.Problem(od.Model.glm("C(t)"), region)
    # Each time gets 2/3 of a sample for each batch, and the coding has a determinant of 1.
    mended = od.Problem(od.Model.glm("I(t == 2) + I(t == 3)"), region)
    assert mended.solve().loss == pytest.approx(-3 * np.log(2 / 3), abs=3e-4)
