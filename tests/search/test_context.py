"""Seeds, time limits, Ctrl-C and progress."""

import itertools
import signal
import sys

import numpy as np
import pytest
from scipy import stats

import optdesign as od
from optdesign.search.context import SearchContext
from tests.known import CASES, problem

NAMES = [
    "negbin5-D-1",
    "negbin5-c-2",
    "logistic-minimax",
    "logistic-hurwicz-0.5",
    "logit-bayes-c-ed95",
]


def efficiency(name, result):
    case = CASES[name]
    if case["criterion"] == "c":
        return case["best_loss"] / result.loss
    return np.exp((case["best_loss"] - result.loss) / len(case["theta"]))


@pytest.mark.parametrize(
    ("name", "n"), [("logit-esd-mixed-D", None), ("mm-regret", None), ("logistic-exact-6-a", 7)]
)
def test_the_same_seed_gives_the_same_result(name, n):
    posed = problem(name)
    first, _, again = posed.solve(n, seed=3), posed.solve(n, seed=4), posed.solve(n, seed=3)
    assert (first.design, first.loss) == (again.design, again.loss)
    assert first.history.equals(again.history)


@pytest.mark.parametrize("options", [{}, {"n": 20}, {"method": "cso-ma"}])
@pytest.mark.parametrize("name", NAMES)
def test_a_time_limit_returns_a_design_with_a_true_bound(name, options, monkeypatch):
    monkeypatch.setattr("optdesign._util.clock._LEAST_GRACE", 60)  # however slow the machine
    with pytest.warns(od.ConvergenceWarning, match="time limit"):
        result = problem(name).solve(time_limit=0, **options)
    assert not result.converged
    assert 0 < result.certificate.efficiency_bound <= efficiency(name, result) * (1 + 1e-5)
    assert "not certified" in result.summary()


@pytest.mark.parametrize("ticks", [1, 12, 30])
@pytest.mark.parametrize(
    ("name", "n"), [("negbin5-c-2", None), ("logistic-regret", None), ("negbin5-D-1", 20)]
)
def test_ctrl_c_returns_the_best_so_far(name, n, ticks, monkeypatch):
    count = itertools.count(1)

    def tick(run):
        if run._attended and run._guarded and next(count) == ticks:
            raise KeyboardInterrupt
        usual(run)

    usual = SearchContext.tick
    monkeypatch.setattr(SearchContext, "tick", tick)
    with pytest.warns(od.ConvergenceWarning, match="interrupted"):
        result = problem(name).solve(n)
    assert not result.converged
    assert 0 < result.certificate.efficiency_bound <= efficiency(name, result) * (1 + 1e-5)


def test_a_real_signal_stops_the_search_at_a_safe_point(monkeypatch, request):
    usual = SearchContext.record

    def record(run, *arguments):
        if not run.history:
            signal.raise_signal(signal.SIGINT)
        usual(run, *arguments)

    monkeypatch.setattr(SearchContext, "record", record)
    # A suite that was started in the background begins with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with pytest.warns(od.ConvergenceWarning, match="interrupted"):
        result = problem("negbin5-D-1").solve()
    assert 0 < result.certificate.efficiency_bound <= efficiency("negbin5-D-1", result)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_progress_shows_on_a_terminal_and_nowhere_else(capsys, monkeypatch):
    monkeypatch.setattr("optdesign._util.progress._QUIET_SECONDS", 0)
    posed = problem("logit-esd-mixed-D")
    posed.solve()
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    posed.solve(progress=False)
    assert capsys.readouterr() == ("", "")
    posed.solve()
    shown = capsys.readouterr()
    assert (shown.out, shown.err[:11], shown.err[-1]) == ("", "\roptdesign:", "\r")


