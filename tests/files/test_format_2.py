"""Results of every kind, as release c089886 saved them. The files are never written again."""

import json
from pathlib import Path

import pytest

import optdesign as od

FILES = sorted((Path(__file__).parent / "format2").glob("*.json"))
each_file = pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)


@each_file
def test_a_saved_result_opens_whole(file, tmp_path):
    saved, result = json.loads(file.read_text()), od.load(file)
    assert result.loss == pytest.approx(float(saved["loss"]), abs=0, rel=0, nan_ok=True)
    assert result.certificate.efficiency_bound == saved["certificate"]["efficiency_bound"]
    assert result.certificate.proved == saved["certificate"]["proved"]
    result.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert again["problem"].items() >= saved["problem"].items()
    assert again["certificate"].items() >= saved["certificate"].items()
    for key in ("design", "options", "history", "sensitivity"):
        assert again[key] == saved[key]


@pytest.mark.slow
@each_file
def test_a_saved_problem_gives_its_design_the_saved_loss(file):
    result = od.load(file)
    summary = " ".join(result.summary().split())
    for note in json.loads(file.read_text())["notes"]:
        assert " ".join(note.split()).replace("- ", "-") in summary.replace("- ", "-")
    if file.stem != "unverified":  # whose time limit ran out before it had a loss
        # A prior is integrated anew, and local optima are found anew, to the wanted gap of 1e-4.
        assert result.problem.loss(result) == pytest.approx(result.loss, rel=1e-4, abs=1e-4)
