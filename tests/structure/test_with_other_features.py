"""Structures with earlier runs, rules, several models and other responses, against enumerations.

The oracle forms the covariance of all the runs, and takes fixed effects out by least squares.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.special import expit

import optdesign as od
from optdesign.cli import main
from optdesign.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*(whole plots|blocks)")

LEVELS = np.array([-1, 0, 0.5, 2.0])
REGION = {"x": od.Levels(LEVELS)}
QUADRATIC = od.Model.glm("x + I(x^2)")
EVERY = np.array(list(itertools.product(LEVELS, repeat=6)))


def marks(labels):
    return 1.0 * (np.asarray(labels)[:, None] == np.unique(labels))


class Layout(NamedTuple):
    """Six new runs: the labels of each stratum by its heading, and its variance ratio."""

    labels: dict
    ratios: tuple
    crossed: bool = False

    @property
    def structure(self):
        pairs = zip(self.labels.items(), self.ratios, strict=True)
        strata = [od.Blocks(np.bincount(own), ratio, name=name) for (name, own), ratio in pairs]
        return od.Crossed(*strata) if self.crossed else strata

    def precision(self, earlier=None):
        """Of the new runs and then the earlier ones. Fixed effects sum to 0 over them all."""
        columns = [marks(own) for own in self.labels.values()]
        if earlier is not None:
            before = [earlier.get(name, np.ones(len(earlier))) for name in self.labels]
            if not self.crossed:  # an inner block lies within one outer block
                before = itertools.accumulate(before, lambda outer, inner: 10 * outer + inner)
            columns = list(map(block_diag, columns, map(marks, before)))
        pairs, n = list(zip(columns, self.ratios, strict=True)), len(columns[0])
        w = np.linalg.inv(np.eye(n) + sum(ratio * z @ z.T for z, ratio in pairs if ratio))
        z = np.hstack([np.zeros((n, 1))] + [z - z.mean(0) for z, ratio in pairs if ratio is None])
        return w - w @ z @ np.linalg.pinv(z.T @ w @ z, 1e-10) @ z.T @ w

    def x_of(self, design):
        """A design's runs, after a check that they lie in these blocks."""
        runs = design.points.loc[lambda table: table.index.repeat(design.counts)]
        for name, own in self.labels.items():
            assert (runs[name] - runs[name].min() + min(own)).tolist() == own
        return runs["x"].to_numpy(float)

    def design(self, x):
        return od.Design({**self.labels, "x": x})


HALVES, PAIRS, COLUMNS = [0, 0, 0, 1, 1, 1], [0, 0, 1, 1, 2, 2], [0, 1, 2, 0, 1, 2]
LAYOUTS = [
    *(Layout({"day": own}, (ratio,)) for own in (HALVES, PAIRS) for ratio in (None, 0.5, 4)),
    Layout({"block": [0, 0, 1, 1, 1, 1]}, (2,)),
    *(Layout({"day": [0, 0, 0, 0, 1, 1], "tray": PAIRS}, (ratio, 0.7)) for ratio in (None, 2)),
    *(
        Layout({"row": HALVES, "column": COLUMNS}, ratios, crossed=True)
        for ratios in itertools.product((None, 3), (None, 0.5))
    ),
]
EARLIER = [
    None,
    pd.DataFrame({"x": [-1, 2, 2]}),
    pd.DataFrame({"x": [0, 0.5, 3, -1], "day": [1, 1, 2, 2], "row": [1, 2, 1, 2]}),
]


