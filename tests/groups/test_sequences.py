"""Designs of subjects and clusters that are observed in several periods."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import optdesign as od
from optdesign.errors import InputError
from tests.groups.oracles import (
    covariance,
    crossover_rows,
    d_loss,
    least_loss,
    of_a_sequence,
    wedge_rows,
)

ON_OFF = {"treated": od.Levels([0, 1])}
CARRY_OVER = "C(period) + arm + previous(arm)"
EFFECT = od.criteria.C("treated")


def wedge(periods, constraints=(), family="gaussian", theta=None, rules=None, **kind):
    return od.Problem(
        od.Model.glm("C(period) + treated", family),
        od.Region(ON_OFF, constraints),
        theta,
        criterion=EFFECT,
        structure=od.Sequences("period", range(1, periods + 1), rising="treated", **kind),
        allocation=rules,
    )


def crossover(arms, periods, formula=CARRY_OVER, constraints=(), **parts):
    subjects = od.Sequences("period", range(1, periods + 1), varying="arm")
    region = od.Region({"arm": list(arms)}, constraints)
    return od.Problem(od.Model.glm(formula), region, structure=subjects, **parts)


def test_a_stepped_wedge_has_the_shares_of_lawrie_carlin_and_forbes():
    size, rho = 10, 0.05
    ends = ["treated_1 == 0", "treated_6 == 1"]
    result = wedge(6, ends, size=size, variance_ratio=rho / (1 - rho)).solve()
    inner = size * rho / (1 + rho * (size * 6 - 1))
    outer = (1 - 3 * inner) / 2
    assert result.design.weights == pytest.approx([outer, *[inner] * 3, outer], abs=1e-5)
    assert result.design.points["treated"][0] == (0, 0, 0, 0, 0, 1)
    assert result.certificate.proved


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    family=st.sampled_from(["gaussian", "poisson", "binomial"]),
    size=st.sampled_from([1, 7, 5000]),
    ratios=st.tuples(st.sampled_from([0, 0.1, 3]), st.sampled_from([0, 0.2])),
    decay=st.sampled_from([0, 0.7, 1]),
    dropout=st.sampled_from([0, 0.25]),
    seed=st.integers(0, 99),
)
def test_the_loss_is_that_of_its_definition(family, size, ratios, decay, dropout, seed):
    rng, times = np.random.default_rng(seed), [0, 1, 3, 7]
    options = dict(zip(("variance_ratio", "period_ratio"), ratios, strict=True))
    kind = od.Sequences("t", times, varying="x", size=size, decay=decay, dropout=dropout, **options)
    model, theta = od.Model.glm("t + x + previous(x) + z", family), rng.normal(0, 0.2, 5)
    guess = dict(zip(["Intercept", "t", "x", "previous(x)", "z"], theta, strict=True))
    problem = od.Problem(model, {"x": [-1, 0, 1], "z": [0, 1, 2]}, guess, structure=kind)
    x, z, w = rng.uniform(-1, 1, (3, 4)), [0, 1, 2], rng.dirichlet([5] * 3)
    rows = (
        np.column_stack([[1] * 4, times, a, [0, *a[:-1]], [b] * 4])
        for a, b in zip(x, z, strict=True)
    )
    matrix = np.tensordot(w, [of_a_sequence(each, kind, family, theta) for each in rows], 1)
    design = od.Design({"x": list(map(tuple, x)), "z": z}, w)
    assert problem.loss(design) == pytest.approx(d_loss(matrix), abs=1e-8)


def test_an_exact_crossover_is_the_best_of_an_enumeration_and_its_bounds_are_true():
    problem, every = crossover("AB", 3), list(itertools.product("AB", repeat=3))
    matrices = [of_a_sequence(crossover_rows(each, "AB"), problem.structure) for each in every]
    least, result = least_loss(matrices, 5, d_loss), problem.solve(n=5)
    assert result.loss == pytest.approx(least)
    poor = problem.verify(od.Design({"arm": [every[0], *every[2:6]]}))
    assert 0 < poor.certificate.exact_bound <= np.exp((least - poor.loss) / 5) + 1e-9


def test_three_periods_with_carry_over_take_the_design_of_cheng_and_wu():
    result = crossover("AB", 3, criterion=od.criteria.C("arm[T.B]")).solve(n=10)
    assert result.design.points["arm"].tolist() == [("A", "B", "B"), ("B", "A", "A")]


def test_without_repeats_the_best_crossover_is_a_williams_square():
    result = crossover("ABCD", 4, constraints=["arm != previous( arm )"]).solve(n=4)
    sequences = result.design.points["arm"]
    pairs = {pair for each in sequences for pair in itertools.pairwise(each)}
    assert pairs == set(itertools.permutations("ABCD", 2))


def test_sequences_that_are_too_many_to_list_are_searched_and_their_bound_is_estimated():
    problem = crossover("ABCDE", 8, "arm + previous(arm)", ["arm != previous(arm)", "arm_1 != 'E'"])
    assert problem.solve(n=2).certificate.proved  # the constraints leave few enough
    problem = crossover("ABCDE", 9, "arm", ["arm_1 != 'E'"])
    result = problem.solve(n=5)
    sequences = result.design.points["arm"]
    assert not result.certificate.proved
    assert all(each[0] != "E" for each in sequences)
    # No subject can be more even than this, and all the arms can have equally many periods.
    assert all(sorted(map(each.count, "ABCDE")) == [1, 2, 2, 2, 2] for each in sequences)


def test_a_rising_dose_on_an_interval_never_falls():
    model = od.Model("e0 + emax*dose/(ed50 + dose) + c*previous(dose)", factors=["dose"])
    guess = {"e0": 0, "emax": 1, "ed50": 20, "c": 0}
    subjects = od.Sequences("visit", [1, 2, 3], rising="dose")
    result = od.Problem(model, {"dose": (0, 100)}, guess, structure=subjects).solve(n=6)
    doses, ed50 = np.array([*result.design.points["dose"]]), 20
    assert (np.diff(doses) >= 0).all()
    rows = [np.c_[[1] * 3, d / (ed50 + d), -d / (ed50 + d) ** 2, [0, *d[:2]]] for d in doses]
    matrix = np.tensordot(result.design.weights, [of_a_sequence(r, subjects) for r in rows], 1)
    assert result.loss == pytest.approx(d_loss(matrix))


def test_named_levels_rise_in_the_order_of_the_region():
    order = ["usual", "new", "best"]
    visits = od.Sequences("visit", ["first", "second", "last"], rising="arm")
    region = od.Region({"arm": order}, ["visit != 'first' | arm != 'best'"])
    result = od.Problem(od.Model.glm("visit + arm"), region, structure=visits).solve()
    for each in result.design.points["arm"]:
        assert list(each) == sorted(each, key=order.index)
        assert each[0] != "best"


@pytest.mark.parametrize(
    ("formula", "region", "options", "first"),
    [
        ("C(x) + C(previous(x), Sum)", [0, 1, 2], {}, {"x": 0}),
        ("x + previous(x)", [10, 15, 20], {"coded": True}, {"x": 15}),
        ("x + previous(x)", [False, True], {}, {"x": False}),
    ],
)
def test_the_columns_of_an_earlier_value_are_zero_in_the_first_period(
    formula, region, options, first
):
    subjects = od.Sequences("period", [1, 2], varying="x", variance_ratio=0)
    problem = od.Problem(od.Model.glm(formula, **options), {"x": region}, structure=subjects)
    design = od.Design({"x": list(itertools.product(region, repeat=2))})
    # Were the first period like any level, the constant would be confounded with the carry-over.
    covariance = problem.evaluate(design).covariance()
    carried = [name for name in covariance if "previous" in name]
    size, share = len(region), 1 / len(region)
    expected = {
        "C": np.linalg.inv(share * (np.eye(size - 1) + 1)),
        "x": [[1.5]] if options else [[1 / (0.5 - 0.5**2 / 2)]],
    }
    assert covariance.loc[carried, carried].to_numpy() == pytest.approx(
        np.array(expected[formula[0]])
    )


def test_one_period_without_a_random_effect_is_the_plain_problem():
    model, guess = od.Model.glm("x", "binomial"), {"Intercept": 0.2, "x": 1}
    idle = od.Sequences("period", [1], variance_ratio=0)
    ours, plain = (od.Problem(model, {"x": (-4, 4)}, guess, structure=s) for s in (idle, None))
    assert ours.solve().loss == pytest.approx(plain.solve().loss, abs=1e-7)
    assert ours.solve(n=31).power("x") == pytest.approx(plain.solve(n=31).power("x"), abs=1e-5)


def test_the_spelling_and_the_order_of_a_problem_do_not_matter():
    kind = od.Sequences("period", [1, 2, 3], varying="arm", decay=0.8)
    losses = [
        od.Problem(od.Model.glm(formula), region, structure=kind).solve().loss
        for formula, region in [
            ("C(period) + arm + previous(arm) + age", {"arm": ["A", "B"], "age": [0, 1, 2]}),
            ("age + previous(`arm`) + C(period) + C(arm)", {"age": [2, 1, 0], "arm": ["B", "A"]}),
            (
                "age + arm + previous(arm) + C(period)",
                pd.DataFrame({"arm": [*"ABAB"], "age": [0, 0, 2, 2]}),
            ),
        ]
    ]
    assert losses == pytest.approx([losses[0]] * 3, abs=1e-6)


def test_a_budget_prices_each_cluster_by_its_periods():
    budget = od.Budget("5 + 3*(treated_1 + treated_2 + treated_3)", 60)
    problem = wedge(3, rules=[budget], size=20, variance_ratio=0.1)
    steps = [(0,) * (3 - on) + (1,) * on for on in range(4)]
    matrices = np.array([of_a_sequence(wedge_rows(each), problem.structure) for each in steps])
    counts = np.array(list(itertools.product(range(13), repeat=4)))
    totals = np.tensordot(counts[counts @ [5, 8, 11, 14] <= 60], matrices, 1)
    least = np.linalg.inv(totals[np.linalg.det(totals) > 1e-6])[:, -1, -1].min()
    result = problem.solve(n="auto")
    assert result.loss == pytest.approx(least)
    assert (
        result.design.counts @ [5 + 3 * sum(each) for each in result.design.points["treated"]] <= 60
    )


def test_models_with_and_without_carry_over_can_be_averaged():
    plain, carried = crossover("AB", 3, "C(period) + arm"), crossover("AB", 3)
    result = od.Problem.average([plain, carried], standardize=False).solve(n=6)
    assert result.loss == pytest.approx(plain.loss(result) + carried.loss(result))


def parallel(family="gaussian", theta=None, periods=(1,), **kind):
    clusters = od.Sequences("period", periods, size=20, variance_ratio=0.05, **kind)
    theta = theta or {"Intercept": 0, "treated": 0.6}
    return od.Problem(od.Model.glm("treated", family), ON_OFF, theta, structure=clusters)


@pytest.mark.parametrize("periods", [(1,), (1, 2, 3)])
def test_the_power_of_a_parallel_trial_is_that_of_the_exact_t_test(periods):
    def exact(n):
        shift = 0.6 / np.sqrt((0.05 + 1 / (20 * len(periods))) * 4 / n)
        limit = stats.t.isf(0.025, n - 2)
        return stats.nct.sf(limit, n - 2, shift) + stats.nct.cdf(-limit, n - 2, shift)

    problem = parallel(periods=periods)
    assert problem.solve(n=8).power("treated") == pytest.approx(exact(8))
    assert problem.solve(n=2).power("treated") == 0
    size = problem.sample_size("treated", power=0.9).n
    assert exact(size - 2) < 0.9 <= exact(size)


def test_the_degrees_of_freedom_are_satterthwaites():
    theta = {"Intercept": -1, "C(period)[T.2]": 0.1, "C(period)[T.3]": 0.2, "treated": 0.8}
    options = {"size": 25, "variance_ratio": 0.2, "decay": 0.7, "period_ratio": 0.05}
    problem = wedge(3, family="binomial", theta=theta, **options)
    steps = [(0, 0, 0), (0, 0, 1), (0, 0, 1), (0, 1, 1), (0, 1, 1), (1, 1, 1)]
    rows, kind = np.vstack(list(map(wedge_rows, steps))), problem.structure
    chances = stats.logistic.cdf(rows @ list(theta.values())).reshape(6, 3)
    lasting = np.kron(np.eye(6), covariance(kind, np.full(3, np.inf)) - 0.05 * np.eye(3))
    whole = lasting + np.diag(0.05 + 1 / (25 * chances * (1 - chances)).ravel())
    inverse, parts = np.linalg.inv(whole), [lasting, np.eye(18)]
    spread = np.linalg.inv(rows.T @ inverse @ rows)
    left = inverse - inverse @ rows @ spread @ rows.T @ inverse
    information = [[np.trace(left @ a @ left @ b) / 2 for a in parts] for b in parts]
    weights = inverse @ rows @ spread[-1]
    slopes = np.array([weights @ part @ weights for part in parts])
    freedom = 2 * spread[-1, -1] ** 2 / (slopes @ np.linalg.solve(information, slopes))
    expected = stats.ncf.sf(stats.f.isf(0.05, 1, freedom), 1, freedom, 0.8**2 / spread[-1, -1])
    assert problem.evaluate(od.Design({"treated": steps})).power("treated") == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: od.Sequences("period", 3), "lists the time"),
        (lambda: od.Sequences("period", [2, 1]), "order of time"),
        (lambda: od.Sequences("period", [1, 2], decay=1.5), "from 0 to 1"),
        (lambda: od.Sequences("period", [1, 2], dropout=1), "nobody"),
        (lambda: od.Sequences("period", [1, 2], size=2.5), "whole"),
        (lambda: od.Model.glm("previous(log(x))"), "only the name"),
        (lambda: od.Problem(od.Model.glm("previous(x)"), {"x": (0, 1)}), "needs periods"),
        (lambda: wedge(3, ["treated_1 > treated_3"]), "No subject keeps"),
        (lambda: wedge(3, ["treated_4 == 1"]), "treated_3"),
        (lambda: wedge(3, varying="treatd"), "Did you mean 'treated'"),
        (
            lambda: wedge(3).loss(od.Design(wedge(3).solve(n=4).design.runs())),
            "row for each period",
        ),
        (lambda: wedge(3).loss(od.Design({"treated": [(0, 1)]})), "3 values"),
        (
            lambda: wedge(2).verify(od.Design({"treated": [(1, 0), (0, 1)]})),
            "treated_1 <= treated_2",
        ),
        (lambda: parallel(periods=(1, 2)).loss(od.Design({"treated": [(0, 1)]})), "varying="),
        (lambda: wedge(2, rules=[od.Share("treated == 1", at_least=0.5)]), "treated_1"),
        (
            lambda: od.Problem(
                od.Model.glm("period + x"),
                {"x": (0, 1), "period": [1, 2, 3]},
                structure=od.Sequences("period", [1, 2, 3]),
            ),
            "out of the region",
        ),
    ],
)
def test_misuse_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_singular_sequence_under_a_budget_lies_on_its_end_and_not_a_hair_from_it():
    # A dose of 0 is the cheapest, and leaves b1 and b2 out, so that all the data go to the trend.
    model = od.Model(
        "b0 + b1*x/(b2 + x) + b3*period", factors=["x", "period"], family="poisson", link="log"
    )
    subjects = od.Sequences(
        "period", [0.5, 1, 3, 6], varying=["x"], rising=["x"], variance_ratio=0.5, period_ratio=0.1
    )
    problem = od.Problem(
        model,
        {"x": (0, 1)},
        {"b0": 0, "b1": 1.281, "b2": 0.41392, "b3": -0.1},
        criterion=od.criteria.C("b3"),
        structure=subjects,
        allocation=od.Budget("1 + 3*x_4", 36),
    )
    assert problem.solve().design.points["x"].tolist() == [(0, 0, 0, 0)]
