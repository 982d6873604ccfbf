"""polars and Arrow tables wherever pandas is taken, and files whose columns are known late."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import optdesign as od
from optdesign.files.tables import write_table

KINDS = [
    pl.DataFrame,
    pl.LazyFrame,
    pa.table,
    pa.record_batch,
    lambda columns: pd.DataFrame(columns).convert_dtypes(dtype_backend="pyarrow"),
]
DECAY = od.Model("y ~ a * exp(-b * t)", factors=["t"])
CANDIDATES = {"x": [-1.0, 0.5, 1] * 2, "g": ["u"] * 3 + ["v"] * 3, "b": [True, False] * 3}
SCENARIOS = {"a": [1, 2], "b": [0.5, 1.0]}
PILOT = {"t": [0.0, 1, 2, 3], "y": [2.1, 1.2, 0.7, 0.5]}


@pytest.mark.parametrize("table", KINDS)
def test_candidates_and_scenarios_give_the_same_saved_result(table, tmp_path):
    for make in (
        lambda kind: od.Problem(od.Model.glm("x + g + b"), kind(CANDIDATES)),
        lambda kind: od.Problem(DECAY, {"t": (0, 9)}, od.Minimax(kind(SCENARIOS))),
        lambda kind: od.Problem(DECAY, {"t": (0, 9)}, od.Bayes(kind(SCENARIOS), "a")),
    ):
        usual = make(pd.DataFrame).solve()
        make(table).solve().save(tmp_path / "saved.json")
        loaded = od.load(tmp_path / "saved.json")
        assert (loaded.design, loaded.problem.model) == (usual.design, usual.problem.model)


@pytest.mark.parametrize("table", KINDS)
def test_designs_data_and_values(table, tmp_path):
    assert od.Design(table(CANDIDATES)) == od.Design(CANDIDATES)
    start = {"a": 2, "b": 1}
    assert od.fit(DECAY, table(PILOT), start).theta == od.fit(DECAY, PILOT, start).theta
    result = od.Problem(DECAY, {"t": (0, 9)}, start).solve()
    assert result.sensitivity(table({"t": [0.0, 1]})) == pytest.approx([0, 0], abs=1e-6)
    across = result.problem.efficiency_across(result, table({"b": [0.5]}))
    assert across.item() == pytest.approx(0.5 * np.exp(0.5))
    write_table(table(PILOT), tmp_path / "pilot.csv")
    assert pd.read_csv(tmp_path / "pilot.csv").to_dict("list") == PILOT


def test_columns_as_levels_keep_their_order():
    ordered = pl.Series(["u", "v"], dtype=pl.Enum(["v", "u"]))
    problem = od.Problem(od.Model.glm("g + x"), {"g": ordered, "x": pa.array([0, 1, 2])})
    assert problem.model.parameters == ("Intercept", "g[T.u]", "x")


def test_a_fit_to_a_polars_table_converts():
    pilot = od.from_fit(smf.ols("y ~ t", pl.DataFrame(PILOT)).fit())
    assert list(pilot.theta.values()) == pytest.approx(np.polyfit(*PILOT.values(), 1)[::-1])


def test_a_missing_value_in_a_table_is_named_by_its_row():
    with pytest.raises(ValueError, match="row 3"):
        od.Problem(od.Model.glm("g"), pl.DataFrame({"g": ["u", "u", None, "v"]}))


@pytest.mark.parametrize("region", [str, od.Region, lambda path: od.Region(path, ["t < 9"])])
def test_a_file_of_candidates_may_differ_in_case_but_not_lack_a_value(region, tmp_path):
    path = tmp_path / "times.csv"
    path.write_text("T,note\n0,\n1,a\n5,b\n")
    design = od.Problem(DECAY, region(path), {"a": 1, "b": 1}).solve().design
    assert design.points["t"].tolist() == [0, 1]
    path.write_text("Times\n\nt,note\n0,a\n,b\n5,c\n")
    with pytest.raises(ValueError, match=r"times\.csv.* row 5.* missing"):
        od.Problem(DECAY, region(path), {"a": 1, "b": 1})


def test_headers_of_designs_and_scenarios_may_differ_in_case(tmp_path):
    (tmp_path / "design.csv").write_text("T,Count\n0,1\n1,3\n")
    (tmp_path / "draws.csv").write_text("A,B,Weight\n1,0.5,1\n2,1,3\n")
    read, typed = od.Design.read(tmp_path / "design.csv"), od.Design({"t": [0, 1]}, counts=[1, 3])
    problem = od.Problem(DECAY, {"t": (0, 9)}, od.Bayes(tmp_path / "draws.csv"), existing=read)
    same = od.Problem(DECAY, {"t": (0, 9)}, od.Bayes(pd.DataFrame(SCENARIOS), [1, 3]))
    assert problem.verify(read).design == problem.existing == typed
    assert problem.loss(read) == pytest.approx(same.loss(typed))


@pytest.mark.parametrize(
    "criterion",
    [
        *"DAEIG",
        od.criteria.C([1, 2]),
        od.criteria.L([[1, 2]]),
        od.criteria.Phi(2),
        od.criteria.Compound([(1, "D"), (1, od.criteria.Ds([[1, 2]]))]),
    ],
)
def test_what_is_printed_of_an_ascii_problem_is_ascii(criterion):
    problem = od.Problem(od.Model.glm("x"), {"x": (0, 1)}, criterion=criterion)
    result, console = problem.solve(n=6), io.TextIOWrapper(io.BytesIO(), "ascii")
    shown = [problem, result, result.summary(), problem.compare({"ours": result})]
    shown += [result.certificate, od.simulate(problem, od.Design({"x": [0, 0, 1]}), replicates=3)]
    print(*shown, file=console, flush=True)
    assert b"Efficiency bound" in console.buffer.getvalue()
