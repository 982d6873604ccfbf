"""A sample of the random problems of ``python -m benchmarks.robustness``."""

import pytest

from benchmarks.robustness.check import run
from benchmarks.robustness.generate import draw


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60, 84))
def test_a_random_problem_is_certified_and_survives_the_independent_check(seed):
    outcome = run(draw(seed))
    assert outcome.status == "certified", outcome
