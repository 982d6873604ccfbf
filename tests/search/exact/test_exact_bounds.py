"""`exact_bound` against enumerations, and against the known largest determinants."""

import itertools
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from benchmarks.exact.problems import polynomial
from optdesign.certificate.determinants import log_largest_determinant
from optdesign.search.exact import bounds
from tests.known import LOGISTIC, QUADRATIC, logistic_rows

SIGNS = od.Levels([-1, 1])
PLANE = od.Model("a*u + b*v + c*w", factors=["u", "v", "w"])
TARGETS = np.array([[1.0, -1, 0], [0, 2, 1]])
# Each criterion with its log loss, from covariance matrices and the rows of the candidates.
CRITERIA = {
    "D": ("D", lambda v, f: np.linalg.slogdet(v)[1] / 3),
    "A": ("A", lambda v, f: np.log(np.einsum("nii->n", v))),
    "I": ("I", lambda v, f: np.log(np.einsum("ki,nij,kj->n", f, v, f) / len(f))),
    "c": (od.criteria.C("a"), lambda v, f: np.log(v[:, 0, 0])),
    "L": (
        od.criteria.L(["a - b", "2*b + c"]),
        lambda v, f: np.log(np.einsum("ki,nij,kj->n", TARGETS, v, TARGETS)),
    ),
    "E": ("E", lambda v, f: np.log(np.linalg.eigvalsh(v)[:, -1])),
    "G": ("G", lambda v, f: np.log(np.einsum("ki,nij,kj->nk", f, v, f).max(1))),
}


def all_counts(size, n):
    rows = np.array(list(itertools.combinations_with_replacement(range(size), n)))
    return (rows[:, :, None] == np.arange(size)).sum(1)


def log_losses(name, rows, counts, in_hand=0):
    """Of designs on three or more points in general position."""
    total = np.einsum("nk,ki,kj->nij", counts, rows, rows) + in_hand
    return CRITERIA[name][1](np.linalg.inv(total / counts.sum(1)[:, None, None]), rows)


def counts_of(design, rows):
    return (design.points[["u", "v", "w"]].to_numpy() == rows[:, None]).all(2) @ design.counts


@pytest.fixture(scope="module")
def _no_enumeration():
    with patch("optdesign.search.exact.search.can_enumerate", lambda *_: False):
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("_no_enumeration")
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.sampled_from(list(CRITERIA)),
    st.integers(3, 7),
    st.sampled_from([{}, {"max_replicates": 1}, {"max_replicates": 2}, {"support": 3}]),
    st.booleans(),
)
def test_the_bound_holds_and_the_proved_design_is_the_best(seed, name, n, rules, informed):
    rng = np.random.default_rng(seed)
    rows, precisions = rng.normal(size=(9, 3)), rng.uniform(0, 2, 3) * informed
    prior = dict(zip("abc", precisions, strict=True)) if informed else None
    table = pd.DataFrame(rows, columns=list("uvw"))
    problem = od.Problem(PLANE, table, criterion=CRITERIA[name][0], prior_information=prior)
    counts = all_counts(9, n)
    counts = counts[((counts > 0).sum(1) >= 3) | informed]
    every = log_losses(name, rows, counts, np.diag(precisions))
    allowed = (counts.max(1) <= rules.get("max_replicates", n)) & (
        (counts > 0).sum(1) <= rules.get("support", n)
    )
    result = problem.solve(n, **rules)
    ours = (counts == counts_of(result.design, rows)).all(1)
    assert allowed[ours].all()
    assert every[ours].item() == pytest.approx(every[allowed].min(), abs=1e-9)
    assert result.certificate.exact_bound == 1

    other = rng.integers(len(counts))
    design = od.Design(table[counts[other] > 0], counts=counts[other][counts[other] > 0])
    truth = np.exp(every.min() - every[other])
    assert (
        truth * (1 - 1e-6) <= problem.verify(design).certificate.exact_bound <= truth * (1 + 1e-9)
    )


@pytest.mark.parametrize("work", [1e6, 2e7, 6e7])
@pytest.mark.parametrize("name", ["D", "A", "c"])
def test_an_unfinished_proof_reports_a_true_gap(name, work, monkeypatch):
    monkeypatch.setattr(bounds, "_BOUNDED_WORK", work)
    rows = np.random.default_rng(5).normal(size=(14, 3))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    counts = all_counts(14, 4)
    counts = counts[(counts > 0).sum(1) >= 3]
    every, table = log_losses(name, rows, counts), pd.DataFrame(rows, columns=list("uvw"))
    problem = od.Problem(PLANE, table, criterion=CRITERIA[name][0])
    best = counts[every.argmin()]
    result = problem.verify(od.Design(table[best > 0], counts=best[best > 0]))
    worse = counts[np.argsort(every)[50]]
    other = problem.verify(od.Design(table[worse > 0], counts=worse[worse > 0])).certificate
    assert other.efficiency_bound <= other.exact_bound <= np.exp(every.min() - np.sort(every)[50])
    assert ("unfinished" in result.summary()) == (result.certificate.exact_bound < 1)
    assert work > 1e6 or result.certificate.exact_bound < 1


