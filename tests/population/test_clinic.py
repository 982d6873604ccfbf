"""What a clinic needs of a schedule: its hours, its windows and every dose."""

import numpy as np
import pytest

import optdesign as od
from optdesign._util.clock import OutOfTime

TABLETS = od.Model.ode(
    states={"body": "-cl / v * body"},
    initial={"body": 0},
    observe="body / v",
    factors=["t"],
    doses=[od.Dose("body", 100, every=12, count=4)],
).population({"cl": 0.09}, {"proportional": 0.04, "additive": 0.01})
GUESS = {"cl": 2, "v": 10}


@pytest.mark.parametrize("samples", [od.Samples(3, (1, 40)), od.Samples((2, 3), range(1, 41))])
def test_a_constraint_on_the_time_holds_for_every_sample(samples):
    region = od.Region({"t": samples}, ["t >= 2 and (t <= 4 or `t` >= 38)"])
    design = od.Problem(TABLETS, region, GUESS).solve().design
    times = np.concatenate(design.points["t"].tolist())
    assert ((times >= 2) & ((times <= 4) | (times >= 38))).all()


def test_a_window_ends_at_a_dose_and_at_the_ends_of_the_region():
    problem = od.Problem(TABLETS, {"t": od.Samples(2, (1, 24))}, GUESS)
    planned = od.Design({"t": [(1, 12)]}, counts=[100])
    found = problem.verify(planned, prove=False).efficiency_in_windows(0.5)
    steps = (np.arange(10) + 0.5) / 20
    spread = od.Design({"t": [(1 + a, 12 - b) for a in steps for b in steps]})
    expected = np.exp((problem.loss(planned) - problem.loss(spread)) / 5)
    assert found["mean"] == pytest.approx(expected, abs=2e-3)


def test_the_run_sheet_has_the_doses_that_follow_the_last_sample():
    problem = od.Problem(TABLETS, {"t": od.Samples(3, [1, 6, 12])}, GUESS)
    sheet = problem.solve(n=1).design.runs()
    assert sheet.loc[sheet["event"] == "dose", "t"].tolist() == [0, 12, 24, 36]


def test_a_design_with_shared_times_has_a_report(tmp_path):
    problem = od.Problem(TABLETS, {"t": od.Samples(3, (1, 12), shared=True)}, GUESS)
    problem.solve(n=10).report(tmp_path / "plan.md")
    assert "10 subjects in 1 group" in (tmp_path / "plan.md").read_text("utf-8")


def test_the_run_sheet_has_the_doses_though_time_ran_out_before_the_verification(monkeypatch):
    def out_of_time(*_):
        raise OutOfTime

    monkeypatch.setattr("optdesign.solve.run._search", out_of_time)
    problem = od.Problem(TABLETS, {"t": od.Samples(3, [1, 6, 12])}, GUESS)
    with pytest.warns(od.ConvergenceWarning, match="before this design could be verified"):
        sheet = problem.solve(n=6, time_limit=0).design.runs().query("subject == 1")
    assert sheet.loc[sheet["event"] == "dose", "t"].tolist() == [0, 12, 24, 36]


@pytest.mark.slow
def test_samples_that_coincide_are_no_pole_under_a_share():
    bolus = od.Model("dose / v * exp(-cl / v * t)", factors=["t", "dose"])
    model = bolus.population({"cl": 0.07, "v": 0.27}, {"additive": 0.09, "proportional": 0.02})
    region = {"t": od.Samples(5, (0.25, 23)), "dose": od.Levels([50, 100])}
    rule, guess = od.Share("dose == 50", at_most=0.5), {"cl": 1.6352853, "v": 12.8478509}
    ruled = od.Problem(model, region, guess, criterion="A", allocation=rule).solve()
    # A higher dose is always better, so the rule costs nothing.
    assert ruled.loss == pytest.approx(
        od.Problem(model, region, guess, criterion="A").solve().loss, rel=1e-4
    )
