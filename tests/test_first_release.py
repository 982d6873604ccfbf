"""Programs written for version 0.1 keep working.

``release_0_1/`` holds the examples of that version's manual, page by page, and the files that they
read. They are never edited.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import optdesign as od
from optdesign.criteria.base import Aim, Criterion, Target
from optdesign.criteria.linear import Trace
from tests.test_docs import namespace, run_page  # noqa: F401

FOLDER = Path(__file__).parent / "release_0_1"


@pytest.mark.parametrize("page", sorted(FOLDER.glob("*.txt")), ids=lambda page: page.stem)
@pytest.mark.slow
def test_the_examples_of_its_manual_run(page, namespace):  # noqa: F811
    shutil.rmtree("examples")
    shutil.copytree(FOLDER / "examples", "examples")
    run_page(page, namespace)


def test_a_criterion_written_with_its_names_is_heard():
    class Doubled(Trace):
        """Twice the A loss: `level` is the hook by which the exact loss is asked for."""

        def level(self, root):
            return super().level(root) + np.log(2)

    class Twice(Criterion):
        def prepare(self, setting):
            def bind(frame):
                assert frame.setting.model is setting.model
                return Doubled(frame.targets(np.eye(frame.size)), needs=None)

            return Aim(bind)

        def describe(self):
            return "2A", "twice the trace", "test"

    line = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)}, criterion=Twice())
    assert line.loss(od.Design({"x": [-1, 1]})) == pytest.approx(4)


def test_a_flag_set_under_its_earlier_name_is_read_under_the_present_one():
    class Kinked(Target):
        def __init__(self):
            self.creased = True

        def expand(self, root, temperature):
            raise NotImplementedError

    assert (Kinked().nonsmooth, Kinked().degenerate, Kinked().rough) == (True, True, True)
