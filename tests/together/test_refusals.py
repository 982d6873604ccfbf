"""The table of what does not combine gives both the errors and the manual's list."""

from pathlib import Path

import pytest

import optdesign as od
from optdesign.combinations import REFUSALS, Feature, refusal

CURVE = od.Model("e0 + emax * x / (ed50 + x)", factors=["x"])
GUESS = {"e0": 0, "emax": 1, "ed50": 2}
BOX = GUESS | {"ed50": (1, 3)}
RIVAL = od.criteria.T(od.Model("a + b*x", factors=["x"]), {"a": (-5, 5), "b": (-5, 5)})
BLOCKS, SERIES, BUDGET = od.Blocks([3, 3]), od.Correlated("x", rate=1), od.Budget("1 + x", 30)


def pose(theta=GUESS, region=(0, 10), **parts):
    return od.Problem(CURVE, {"x": region}, theta, **parts)


def test_the_manual_lists_the_table():
    page = (Path(__file__).parents[2] / "docs/reference/limits.md").read_text("utf-8")
    listed = [line for line in page.split("| Because |")[1].splitlines() if line.startswith("| ")]
    rows = [
        ["; ".join(each.value for each in side) for side in (row.these, row.those)] + [row.why]
        for row in REFUSALS
    ]
    assert listed == [f"| {' | '.join(row)} |" for row in rows]


def test_a_pair_is_refused_whichever_of_the_two_is_new():
    for row in REFUSALS:
        for one, other in ((one, other) for one in row.these for other in row.those):
            assert refusal({one}, {other}) == refusal({other}, {one}) == refusal({one, other})
            assert row.why in refusal({one, other})
            assert refusal((), {one, other}) is None
    assert not any(refusal({feature}) for feature in Feature)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pose(structure=BLOCKS, allocation=BUDGET), "A Budget .* a structure"),
        (lambda: pose(structure=SERIES).solve(5, support=3), "support= .* correlated errors"),
        (lambda: pose(allocation=BUDGET).sample_size("emax"), "sample_size .* a Budget"),
        (lambda: pose(od.Regret(BOX), criterion=RIVAL), "The criterion T .* od.Regret"),
        (lambda: pose(allocation=od.Cap(0.5)), "A Cap .* an interval"),
    ],
)
def test_a_refusal_names_both_features(call, message):
    with pytest.raises(od.OptDesignError, match=message):
        call()


def test_the_features_of_two_members_do_not_clash():
    informed = pose(region=[0, 1, 3, 10], prior_information={"e0": 1})
    both = od.Problem.average([informed, pose(region=[0, 1, 3, 10], criterion=RIVAL)])
    assert both.solve(6, max_replicates=3).design.counts.sum() == 6
