"""A sample of the random problems of ``python -m benchmarks.robustness``."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from benchmarks.robustness.check import run
from benchmarks.robustness.generate import declare, draw
from benchmarks.robustness.studies import check
from benchmarks.robustness.studies.check import run as run_study
from benchmarks.robustness.studies.generate import draw as draw_study
from benchmarks.robustness.studies.oracle import Oracle
from benchmarks.robustness.studies.twins import Twin


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60, 84))
def test_a_random_problem_is_certified_and_survives_the_independent_check(seed):
    outcome = run(draw(seed))
    assert outcome.status == "certified", outcome


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [1, 2, 5, 6, 7, 9, 10, 13, 14, 15, 19, 22, 25, 29, 33, 50, 54, 57, 2755, 6551, 7674]
)
def test_a_random_study_keeps_its_rules_and_survives_the_independent_check(seed):
    outcome = run_study(draw_study(seed), twin="")
    assert outcome.status == "certified", outcome


@pytest.mark.parametrize(
    ("kind", "seed", "twin"),
    [
        ("triple", 132, "renaming"),
        ("triple", 58, "idle feature"),
        ("triple", 253, "renaming"),
        ("sequences", 107, "idle feature"),
        ("sequences", 68, "renaming"),
        ("sequences", 146, "idle feature"),
        ("choice sets", 147, "renaming"),
        ("choice sets", 173, "idle feature"),
        ("choice sets", 186, "renaming"),
        ("piecewise", 109, "idle feature"),
        ("piecewise", 135, "renaming"),
        ("crossed", 139, "idle feature"),
        ("crossed", 191, "renaming"),
        ("batches", 205, "idle feature"),
        ("batches", 231, "renaming"),
        ("population", 63, "idle feature"),
        ("population", 206, "renaming"),
        ("second stage", 116, "idle feature"),
        ("second stage", 155, "renaming"),
    ],
)
def test_a_study_of_each_kind_and_its_twin_survive_the_independent_check(kind, seed, twin):
    outcome = run_study(draw_study(seed, kind), twin)
    assert outcome.status == "certified", outcome


@pytest.mark.parametrize(("kind", "seed"), [("sequences", 107), ("crossed", 230)])
def test_the_check_refutes_the_bound_of_a_design_for_another_criterion(kind, seed):
    study = draw_study(seed, kind)
    oracle, other = Oracle(study), check.solve(Oracle(replace(study, criterion="D")), Twin())
    design, problem = other.result.design, check.declare(oracle, Twin())
    claim = SimpleNamespace(efficiency_bound=1.0, exact_bound=1.0)
    other.result = SimpleNamespace(design=design, loss=problem.loss(design), certificate=claim)
    assert [status for status, _ in check.faults(oracle, other)] == ["false bound"]


def test_the_check_finds_a_share_that_is_not_kept():
    study = draw_study(134, "choice sets")
    wrong = check.solve(Oracle(replace(study, share={"exactly": 0.4})), Twin())
    assert next(check.faults(Oracle(study), wrong))[0] == "broken rule"


@pytest.mark.parametrize("seed", [2678, pytest.param(2025, marks=pytest.mark.slow)])
def test_points_a_hair_from_a_face_do_not_spoil_a_singular_design(seed):
    outcome = run(draw(seed))
    assert outcome.status == "certified", outcome


@pytest.mark.slow
def test_a_repeated_eigenvalue_does_not_stall_the_dual():
    assert declare(draw(2165)).solve(seed=2165, prove=False).converged


@pytest.mark.slow
def test_a_peak_that_only_the_thorough_search_finds_is_not_lost_again():
    result = declare(draw(2372)).solve(seed=2372)
    assert result.converged
    assert len(result.history) < 20


@pytest.mark.slow
def test_a_kink_that_meets_a_constraint_leaves_no_point_outside_the_region():
    outcome = run_study(draw_study(1152, "pair"), twin="")
    assert outcome.status == "certified", outcome


def test_a_search_whose_designs_all_break_a_rule_ends_with_a_design_or_a_refusal():
    outcome = run_study(draw_study(1237, "triple"), twin="")
    assert outcome.status == "certified" or "No design of 32 runs" in outcome.detail, outcome
