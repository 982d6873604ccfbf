"""Designs of choice sets under the multinomial logit."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.errors import InputError
from tests.groups.oracles import d_loss, least_loss, of_a_set

TASTE = od.Model.glm("brand + price", family="choice")
SHELF = {"brand": ["a", "b", "c"], "price": [1, 2, 3]}
GUESS = {"brand[T.b]": 0.5, "brand[T.c]": 1, "price": -0.9}
PROFILES = list(itertools.product(*SHELF.values()))


def rows_of(profiles, opt_out=False):
    return [[1] * opt_out + [brand == "b", brand == "c", price] for brand, price in profiles]


def sets_of(design):
    return [list(zip(*cells, strict=True)) for cells in design.points.itertuples(index=False)]


def survey(alternatives=2, constraints=(), theta=GUESS, rules=None, **kind):
    sets = od.ChoiceSets(alternatives, **kind)
    return od.Problem(TASTE, od.Region(SHELF, constraints), theta, structure=sets, allocation=rules)


def test_pairs_of_two_level_attributes_without_a_guess_are_mirror_images():
    """That is the optimal design of Street, Bunch and Moore (2001), whose information is I."""
    region = dict.fromkeys("abcd", od.Levels([-1, 1]))
    model = od.Model.glm("a + b + c + d", family="choice")
    result = od.Problem(model, region, structure=od.ChoiceSets()).solve(n=4)
    assert result.problem.model.parameters == ("a", "b", "c", "d")
    assert result.loss == pytest.approx(0, abs=1e-12)
    assert all(np.add(*pair).tolist() == [0] * 4 for pair in sets_of(result.design))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(count=st.integers(2, 5), opt_out=st.booleans(), seed=st.integers(0, 99))
def test_the_loss_is_that_of_its_definition_in_any_order(count, opt_out, seed):
    rng, names = np.random.default_rng(seed), ["Intercept"] * opt_out + list(GUESS)
    draws = rng.normal(size=(3, len(names)))
    problem = survey(count, theta=od.Bayes(pd.DataFrame(draws, columns=names)), opt_out=opt_out)
    sets = [[PROFILES[i] for i in rng.permutation(9)[:count]] for _ in range(12)]
    matrices = [[of_a_set(rows_of(s, opt_out), t, opt_out) for s in sets] for t in draws]
    design = od.Design(pd.DataFrame([[*zip(*s, strict=True)] for s in sets], columns=list(SHELF)))
    assert problem.loss(design) == pytest.approx(d_loss(np.mean(matrices, 1)).mean())


@pytest.mark.parametrize(("count", "criterion"), [(2, "D"), (3, "D"), (3, "A")])
def test_an_exact_design_is_the_best_of_an_enumeration(count, criterion):
    allowed = [each for each in PROFILES if each != ("c", 1) and each[1] < 3 + (each[0] == "c")]
    rule = ["!(brand == 'c' & price == 1)", "price < 3 | brand == 'c'"]
    sets = list(itertools.combinations(allowed, count))
    matrices = [of_a_set(rows_of(each), list(GUESS.values())) for each in sets]

    def a_loss(matrix):
        return np.where(d_loss(matrix) < 20, np.trace(np.linalg.pinv(matrix), 0, 1, 2), np.inf)

    result = survey(count, rule)._replace(criterion=criterion).solve(n=4)
    assert result.loss == pytest.approx(
        least_loss(matrices, 4, {"D": d_loss, "A": a_loss}[criterion])
    )
    assert all(tuple(each) in sets for each in sets_of(result.design))
    assert result.certificate.proved


def test_the_bound_of_a_poor_design_is_below_its_efficiency():
    problem, theta = survey(3), list(GUESS.values())
    matrices = np.array([of_a_set(rows_of(s), theta) for s in itertools.combinations(PROFILES, 3)])
    w = np.full(len(matrices), 1 / len(matrices))
    for _ in range(2000):  # the multiplicative algorithm
        w *= np.einsum("nij,ji->n", matrices, np.linalg.inv(np.tensordot(w, matrices, 1))) / 3
    best = d_loss(np.tensordot(w, matrices, 1))
    poor = problem.verify(
        od.Design({"brand": [("c", "a", "b")] * 2, "price": [(1, 1, 2), (2, 3, 1)]})
    )
    assert problem.solve().loss == pytest.approx(best, abs=1e-4)
    assert 0.9 < poor.certificate.efficiency_bound / np.exp((best - poor.loss) / 3) <= 1 + 1e-6


@pytest.mark.parametrize("price", [[1, 2, 3, 4], (1, 4)])
def test_no_set_holds_a_profile_twice_although_that_would_be_best(price):
    model = od.Model.glm("price", family="choice")
    result = od.Problem(model, {"price": price}, structure=od.ChoiceSets(3)).solve(n=2)
    assert all(
        np.diff(np.sort(each)).min() >= 0.15 - 1e-9 for each in result.design.points["price"]
    )


def test_sets_that_are_too_many_to_list_keep_every_rule_in_any_order():
    names = list("abcdef")
    region = od.Region(dict.fromkeys(names, ("x", "y", "z")), ["!(a == 'x' & b == 'x')"])
    model, target = od.Model.glm(" + ".join(names), "choice"), od.criteria.C("a[T.y]")
    problem = od.Problem(model, region, criterion=target, structure=od.ChoiceSets(3))
    result = problem.solve(n=6, max_replicates=1)
    sets = sets_of(result.design)
    assert len({frozenset(each) for each in sets}) == 6
    assert all(len({*each}) == 3 and ("x", "x") not in {p[:2] for p in each} for each in sets)
    assert not result.certificate.proved


def test_a_constraint_or_a_rule_that_names_a_place_keeps_it_on_the_run_sheet():
    labelled = survey(2, ["brand_1 == 'c'"]).solve(n=6).design.runs()
    assert (labelled.query("alternative == 1")["brand"] == "c").all()
    ruled = survey(rules=[od.Share("brand_1 == 'c'", at_least=0.5)])
    assert ruled.solve().loss == pytest.approx(survey().solve().loss, abs=1e-6)
    first = ruled.solve(n=6).design.runs().query("alternative == 1")
    assert (first["brand"] == "c").mean() >= 0.5


def test_versions_are_equally_long_and_show_no_set_twice():
    design = survey(versions=3).solve(n=9).design
    sheet = design.runs(seed=4)
    sets = sheet.groupby(["version", "set"])[["brand", "price"]].apply(
        lambda own: frozenset(own.itertuples(index=False))
    )
    assert design.counts.max() <= 3
    assert sets.groupby("version").nunique().tolist() == [3, 3, 3]
    assert sheet.groupby("version")["brand"].value_counts().max() == 2
    with pytest.raises(InputError, match="too few for 5 versions"):
        survey(versions=5).solve(n=4).design.runs()


def test_the_summary_warns_of_a_foregone_choice():
    design = od.Design(
        {"brand": [("a", "b"), ("a", "c"), ("b", "c")], "price": [(1, 2), (3, 1), (1, 2)]}
    )
    chance = 1 / (1 + np.exp(-1 - 2 * 0.9))
    text = " ".join(survey().evaluate(design).summary().split())
    assert f"nearly certain to be chosen in the set in row 2 ({chance:.0%})" in text
    assert "nearly certain" not in survey().solve(n=6).summary()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: od.ChoiceSets(1), "from 2"),
        (lambda: od.ChoiceSets(opt_out="yes"), "True or False"),
        (lambda: od.Problem(TASTE, SHELF, GUESS), "go together"),
        (
            lambda: od.Problem(od.Model.glm("price"), {"price": (0, 1)}, structure=od.ChoiceSets()),
            "go together",
        ),
        (lambda: od.Model.glm("price", "choice", "probit"), "built in"),
        (lambda: survey(theta=GUESS | {"Intercept": 1}), "not a parameter"),
        (lambda: survey(opt_out=True), "Intercept"),
        (lambda: survey(4, ["price == 1"]), "No choice set keeps"),
        (lambda: survey().verify(od.Design({"brand": [("a", "a")], "price": [(1, 1)]})), "twice"),
        (
            lambda: survey(2, ["price < 3"]).verify(
                od.Design({"brand": [("a", "b")], "price": [(1, 3)]})
            ),
            "price_2 < 3",
        ),
    ],
)
def test_misuse_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.slow
def test_a_large_design_under_a_prior_beats_a_plain_coordinate_exchange():
    rng, names = np.random.default_rng(0), list("abcde")
    draws = rng.normal(0.3, 0.5, (30, 10))
    columns = [f"{name}[T.{level}]" for name in names for level in "yz"]
    problem = od.Problem(
        od.Model.glm(" + ".join(names), "choice"),
        dict.fromkeys(names, ("x", "y", "z")),
        od.Bayes(pd.DataFrame(draws, columns=columns)),
        structure=od.ChoiceSets(3),
    )

    def loss(codes):
        rows = np.eye(3)[codes][..., 1:].reshape(len(codes), 3, 10)
        chances = np.exp(rows @ draws.T)
        chances /= chances.sum(1, keepdims=True)
        centred = rows[..., None] - np.einsum("njs,njp->nps", chances, rows)[:, None]
        return d_loss(
            np.einsum("njs,njps,njqs->spq", chances, centred, centred) / len(codes)
        ).mean()

    codes = rng.integers(3, size=(12, 3, 5))
    for _, place in itertools.product(range(4), np.ndindex(codes.shape)):
        trials = np.repeat(codes[None], 3, axis=0)
        trials[(slice(None), *place)] = range(3)
        codes = min(trials, key=loss)
    result = problem.solve(n=12)
    ours = np.array([[["xyz".index(v) for v in p] for p in s] for s in sets_of(result.design)])
    assert result.loss == pytest.approx(loss(ours.repeat(result.design.counts, axis=0)))
    assert result.loss < loss(codes)
