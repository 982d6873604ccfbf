"""Random constraints in random spellings, against the same conditions in plain Python."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.region.build import build_space
from tests.region.constraints.logic import NUMBERS, TEXT, rules

FINITE = TEXT | NUMBERS
MIXED = TEXT | {"x": (0, 2), "y": (0, 2), "k": NUMBERS["k"]}
QUARTERS = (np.arange(9) / 4).tolist()


def seeded(examples):
    quiet = [HealthCheck.filter_too_much, HealthCheck.too_slow]
    return settings(
        derandomize=True, deadline=None, max_examples=examples, suppress_health_check=quiet
    )


def lattice(factors):
    levels = {n: QUARTERS if isinstance(v, tuple) else v for n, v in factors.items()}
    return pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))


def allowed(table, rule):
    return table[[bool(rule.holds(run)) for run in table.to_dict("records")]]


def assert_keeps(design, rule):
    assert [run for run in design.points.to_dict("records") if not rule.holds(run)] == []


def posed(model, region, criterion="D"):
    """The problem, or None where no design can estimate the model."""
    try:
        return od.Problem(model, region, criterion=criterion)
    except od.OptDesignError:
        return None


@pytest.mark.slow
@seeded(60)
@given(rules(["k", "m"]), st.sampled_from("DAI"), st.booleans())
def test_a_finite_region_has_the_loss_of_its_filtered_table(rule, criterion, as_table):
    model, table = od.Model.glm("g + h + k + m"), lattice(FINITE)
    ours = posed(model, od.Region(table if as_table else FINITE, [rule.text]), criterion)
    filtered = posed(model, allowed(table, rule), criterion)
    assert (ours is None) == (filtered is None)
    assume(ours is not None)
    result = ours.solve()
    assert_keeps(result.design, rule)
    assert result.loss == pytest.approx(filtered.solve().loss, rel=1e-4, abs=1e-4)
    for run in table.drop(allowed(table, rule).index).head(3).to_dict("records"):
        with pytest.raises(od.OptDesignError, match="breaks the constraint"):
            ours.verify(od.Design(run))


@pytest.mark.slow
@seeded(150)
@given(rules(["x", "y", "k"]))
def test_the_pieces_hold_just_the_points_that_plain_python_allows(rule):
    """The lattice has a point on every face and on every edge that the rules can name."""
    table = lattice(MIXED)
    wanted = table.index.isin(allowed(table, rule).index)
    assume(wanted.any())
    levels = {name: tuple(values) for name, values in TEXT.items()}
    space = build_space(od.Region(MIXED, [rule.text]), list(MIXED), levels, "the region")
    x = space.encode({name: column.to_numpy() for name, column in table.items()}, "the points")
    inside = ((x >= space.low) & (x <= space.high)).all(1) & space.feasible(x)
    for axis, values in enumerate(space.levels):
        inside &= True if values is None else np.isin(x[:, axis], values)
    assert table[inside != wanted].to_dict("records") == []


def check_mixed(rule, n):
    model = od.Model.glm("g + h + k + x * y + I(x^2)")
    coarse = posed(model, allowed(lattice(MIXED), rule))
    assume(coarse is not None and len(coarse.model.parameters) == 9)
    result = od.Problem(model, od.Region(MIXED, [rule.text])).solve(n)
    assert_keeps(result.design, rule)
    assert_keeps(result.design.round(200), rule)
    assert result.converged
    rival = np.exp((coarse.solve().loss - result.loss) / 9)
    assert result.certificate.efficiency_bound <= rival + 1e-7


@pytest.mark.slow
@seeded(40)
@given(rules(["x", "y", "k"]))
def test_every_point_on_a_mixed_region_keeps_the_rule_and_no_lattice_does_better(rule):
    check_mixed(rule, None)


@pytest.mark.slow
@seeded(6)
@given(rules(["x", "y", "k"]))
def test_so_does_every_run_of_an_exact_design(rule):
    check_mixed(rule, 11)