def quadratic_log_losses(x, layout, earlier, criterion):
    """An efficiency is exp(least − own)."""
    if earlier is not None:
        x = np.concatenate([x, np.broadcast_to(earlier["x"], (*x.shape[:-1], len(earlier)))], -1)
    rows = x[..., None] ** np.arange(3)
    information = rows.mT @ layout.precision(earlier) @ rows / x.shape[-1]
    covariance = np.linalg.inv(information + 1e-13 * np.eye(3))
    first = int(None in layout.ratios)  # fixed blocks absorb the intercept
    wanted, grid = covariance[..., first:, first:], LEVELS[:, None] ** np.arange(3)
    with np.errstate(invalid="ignore"):
        found = {
            "D": lambda: np.linalg.slogdet(wanted)[1] / (3 - first),
            "A": lambda: np.log(np.trace(wanted, axis1=-2, axis2=-1)),
            "I": lambda: np.log(np.einsum("ip,...pq,iq", grid, covariance, grid) / len(grid)),
        }[criterion]()
    return np.where(np.linalg.eigvalsh(information)[..., 0] > 1e-9, found, np.inf)


def check(problem, layout, log_losses, as_loss, allowed=None, every=EVERY, **options):
    """The design keeps the rules and is the best, and no bound is above the truth."""
    allowed = allowed or (lambda x: np.ones(x.shape[:-1], bool))
    each = np.where(allowed(every), log_losses(every), np.inf)
    if each.min() == np.inf:
        with pytest.raises(od.OptDesignError):
            problem().solve(**options)
        return None
    result = problem().solve(**options)
    x = layout.x_of(result.design)
    assert allowed(x)
    assert log_losses(x) == pytest.approx(each.min(), abs=1e-7)
    assert not result.certificate.efficiency_bound > 1 + 1e-9
    for poor in np.random.default_rng(0).choice(np.flatnonzero(each < np.inf), 2):
        seen = result.problem.verify(layout.design(every[poor]))
        assert not seen.certificate.efficiency_bound > np.exp(each.min() - each[poor]) + 1e-9
        # A loss is the exponential of the log loss, or under D a multiple of it.
        assert as_loss is None or seen.loss == pytest.approx(as_loss(each[poor]), 1e-6, 1e-7)
    return result


def counts(x):
    return (x[..., None] == LEVELS).sum(-2)


def ruled(rule, allowed):
    return {"allocation": rule}, {}, allowed


RULES = {
    "free": ({}, {}, None),
    "share": ruled(od.Share("x == 0.5", at_least=0.5), lambda x: counts(x)[..., 2] >= 3),
    "few": ruled(od.Share("x > 1", at_most=0.2), lambda x: counts(x)[..., 3] <= 1),
    "cap": ruled(od.Cap(0.34), lambda x: counts(x).max(-1) <= 2),
    "support": ({}, {"support": 3}, lambda x: (counts(x) > 0).sum(-1) <= 3),
    "swarm": ({}, {"method": "pso-s"}, None),
}


def in_layout(earlier, layout):
    if earlier is None:
        return None
    return earlier[[name for name in earlier if name == "x" or name in layout.labels]]


def quadratic_case(layout, earlier, criterion, rule):
    earlier, (parts, options, allowed) = in_layout(earlier, layout), RULES[rule]
    parts = {"existing": earlier if earlier is None else od.Design(earlier), **parts}
    check(
        lambda: od.Problem(
            QUADRATIC, REGION, criterion=criterion, structure=layout.structure, **parts
        ),
        layout,
        lambda x: quadratic_log_losses(x, layout, earlier, criterion),
        (lambda v: v * (3 - (None in layout.ratios))) if criterion == "D" else np.exp,
        allowed,
        **options,
    )


CASES = {
    "layout": st.sampled_from(LAYOUTS),
    "earlier": st.integers(0, len(EARLIER) - 1),
    "criterion": st.sampled_from("DAI"),
    "rule": st.sampled_from(list(RULES)),
}


@settings(max_examples=40, deadline=None, derandomize=True)
@given(**CASES)
def test_blocks_with_earlier_runs_and_rules(layout, earlier, criterion, rule):
    quadratic_case(layout, EARLIER[earlier], criterion, rule)


@pytest.mark.slow
@settings(max_examples=200, deadline=None, derandomize=True)
@given(**CASES)
def test_many_more_of_them(layout, earlier, criterion, rule):
    quadratic_case(layout, EARLIER[earlier], criterion, rule)