def test_a_verification_that_outlasts_its_grace_claims_nothing(monkeypatch, tmp_path):
    monkeypatch.setattr("optdesign._util.clock._LEAST_GRACE", 0)
    posed = problem("logistic-minimax")
    for n in (None, 9):
        with pytest.warns(od.ConvergenceWarning, match="before this design could be verified"):
            result = posed.solve(n, time_limit=0)
        assert (result.converged, result.certificate.efficiency_bound) == (False, 0)
        assert -np.inf < result.loss <= posed.verify(result).loss + 1e-9
        assert "the true loss may be higher" in " ".join(result.summary().split())
        assert CASES["logistic-minimax"]["best_loss"] < posed.verify(result).loss < np.inf
    assert result.design.counts.sum() == 9
    result.save(tmp_path / "saved.json")
    assert "problem.verify(result)" in od.load(tmp_path / "saved.json").summary()
    assert result.plot().get_xlabel() == "x"


def test_restrictions_hold_however_short_the_time(monkeypatch):
    monkeypatch.setattr("optdesign._util.clock._LEAST_GRACE", 0)
    with pytest.warns(od.ConvergenceWarning):
        result = problem("logistic-minimax").solve(6, time_limit=0, spacing={"x": 0.5})
    assert result.design.counts.tolist() == [1] * 6
    assert np.diff(result.design.points["x"]).min() >= 0.5 - 1e-9


@pytest.mark.parametrize("n", [None, 9])
def test_a_search_that_is_cut_off_keeps_the_shares(n, monkeypatch):
    monkeypatch.setattr("optdesign._util.clock._LEAST_GRACE", 0)
    plain = problem("logistic-minimax")
    rule = od.Share("x > 3", exactly=1 / 3)
    posed = od.Problem(plain.model, plain.region, plain.theta, allocation=rule)
    with pytest.warns(od.ConvergenceWarning, match="before this design could be verified"):
        design = posed.solve(n, time_limit=0).design
    assert design.weights[design.points["x"] > 3].sum() == pytest.approx(1 / 3, abs=1e-12)
    assert np.isfinite(posed.loss(design))


def test_a_complete_search_that_overran_says_so(monkeypatch):
    monkeypatch.setattr(SearchContext, "tick", lambda run: None)
    with pytest.warns(od.ConvergenceWarning, match="beyond the time limit"):
        assert od.models.example("emax").solve(time_limit=0).converged


@pytest.mark.parametrize("options", [{"support": 1}, {"n": 32, "support": 1}, {"n": 32}])
def test_a_population_under_a_prior_has_a_loss_however_short_the_time(options, monkeypatch):
    monkeypatch.setattr("optdesign._util.clock._LEAST_GRACE", 0)
    curve = od.Model("70*ka/(v*ka - cl) * (exp(-cl/v*t) - exp(-ka*t))", factors=["t"])
    model = curve.population(random={"cl": 0.07}, error={"proportional": 0.01, "additive": 0.25})
    prior = od.Bayes({"cl": stats.lognorm(0.1, scale=0.15), "v": 8, "ka": 1})
    posed = od.Problem(model, {"t": od.Samples(5, (0, 120))}, prior)
    with pytest.warns(od.ConvergenceWarning, match="time limit"):
        result = posed.solve(time_limit=0, **options)
    assert len(result.design.weights) <= options.get("support", 32)
    assert result.loss == pytest.approx(posed.loss(result.design), abs=1e-3)


def test_a_search_for_peaks_that_runs_out_of_time_claims_nothing(monkeypatch):
    monkeypatch.setattr("optdesign._util.clock._LEAST_GRACE", 0)
    model, rule = od.Model.glm("x + I(x^2)"), od.Share("x > 0.2", at_least=0.6)
    with pytest.warns(od.ConvergenceWarning, match="time limit"):
        result = od.Problem(model, {"x": (-1, 1)}, allocation=rule).solve(10, time_limit=0)
    assert result.certificate.efficiency_bound == 0
    assert np.isfinite(result.loss)
    assert (result.design.runs()["x"] > 0.2).sum() >= 6