@pytest.mark.usefixtures("_no_enumeration")
@pytest.mark.parametrize("kind", [od.Minimax, od.Bayes])
def test_scenarios_and_spacing_are_proved_too(kind):
    levels, a = np.linspace(-1, 4, 11), np.array([0, 1, 2.5])
    rows, counts = logistic_rows(levels, a, 3), all_counts(11, 4)
    gaps = [np.diff(levels[each > 0]) for each in counts]
    counts = counts[np.array([len(g) > 0 and g.min() >= 1 for g in gaps]) & (counts.max(1) <= 2)]
    each = -np.linalg.slogdet(np.einsum("nk,ski,skj->nsij", counts / 4, rows, rows))[1]
    problem = od.Problem(LOGISTIC, {"x": levels}, kind(pd.DataFrame({"a": a, "b": 3})))
    result = problem.solve(4, spacing={"x": 1}, max_replicates=2)
    assert result.loss == pytest.approx((each.max(1) if kind is od.Minimax else each.mean(1)).min())
    assert result.certificate.exact_bound == 1


@pytest.mark.parametrize(
    ("problem", "n", "loss"),
    [
        (lambda: polynomial(12, "main", SIGNS), 13, 13 * np.log(13) - np.log(25 * 12**12)),
        (lambda: polynomial(4, "interactions", SIGNS, "A"), 14, 13.70833333333),
        (lambda: polynomial(3, "quadratic", [-1, 0, 1]), 14, 7.69931594765),
    ],
)
def test_the_known_optima_are_proved(problem, n, loss):
    """The first is Barba's bound; the others come from an independent branch and bound."""
    result = problem().solve(n)
    assert result.loss == pytest.approx(loss, abs=1e-9)
    assert result.certificate.exact_bound == 1
    assert "proved best" in result.summary()


# The largest determinants of square matrices of signs: sequence A003433 of the OEIS.
LARGEST = [1, 2, 4, 16, 48, 160, 576, 4096, 14336, 73728, 327680, 2985984, 14929920, 77635584]


@pytest.mark.parametrize(("n", "largest"), list(enumerate(LARGEST, 1)))
def test_determinant_bounds_hold_and_are_reached_where_that_is_known(n, largest):
    excess = log_largest_determinant(n, n) - 2 * np.log(largest)
    assert excess > -1e-12
    assert (excess < 1e-12) == (n in (1, 2, 4, 5, 6, 8, 10, 12, 13, 14))


@pytest.mark.parametrize(("n", "p"), [(n, p) for p in (2, 3, 4) for n in range(p, 12)])
def test_determinant_bounds_hold_for_fewer_columns(n, p):
    rows = np.array([(1, *signs) for signs in itertools.product([-1, 1], repeat=p - 1)])
    largest = np.linalg.det(np.einsum("nk,ki,kj->nij", all_counts(len(rows), n), rows, rows)).max()
    excess = log_largest_determinant(n, p) - np.log(largest)
    assert -1e-12 < excess < (1e-12 if n > 3 else np.inf)


def test_the_determinant_bound_is_not_used_beyond_its_models():
    """Without an intercept on [0, 1], and with a square, the rows are no images of signs."""
    names = [f"x{i}" for i in range(3)]
    spring = od.Problem(od.Model.glm(" + ".join(names) + " - 1"), dict.fromkeys(names, (0, 1)))
    poor = od.Design(dict(zip(names, np.eye(3), strict=True)))
    assert spring.verify(poor).certificate.exact_bound <= 4 ** (-1 / 3)
    curved = od.Problem(QUADRATIC, {"x": (-1, 1)})
    assert curved.verify(od.Design({"x": [-1, 0.5, 1]})).certificate.exact_bound <= 0.75 ** (2 / 3)


def test_the_bound_is_absent_for_shares_and_never_below_the_efficiency_bound():
    problem = od.Problem(QUADRATIC, {"x": (-1, 1)})
    assert problem.solve().certificate.exact_bound is None
    certificate = problem.solve(7).certificate
    assert certificate.efficiency_bound == certificate.exact_bound < 1


def test_a_design_as_good_as_was_asked_brings_no_warning():
    problem = polynomial(15, "main", SIGNS)
    with pytest.warns(od.ConvergenceWarning):
        assert not problem.solve(17, time_limit=0).converged
    stopped = od.Problem(QUADRATIC, {"x": [-1, 0, 1]})
    with pytest.warns(od.ConvergenceWarning, match="The search is complete"):
        assert stopped.solve(6, time_limit=0).converged