@pytest.mark.parametrize("most", [2, 3])
def test_a_limit_on_replicates_counts_the_earlier_blocks(most):
    layout, earlier = LAYOUTS[1], EARLIER[1]
    parts = {"existing": od.Design(earlier), "structure": layout.structure}
    check(
        lambda: od.Problem(QUADRATIC, REGION, **parts),
        layout,
        lambda x: quadratic_log_losses(x, layout, earlier, "D"),
        lambda v: 3 * v,
        lambda x: (counts(x) + counts(earlier["x"].to_numpy())).max(-1) <= most,
        max_replicates=most,
    )


def test_a_share_of_all_the_runs_counts_the_earlier_blocks():
    layout, earlier = LAYOUTS[1], EARLIER[1]
    parts = {"existing": od.Design(earlier), "structure": layout.structure}
    parts["allocation"] = od.Share("x == 2", at_least=5 / 9, of="all")
    check(
        lambda: od.Problem(QUADRATIC, REGION, **parts),
        layout,
        lambda x: quadratic_log_losses(x, layout, earlier, "D"),
        lambda v: 3 * v,
        lambda x: counts(x)[..., 3] + 2 >= 5,
    )


@pytest.mark.parametrize("layout", [LAYOUTS[0], LAYOUTS[5], LAYOUTS[10]])
def test_runs_in_blocks_keep_their_spacing(layout):
    levels = np.array([0, 0.5, 1, 2, 3, 3.5, 4, 5, 6])
    sets = np.array([x for x in itertools.combinations(levels, 6) if np.diff(x).min() >= 1])
    check(
        lambda: od.Problem(QUADRATIC, {"x": od.Levels(levels)}, structure=layout.structure),
        layout,
        lambda x: quadratic_log_losses(x, layout, None, "D"),
        lambda v: v * (3 - (None in layout.ratios)),
        lambda x: np.diff(np.sort(x)).min(-1) >= 1,
        sets[:, list(itertools.permutations(range(6)))].reshape(-1, 6),
        spacing={"x": 1},
    )


def d_log_loss(rows, precision):
    sign, value = np.linalg.slogdet(rows.mT @ precision @ rows / rows.shape[-2])
    return np.where((sign > 0) & (value > -25), -value / rows.shape[-1], np.inf)


def decay(x, k):
    return np.exp(-k * x)[..., None] * np.stack([x**0, -x], -1)


DECAY = od.Model("a*exp(-k*x)", factors=["x"])


@pytest.mark.parametrize("layout", [LAYOUTS[0], LAYOUTS[5], LAYOUTS[8], LAYOUTS[12]])
@pytest.mark.parametrize("earlier", EARLIER[:2])
def test_an_average_of_models_shares_the_blocks(layout, earlier):
    def log_losses(x):
        own = quadratic_log_losses(x, layout, earlier, "D")
        if earlier is not None:
            x = np.concatenate([x, np.broadcast_to(earlier["x"], (*x.shape[:-1], 3))], -1)
        w = layout.precision(earlier)
        if None in layout.ratios:  # this model has no constant, so the blocks keep theirs
            w = w - np.outer(w.sum(0), w.sum(0)) / w.sum()
        return 0.25 * own + 0.75 * d_log_loss(decay(x, 0.8), w)

    members = [
        od.Problem(QUADRATIC, REGION, structure=layout.structure),
        od.Problem(DECAY, REGION, {"a": 1, "k": 0.8}, structure=layout.structure),
    ]
    made = earlier if earlier is None else od.Design(earlier)
    check(
        lambda: od.Problem.average([*zip([1, 3], members, strict=True)], existing=made),
        layout,
        log_losses,
        None,
    )


