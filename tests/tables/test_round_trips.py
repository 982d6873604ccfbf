"""Every sheet that a design writes reads back as that design."""

from collections import Counter
from contextlib import suppress

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.errors import InputError

SUFFIXES = [".csv", ".tsv", ".xlsx"]


def runs_of(design):
    """Each run's settings by name, in any order."""
    rows = design.points.rename(columns=str.lower).sort_index(axis=1).to_dict("records")
    return Counter({str(row): count for row, count in zip(rows, design.counts, strict=True)})


WORDS = st.sampled_from(
    ["01", "1", "1.0", "NA", "True", "FALSE", "yes", "Yes", "Mean", "SD", "Total", "low", "Low",
     "a b", "=A1", "-", "#REF!", "1e3", 'say "a"', "é", "dose", "x, y", "x; y"]
)  # fmt: skip
COLUMNS = st.one_of(
    *(
        st.lists(cells, min_size=3, max_size=3)
        for cells in (WORDS, st.booleans(), st.sampled_from([-1.5, 0, 1, 1.234, 1e-9, 1500]))
    )
)
NAMES = st.sampled_from(
    ["x", "lot", "name", "id", "notes", "n", "weight", "run", "patients", "AMT", "event"]
)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.dictionaries(NAMES, COLUMNS, min_size=1, max_size=3),
    st.sampled_from(SUFFIXES),
    st.booleans(),
)
@pytest.mark.filterwarnings("error")
def test_any_names_and_levels(tmp_path_factory, points, suffix, as_runs):
    path = tmp_path_factory.getbasetemp() / f"any{suffix}"
    design = od.Design(points, counts=[1, 2, 1])
    (design.write_runs if as_runs else design.write)(path)
    assert runs_of(od.Design.read(path, factors=list(points))) == runs_of(design)
    if as_runs and "n" in points:
        with suppress(InputError):  # which asks whether n is a factor or the replicates
            assert runs_of(od.Design.read(path)) == runs_of(design)
    else:
        assert runs_of(od.Design.read(path)) == runs_of(design)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_truth_values_are_written_as_such(suffix, tmp_path):
    problem = od.Problem(od.Model.glm("fed + x"), {"fed": [True, False], "x": (0, 1)})
    result, path = problem.solve(n=4), tmp_path / f"runs{suffix}"
    result.design.write_runs(path)
    sheet = (
        pd.read_excel(path) if suffix == ".xlsx" else pd.read_csv(path, sep=None, engine="python")
    )
    assert sheet["fed"].dtype == bool
    assert "True" in repr(result.design)
    assert problem.loss(od.Design.read(path)) == pytest.approx(np.log(16))  # two variances of 4
    if suffix == ".xlsx":
        assert openpyxl.load_workbook(path).active["B2"].data_type == "b"


def test_levels_that_another_program_has_made_numbers_still_fit(tmp_path):
    (tmp_path / "runs.csv").write_text("run,lot\n1,1\n2,2\n")
    problem = od.Problem(od.Model.glm("lot"), {"lot": ["01", "02"]})
    assert problem.loss(od.Design.read(tmp_path / "runs.csv")) == pytest.approx(np.log(4))


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("ages", [[30, 40, 50, 60], [30, 50, 50, 30]])
def test_the_ids_of_units_reach_the_run_sheet(suffix, ages, tmp_path):
    ids, names = ["007", "12", "3b", "0042"], ["Ng", "Roy", "Ng", ""]
    rows = (f"{i},{name},{age},70" for i, name, age in zip(ids, names, ages, strict=True))
    (tmp_path / "who.csv").write_text("\n".join(["Patient ID,name,age,weight", *rows]))
    problem = od.Problem(
        od.Model.glm("arm + age"), {"arm": ["a", "b"]}, structure=od.Units(tmp_path / "who.csv")
    )
    problem.solve().save(tmp_path / "saved.json")
    design = od.load(tmp_path / "saved.json").design
    sheet = design.runs()
    assert list(sheet)[:3] == ["Patient ID", "name", "run"]
    assert "weight" not in sheet
    assert (sheet["Patient ID"].tolist(), sheet["age"].tolist()) == (ids, ages)
    design.write_runs(path := tmp_path / f"runs{suffix}")
    assert runs_of(od.Design.read(path)) == runs_of(design)


