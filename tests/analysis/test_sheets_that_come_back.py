"""Run sheets, filled in as people fill them, against least squares in NumPy."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.files.tables import read_table

X = np.array([-1.0, -1, 0, 0, 1, 1])
Y = np.exp(1.5 + 1.5 * X + np.array([0.1, -0.1, 0.2, 0, -0.1, 0.1]))


def line(x, y):
    return dict(zip(["x", "Intercept"], np.polyfit(x, y, 1), strict=True))


def planned(model, **parts):
    theta = dict.fromkeys(model.parameters, 0.5)
    return od.Problem(model, dict.fromkeys(model.factors, (0, 1)), theta, **parts)


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        (od.Model.glm("x"), ["y"]),
        (od.Model.glm("log(mass / x0) ~ x"), ["mass", "x0"]),
        (od.Model.glm("`dry-weight` ~ x"), ["dry-weight"]),
        (od.Model.glm("`yield (%)` ~ x"), ["yield (%)"]),
        (od.Model.glm("count ~ x", "poisson"), ["count"]),
        (od.Model.glm("cbind(dead, n - dead) ~ x", "binomial"), ["dead", "n"]),
        (od.Model.glm("Surv(days, status) ~ x", "exponential"), ["days", "status"]),
        (od.Model(["A ~ a*x", "weight ~ b + x"], factors=["x"]), ["A", "weight"]),
    ],
)
@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_sheet_has_an_empty_column_for_each_result(model, columns, ending, tmp_path):
    result, file = planned(model).solve(n=4), tmp_path / f"runs.{ending}"
    result.design.write_runs(file)
    table = read_table(file)
    assert list(table) == ["run", "x", *columns]
    assert table[columns].isna().all(axis=None)
    for design in (od.Design.read(file), od.Design(table.drop(columns="run"))):
        assert result.problem.loss(design) == pytest.approx(result.loss, abs=1e-3)
    with pytest.raises(od.OptDesignError, match=rf"runs\.{ending} has a value of .* Fill in"):
        result.problem.fit(file)


def test_a_workbook_is_filled_in_and_a_run_is_lost(tmp_path):
    problem, file = planned(od.Model.glm("log(y) ~ x")), tmp_path / "runs.xlsx"
    problem.solve(n=6).design.write_runs(file)
    book = openpyxl.load_workbook(file)
    rows = list(book.active.iter_rows(min_row=2))
    for row, y in zip(rows[1:], Y, strict=False):
        row[2].value = y
    book.save(file)
    with pytest.warns(UserWarning, match=r"no response in row 2 of .*runs\.xlsx"):
        fit = problem.fit(file)
    assert fit.theta == pytest.approx(line([row[1].value for row in rows[1:]], np.log(Y[:5])))
    assert fit.residuals.index.tolist() == [3, 4, 5, 6, 7]
    assert fit.design.counts.sum() == 5


@pytest.mark.parametrize(
    ("formula", "response", "expected"),
    [
        ("log(y) ~ x", None, np.log(Y)),
        ("log(y) ~ x", "y", np.log(Y)),
        ("x", "log(y)", np.log(Y)),
        ("I(1 / y) ~ x", None, 1 / Y),
        ("sqrt(y + 1) ~ x", None, np.sqrt(Y + 1)),
        ("y - x^2 ~ x", None, Y - X**2),
        ("log(`raw y`) ~ x", None, np.log(Y)),
        ("`raw y` / `e` ~ x", None, Y / 2),
    ],
)
def test_left_sides_are_evaluated(formula, response, expected):
    data = {"x": X, "y": Y, "raw y": Y, "e": [2] * 6}
    assert od.fit(od.Model.glm(formula), data, response=response).theta == pytest.approx(
        line(X, expected)
    )


def test_a_column_may_hold_the_left_side_itself():
    model = od.Model.glm("log(y) ~ x")
    assert od.fit(model, {"x": X, "log(y)": np.log(Y)}).theta == pytest.approx(line(X, np.log(Y)))
    with pytest.warns(UserWarning, match=r"'logged' is taken to hold log\(y\) itself"):
        fit = od.fit(model, {"x": X, "logged": np.log(Y)}, response="logged")
    assert fit.summary().startswith("Fit of logged to")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n0,1\n1,0\n2,3\n", r"Row 3 of .*d\.csv has y = 0, but log\(y\) is undefined"),
        ("x,y\n0,1\n,2\n2,3\n", r"d\.csv, row 3, column 'x': the value is missing"),
        ("x,y\n0,1\n1,broke\n2,3\n", r"d\.csv, row 3, column 'y': 'broke' is not a finite"),
        ("x,y\n0,1\n1e308,2\n2,3\n", r"Row 3 of .*d\.csv has x = 1e\+308, but that is too large"),
        ("x,z\n0,1\n1,2\n2,3\n", r"d\.csv, row 1: there is no column 'y'"),
    ],
)
def test_bad_data_are_named_by_file_row_and_cause(text, cause, tmp_path):
    (tmp_path / "d.csv").write_text(text)
    with pytest.raises(od.OptDesignError, match=cause):
        od.fit(od.Model.glm("log(y) ~ x"), tmp_path / "d.csv")


def test_a_left_side_is_never_run_as_code(tmp_path):
    target = tmp_path / "made"
    with pytest.raises(od.OptDesignError, match="no column"):
        od.fit(od.Model.glm("x"), {"x": X, "y": Y}, response=f"open({str(target)!r}, 'w')")
    assert not target.exists()


@pytest.mark.parametrize("structure", [None, od.Blocks([3, 3])])
def test_one_missing_species_leaves_the_other(structure):
    model = od.Model(["A ~ a + b*x", "B ~ c + b*x"], factors=["x"])
    data = pd.DataFrame({"x": X, "A": Y, "B": np.r_[np.nan, Y[:0:-1]], "day": [1, 2] * 3})
    structure = structure and od.Blocks([3, 3], name="day")
    with pytest.warns(UserWarning, match="no B in row 1 of the data. The other responses"):
        fit = od.fit(model, data, dict.fromkeys("abc", 1), structure=structure)
    long = data.melt(["x", "day"]).dropna()
    groups = long["variable"] + long["day"].astype(str) * int(bool(structure))
    matrix = np.column_stack([long["x"], pd.get_dummies(groups)]).astype(float)
    coefficients, squares = np.linalg.lstsq(matrix, long["value"])[:2]
    assert fit.theta["b"] == pytest.approx(coefficients[0])
    assert fit.sigma**2 == pytest.approx(squares[0] / (11 - matrix.shape[1]))
    assert fit.residuals.isna().sum().tolist() == [0, 1]


def test_a_sheet_of_batches_with_a_lost_sample(tmp_path):
    model = od.Model(["A ~ exp(-k*t)", "B ~ c*(1 - exp(-k*t))"], factors=["t"])
    problem = od.Problem(model, {"t": od.Samples(2, [1, 2, 4])}, {"k": 1, "c": 1})
    problem.solve(n=3).design.write_runs(tmp_path / "runs.csv")
    sheet = pd.read_csv(tmp_path / "runs.csv")
    exact = model.predict(sheet, {"k": 0.4, "c": 2}) + 1e-6 * np.sin(sheet[["batch"]].to_numpy())
    sheet = sheet.assign(**{name: exact[name].where(sheet["of"] == name) for name in "AB"})
    sheet.loc[0, ["A", "B"]] = np.nan
    sheet.to_csv(tmp_path / "runs.csv", index=False)
    with pytest.warns(UserWarning, match="no response in row 2 "):
        following = problem.after(tmp_path / "runs.csv")
    assert following.theta == pytest.approx({"k": 0.4, "c": 2}, rel=1e-4)
    assert following.existing.counts.sum() == 3
    assert following.solve(n=1).design.counts.sum() == 1


def test_blocks_without_a_structure_draw_a_warning_and_a_structure_needs_them():
    data = {"x": X, "y": Y, "Block": [1, 2] * 3}
    with pytest.warns(UserWarning, match="'Block' of the data is ignored"):
        od.fit(od.Model.glm("x"), data)
    with pytest.raises(od.OptDesignError, match="no column 'day'"):
        od.fit(od.Model.glm("x"), data, structure=od.Blocks([3, 3], name="day"))


def test_a_variance_that_the_data_cannot_show_stays_as_planned():
    data = {"x": [-1, -1, 1, 1], "y": [1, 2, 4, 7], "block": [1, 1, 2, 2]}
    with pytest.warns(UserWarning, match="say nothing of the variance of 'block'"):
        fit = od.fit(od.Model.glm("x"), data, structure=od.Blocks([2, 2], 3, ["x"]))
    assert fit.estimates()["se"]["x"] == pytest.approx(np.sqrt(2.5 * (1 + 2 * 3) / 4))
    with pytest.raises(od.OptDesignError, match="fixed blocks, these runs cannot determine x"):
        od.fit(od.Model.glm("x"), data, structure=od.Blocks([2, 2]))


def test_a_population_is_left_to_its_own_programs():
    model = od.Model("a*exp(-k*t)", factors=["t"]).population({"k": 0.1}, {"additive": 1})
    problem = od.Problem(model, {"t": od.Samples(2, [1, 2, 3])}, {"a": 1, "k": 1})
    for call in (problem.fit, problem.after):
        with pytest.raises(od.OptDesignError, match="NONMEM"):
            call({"t": X, "y": Y})


def test_days_may_label_blocks_and_two_sheets_may_not_share_them_unnoticed(tmp_path):
    days = pd.to_datetime(["2020-03-02", "2020-03-09"] * 3)
    data, model = pd.DataFrame({"x": X, "y": Y, "block": days}), od.Model.glm("x")
    numbered = od.fit(model, data.assign(block=[1, 2] * 3), structure=od.Blocks([3]))
    with pytest.warns(UserWarning, match="Several sheets have block 2020-03-02"):
        fit = od.fit(model, [data[:4], data[4:]], structure=od.Blocks([3]))
    assert fit.sigma == pytest.approx(numbered.sigma)
    with pytest.raises(od.OptDesignError, match="given twice"):
        od.fit(model, [tmp_path / "d.csv", str(tmp_path / "d.csv")])


@pytest.mark.filterwarnings("ignore:Several sheets")
@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), scale=st.sampled_from([1e-6, 1, 1e7]), cut=st.integers(1, 19))
def test_order_labels_units_and_sheets_change_no_fit(seed, scale, cut):
    rng, block = np.random.default_rng(seed), np.repeat(np.arange(5), 4)
    x = rng.uniform(size=20)
    data = pd.DataFrame({"x": x, "y": x + 3 * rng.normal(size=5)[block] + rng.normal(size=20)})
    model, days = od.Model.glm("x"), od.Blocks([4] * 5, variance_ratio=1)
    first = od.fit(model, data.assign(block=block), structure=days).estimates()
    other = data.assign(y=scale * (data["y"] + 100), block=np.array(list("edcba"))[block])
    other = other.sample(frac=1, random_state=seed)
    second = od.fit(model, [other[:cut], other[cut:]], structure=od.Blocks([7], 50)).estimates()
    expected = first.loc["x", ["value", "se", "df"]] * [scale, scale, 1]
    assert second.loc["x", ["value", "se", "df"]].tolist() == pytest.approx(
        expected.tolist(), rel=1e-3
    )