@pytest.mark.parametrize("kind", ["maximin", "Regret"])
@pytest.mark.parametrize("layout", [LAYOUTS[2], LAYOUTS[12]])
def test_the_worst_efficiency_is_against_independent_runs(kind, layout):
    def log_losses(x):
        # For this decay the best design has two points of equal weight, which the levels hold.
        best = [d_log_loss(decay(np.array([-1, -1 + 1 / k]), k), np.eye(2)) for k in rates]
        own = [d_log_loss(decay(x, k), layout.precision()) for k in rates]
        return np.max([each - least for each, least in zip(own, best, strict=True)], 0)

    def problem():
        if kind == "Regret":
            scenarios = od.Regret(pd.DataFrame({"a": 1, "k": rates}))
            return od.Problem(DECAY, REGION, scenarios, structure=layout.structure)
        thetas = [{"a": 1, "k": k} for k in rates]
        members = [od.Problem(DECAY, REGION, each, structure=layout.structure) for each in thetas]
        return od.Problem.maximin(members)

    rates = [1 / 3, 1]
    check(problem, layout, log_losses, None)


def ordinal_information(x, b):
    """Of a run, for two thresholds and a slope, and then for a shift of both thresholds."""
    below = expit(np.stack([-0.5 + b * x, 1 + b * x], -1))
    slopes = (below * (1 - below))[..., None] * np.stack(
        [np.stack([x**0, 0 * x, x, x**0], -1), np.stack([0 * x, x**0, x, x**0], -1)], -2
    )
    chances = np.diff(below, prepend=0, append=1, axis=-1)
    changes = np.diff(slopes, prepend=0, append=0, axis=-2)
    return changes.mT @ (changes / chances[..., None])


def censored_information(x, b):
    """The same for exponential times, whose log rate is −0.5 + b x, censored at 2."""
    seen, row = 1 - np.exp(-2 * np.exp(-0.5 + b * x)), np.stack([x**0, x, x**0], -1)
    return seen[..., None, None] * row[..., None] * row[..., None, :]


@pytest.mark.parametrize("ratio", [None, 2])
@pytest.mark.parametrize("family", ["cumulative", "exponential"])
def test_categories_and_survival_times_in_blocks(family, ratio):
    def log_losses(x):
        each = (ordinal_information if family == "cumulative" else censored_information)(x, 0.7)
        blocks = each.reshape(*x.shape[:-1], 3, 2, *each.shape[-2:]).sum(-3)
        link, own = blocks[..., :-1, -1:], blocks[..., -1:, -1:] + (1 / ratio if ratio else 0)
        information = (blocks[..., :-1, :-1] - link @ link.mT / own).sum(-3) / 6
        if ratio is None:  # the blocks absorb the first constant
            information = information[..., 1:, 1:]
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = np.linalg.det(information) / np.linalg.det(information[..., :-1, :-1])
            return np.where(slope > 1e-9, -np.log(slope), np.inf)

    if family == "cumulative":
        model = od.Model(["a + b*x", "c + b*x"], factors=["x"], family=family)
    else:
        model = od.Model("a + b*x", factors=["x"], family=family, censor=2)
    theta = {name: {"a": -0.5, "b": 0.7, "c": 1}[name] for name in model.parameters}
    layout, slope = Layout({"day": PAIRS}, (ratio,)), od.criteria.C("b")
    check(
        lambda: od.Problem(model, REGION, theta, criterion=slope, structure=layout.structure),
        layout,
        log_losses,
        np.exp,
    )


@pytest.mark.parametrize("earlier", [[], [0.5, 4]])
@pytest.mark.parametrize("least", [0, 2])
def test_correlated_runs_beside_earlier_ones_and_under_a_share(earlier, least):
    def log_loss(t):
        t = np.r_[t, earlier]
        return d_log_loss(decay(t, 0.8), np.linalg.inv(np.exp(-1.5 * np.abs(t[:, None] - t))))

    times = [0, 0.25, 0.5, 1, 2, 3, 4]
    parts = {"existing": od.Design({"x": earlier})} if earlier else {}
    parts["allocation"] = [od.Share("x >= 2", at_least=least / 3)] if least else []
    series = od.Correlated("x", rate=1.5)
    result = od.Problem(DECAY, {"x": times}, {"a": 1, "k": 0.8}, structure=series, **parts).solve(3)
    picks = itertools.combinations([t for t in times if t not in earlier], 3)
    best = min((t for t in picks if sum(v >= 2 for v in t) >= least), key=log_loss)
    assert result.design.points["x"].tolist() == list(best)
    assert result.loss == pytest.approx(2 * log_loss(best))