def test_each_run_names_a_candidate_that_may_take_it():
    stock = pd.DataFrame(
        {"x": [0, 0, 0, 1, 1, 0.5], "room": [0, 2, 1, 1, 2, 6]},
        pd.Index(list("abcdef"), name="vial"),
    )
    problem = od.Problem(od.Model.glm("x"), stock, allocation=od.Cap("room / 6"))
    sheet = problem.solve(n=6).design.runs()
    assert Counter(sheet["vial"]) == {"b": 2, "c": 1, "d": 1, "e": 2}
    assert sheet["x"].tolist() == stock.loc[sheet["vial"], "x"].tolist()


def population(doses):
    model = od.Model.ode(
        {"c": "-k * c * ifelse(sex == 'f', 1, 2)"}, {"c": 0}, ["p ~ c / weight", "m ~ sqrt(c)"],
        factors=["t", "weight", "sex"], doses=doses,
    ).population({"k": 0.1}, [{"additive": 0.1}] * 2)  # fmt: skip
    region = {"t": od.Samples(2, [1, 4, 8]), "weight": [50, 60, 70], "sex": ["m", "f"]}
    return od.Problem(model, region, {"k": 0.2})


SCHEDULES = {
    "alike": [(1, 8), (4, 4, 8)],
    "by response": [{"p": (1,), "m": (4, 8)}, {"p": (1, 8), "m": (1, 8)}],
    "one response": [{"m": (1, 8)}, {"m": (4,)}],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "dose", [od.Dose("c", 100), od.Dose("c", 100, time=6, every=12, count="steady")]
)
@pytest.mark.parametrize("kind", SCHEDULES)
def test_the_sheets_of_a_population(dose, kind, tmp_path):
    problem = population(dose)
    given = od.Design({"t": SCHEDULES[kind], "weight": [50, 70], "sex": ["m", "f"]}, counts=[3, 2])
    result, path = problem.evaluate(given), tmp_path / "sheet.csv"
    writers = [
        result.design.write,
        *(lambda p, k=k: result.design.write_runs(p, layout=k) for k in ("plain", "nonmem")),
    ]
    for write in writers:
        write(path)
        for options in ({}, {"factors": ["t", "weight", "sex"], "samples": "t"}):
            again = problem.evaluate(od.Design.read(path, **options))
            assert again.design == result.design
            assert again.loss == result.loss


def test_a_table_of_subjects_with_responses_typed_in(tmp_path):
    (path := tmp_path / "sheet.csv").write_text(
        "Subject,t,conc\nA,1,3.2\nA,8,BLQ\nB,8,0.5\nB,1,3\nC,4,1"
    )
    design = od.Design.read(path, factors=["t"], samples="t")
    assert design == od.Design({"t": [(1, 8), (4,)]}, counts=[2, 1])


@pytest.mark.parametrize(
    "first", [od.Dose("c", 500, time=1), od.Dose("c", 30, time=3, every=12, count="steady")]
)
def test_replaying_a_nonmem_sheet_gives_the_model(first, tmp_path):
    doses = [first, od.Dose("c", 100, every=12, count="steady")]
    model = od.Model.ode({"c": "-k*c"}, {"c": 0}, "c", factors=["t"], doses=doses)
    subjects = model.population({"k": 0.1}, {"additive": 0.1})
    problem = od.Problem(subjects, {"t": od.Samples(2, [14, 20, 30])}, {"k": 0.05})
    problem.evaluate(od.Design({"t": [(14, 30)]})).design.write_runs(
        tmp_path / "a.csv", layout="nonmem"
    )
    amount, now, seen = 0.0, 0.0, []
    for row in pd.read_csv(tmp_path / "a.csv").itertuples():
        amount, now = amount * np.exp(-0.05 * (row.TIME - now)), row.TIME
        if row.EVID == 0:
            seen.append(amount)
        elif row.SS:  # 1 empties the body first, and 2 does not
            amount = amount * (row.SS == 2) + row.AMT / -np.expm1(-0.05 * row.II)
        else:
            amount += row.AMT
    assert seen == pytest.approx(model.predict({"t": [14, 30]}, {"k": 0.05}).tolist(), rel=1e-6)
