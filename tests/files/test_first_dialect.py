"""Results that version 0.1 saved for formulas and constraints which it read otherwise.

The files in ``first_dialect/`` were written by that version, and must never be written again.
"""

import json
import pickle
from pathlib import Path

import pytest

import optdesign as od

FOLDER = Path(__file__).parent / "first_dialect"


@pytest.mark.parametrize(
    "name", ["truth_column", "indicator", "contr_treatment", "nested", "parameter_true"]
)
def test_a_result_opens_with_the_model_that_it_was_solved_for(name, tmp_path):
    saved = json.loads((FOLDER / f"{name}.json").read_text())
    od.load(FOLDER / f"{name}.json").save(tmp_path / "again.json")
    result = pickle.loads(pickle.dumps(od.load(tmp_path / "again.json")))
    assert list(result.problem.model.parameters) == saved["problem"]["parameters"]
    assert result.loss == saved["loss"]
    assert result.problem.solve().loss == pytest.approx(saved["loss"], abs=1e-5)
    result.report(tmp_path / "report.md")
    assert "as version 0.1 read it" in (tmp_path / "report.md").read_text()


@pytest.mark.parametrize("name", ["forbidden_cell", "forbidden_level"])
def test_a_result_with_a_forbidden_run_opens_with_a_warning(name):
    saved = json.loads((FOLDER / f"{name}.json").read_text())
    with pytest.warns(UserWarning, match="Do not run this design"):
        result = od.load(FOLDER / f"{name}.json")
    assert list(result.problem.model.parameters) == saved["problem"]["parameters"]
    assert list(result.problem.region.constraints) == saved["problem"]["region"]["constraints"]
    assert result.problem.loss(result) == pytest.approx(saved["loss"])
    assert "Do not run this design" in result.summary()
    with pytest.raises(ValueError, match="constraint"):
        result.problem.verify(result)