@pytest.mark.parametrize("rule", ["free", "share", "cap", "support"])
@pytest.mark.parametrize("earlier", [False, True])
def test_given_units_with_earlier_runs_and_rules(rule, earlier):
    def log_losses(x):
        z = np.broadcast_to(np.r_[ages, [1, 7] * earlier], (*x.shape[:-1], 6 + 2 * earlier))
        x = np.concatenate([x, np.broadcast_to([2, 2] * earlier, z[..., 6:].shape)], -1)
        return d_log_loss(np.stack([x**0, x, x**2, z], -1), np.eye(x.shape[-1]))

    ages, (parts, options, allowed) = [1, 2, 3, 5, 8, 9], RULES[rule]
    made = od.Design({"x": [2, 2], "age": [1, 7]}) if earlier else None
    model, units = od.Model.glm("x + I(x^2) + age"), od.Units({"age": ages})
    check(
        lambda: od.Problem(model, REGION, existing=made, structure=units, **parts),
        Layout({"age": ages}, ()),
        log_losses,
        lambda v: 4 * v,
        allowed,
        **options,
    )


def test_earlier_runs_may_have_columns_that_the_model_drops():
    screen = pd.DataFrame({"x": [-1, 2, -1, 2], "stirring": [0, 0, 1, 1], "block": [1, 1, 5, 5]})
    days = od.Blocks([3, 3], variance_ratio=1)
    whole, trimmed = (
        od.Problem(QUADRATIC, REGION, existing=od.Design(table), structure=days).solve()
        for table in (screen, screen.drop(columns="stirring"))
    )
    assert whole.loss == pytest.approx(trimmed.loss)
    assert sorted(set(whole.design.points["block"])) == [6, 7]


@pytest.mark.parametrize("size", [3, 4, 5])
def test_rows_and_columns_give_a_latin_square(size):
    sides = [od.Blocks([size] * size, name=name) for name in ("row", "column")]
    seeds = {"seed": list("abcde")[:size]}
    result = od.Problem(od.Model.glm("seed"), seeds, structure=od.Crossed(*sides)).solve()
    for side in ("row", "column"):
        assert (result.design.points.groupby(side)["seed"].nunique() == size).all()
    assert result.certificate.efficiency_bound == pytest.approx(1)


def test_a_strip_plot_holds_a_factor_in_each_row_and_another_in_each_column():
    rows = od.Blocks([6] * 4, 2, ["wash"], name="washer")
    columns = od.Blocks([4] * 6, 0.5, ["dry"], name="dryer")
    region = {"wash": (-1, 1), "dry": (-1, 1)}
    model = od.Model.glm("wash * dry")
    result = od.Problem(model, region, structure=od.Crossed(rows, columns)).solve()
    runs = result.design.runs(seed=1)
    assert (runs.groupby("washer")["wash"].nunique() == 1).all()
    assert (runs.groupby("dryer")["dry"].nunique() == 1).all()
    assert (pd.crosstab(runs["washer"], runs["dryer"]) == 1).all(axis=None)
    # Each contrast of the balanced factorial has the variance of its own stratum.
    assert result.loss == pytest.approx(np.log((1 + 12 + 2) * (1 + 12) * (1 + 2)))


