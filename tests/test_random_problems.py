"""A sample of the random problems of ``python -m benchmarks.robustness``."""

import pytest

from benchmarks.robustness.check import run
from benchmarks.robustness.generate import declare, draw
from benchmarks.robustness.studies.check import run as run_study
from benchmarks.robustness.studies.generate import draw as draw_study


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
    outcome = run_study(draw_study(seed))
    assert outcome.status == "certified", outcome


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
