"""Run each example and test in a folder of its own, with plots kept off the screen."""

import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def _doctests_write_to_a_temporary_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


@pytest.fixture
def workers(monkeypatch):
    """Have a worker ready, and give it its share of the jobs however short they are."""
    from optdesign._util.workers import workers_of_the_call

    monkeypatch.setattr("optdesign._util.workers._WORTH_SENDING", 0)
    with workers_of_the_call() as workers:
        workers.ready(1)
        workers._started.result()
        yield