@pytest.mark.parametrize("sizes", [[6] * 1000, [3000] * 2])
def test_a_design_that_repeats_a_few_runs_may_be_large(sizes):
    result = od.Problem(QUADRATIC, {"x": (-1, 1)}, structure=od.Blocks(sizes)).solve()
    table = result.design.to_frame()
    assert table.groupby("block")["count"].sum().tolist() == sizes
    # A third of each block at −1, 0 and 1 is as good as the best independent runs.
    assert result.loss == pytest.approx(np.log(27 / 4), abs=1e-4)
    assert 0.9999 < result.certificate.efficiency_bound <= 1


@pytest.mark.parametrize("ratio", [None, 1])
def test_the_sample_size_counts_blocks(ratio):
    # The slope is estimated within blocks, with the variance 1 / n; 1 / 28 < 0.2² < 1 / 24.
    line = od.Problem(od.Model.glm("x"), {"x": (-1, 1)}, structure=od.Blocks([4] * 2, ratio))
    size = line.sample_size("x", standard_error=0.2)
    assert (size.blocks, size.n) == (7, 28)
    assert size.standard_error == pytest.approx(28**-0.5)
    assert size.result.design.points["block"].nunique() == 7


def test_a_hard_factor_needs_whole_plots_and_earlier_ones_count():
    # Its variance is (1 + 2 × 3) / n with an even number of plots, and 7 / 28 = 0.5².
    plots = od.Blocks([2] * 4, 3, ["w"])
    parts = od.Model.glm("w + s"), {"w": (-1, 1), "s": (-1, 1)}
    problem = od.Problem(*parts, structure=plots)
    assert problem.sample_size("w", standard_error=0.5).blocks == 14
    made = problem.solve().design
    later = od.Problem(*parts, structure=plots, existing=made)
    assert later.sample_size("w", standard_error=0.5).blocks == 10
    assert later.sample_size("w", standard_error=1).n == 0
    assert problem.sample_size("w", standard_error=(7 / 32) ** 0.5, design=made).blocks == 16


@pytest.mark.slow
def test_correlated_runs_cannot_reach_every_precision():
    # The mean of a whole path of length 1 has the variance 2 / (2 + rate).
    series = od.Problem(od.Model.glm("1"), {"t": (0, 1)}, structure=od.Correlated("t", rate=2))
    assert series.sample_size("Intercept", standard_error=0.76).n == 2
    with pytest.raises(InputError, match="repeat one another's errors"):
        series.sample_size("Intercept", standard_error=0.7)


PLATE = """
[model]
formula = "quad(x)"

[region]
x = { levels = [-1, 0, 1] }

[structure]
crossed = [
    { blocks = [3, 3], name = "row" },
    { blocks = [2, 2, 2], name = "column", variance_ratio = 1 },
]
"""


def test_crossed_blocks_pass_through_files(tmp_path):
    (tmp_path / "plate.toml").write_text(PLATE)
    files = [str(tmp_path / name) for name in ("plate.toml", "runs.csv", "plate.json")]
    assert main(["solve", files[0], "--runs", files[1], "--save", files[2]]) == 0
    result = od.load(files[2])
    sides = od.Blocks([3, 3], name="row"), od.Blocks([2] * 3, 1, name="column")
    assert result.problem.structure == od.Crossed(*sides)
    assert result.problem.verify(od.Design.read(files[1])).loss == pytest.approx(result.loss)


def test_a_cap_that_binds_on_many_factors_costs_little_where_other_points_are_as_good():
    # Sixty distinct points of a 3⁷ factorial can come within a percent of the best shares.
    names = [f"x{i}" for i in range(7)]
    model = od.Model.glm(f"{' + '.join(names)} + I(x0^2)")
    problem = od.Problem(model, dict.fromkeys(names, od.Levels([-1, 0, 1])), criterion="A")
    design = problem.solve(n=60, max_replicates=1).design
    x = design.points[names].to_numpy(dtype=float)
    rows = np.column_stack([np.ones(60), x, x[:, 0] ** 2])
    assert design.counts.max() == 1
    assert np.trace(np.linalg.inv(rows.T @ rows / 60)) < 14 / 0.99  # 8 for x0, and 1 for each other
