"""All readers of files keep the same rules: nothing unused stops them, and no run is lost."""

import ast
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import optdesign as od
from optdesign.cli import main
from optdesign.errors import InputError
from optdesign.files.problem_files import read_problem_file
from optdesign.files.tables import read_table

LINE = od.Model.glm("y ~ x")
DECAY = od.Model("exp(-x * t)", factors=["t"])
ARMS = {"arm": ["a", "b"]}
TOML = '[model]\nformula = "y ~ x"\n[region]\nx = { interval = [0, 9] }\n'


def from_toml(text, path, key, options):
    entries = (f"{k} = {json.dumps(v)}" for k, v in ({"file": path.name} | options).items())
    (file := path.with_name("p.toml")).write_text(
        text.replace(key, f"{key} = {{ {', '.join(entries)} }}")
    )
    return read_problem_file(file).problem


def runs_of(design):
    return design.points["x"].repeat(design.counts)


# Each reads the column x of a file, with some options.
READERS = {
    "read_table": lambda path, **o: read_table(path, columns=["x"], allow_missing=False, **o)["x"],
    "Design.read": lambda path, **o: runs_of(od.Design.read(path, **{"factors": ["x"]} | o)),
    "fit": lambda path, **o: runs_of(od.fit(LINE, path, **o).design),
    "Region": lambda path, **o: od.Problem(LINE, od.Region(path, **o)).region.factors["x"],
    "Units": lambda path, **o: od.Problem(
        od.Model.glm("arm + x"), ARMS, structure=od.Units(path, **o)
    ).structure.table["x"],
    "Bayes": lambda path, **o: od.Problem(
        DECAY, {"t": [0, 1e-3, 1]}, od.Bayes(path, **o)
    ).theta.prior["x"],
    "Minimax": lambda path, **o: od.Problem(
        DECAY, {"t": [0, 1e-3, 1]}, od.Minimax(path, **o)
    ).theta.box["x"],
    "candidates in TOML": lambda path, **o: from_toml(
        '[model]\nformula = "x"\n[region]\ncandidates', path, "candidates", o
    ).region.factors["x"],
    "existing in TOML": lambda path, **o: runs_of(
        from_toml(f"existing\n{TOML}", path, "existing", o).existing
    ),
    "units in TOML": lambda path, **o: from_toml(
        '[model]\nformula = "arm + x"\n[region]\narm = ["a", "b"]\n[structure]\nunits',
        path,
        "units",
        o,
    ).structure.table["x"],
}
each_reader = pytest.mark.parametrize("reader", READERS)


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def with_column(heading, cells, separator=","):
    rows = [
        ["x", "y", heading],
        *zip(["1", "2", "3", "5"], ["1.1", "2.9", "5.2", "7.5"], cells, strict=True),
    ]
    return "\n".join(map(separator.join, rows))


UNUSED = {
    "a label among numbers": with_column("id", ["1", "2", "3", "3b"]),
    "dates and gaps": with_column("day", ["2024-01-02", "", "17", "NA"]),
    "a doubtful decimal mark": with_column("cost", ["1,234", "2", "3", "4"], ";").replace(".", ""),
    "a spreadsheet error": with_column("ratio", ["0.5", "#DIV/0!", "0.25", "inf"]),
    "two spellings": with_column("operator", ["Ann", "ann", "ANN", "Bo"]),
    "remarks like summaries": with_column("quality", ["good", "average", "max", "average"]),
    "a code page": with_column("Größe", ["groß", "klein", "é", "x"]).encode("cp1252"),
    "one heading twice": with_column("note,note", ["a,b", "c,d", ",", "e,"]),
    "no heading": with_column(",note", ["a,b", "7.5,d", ",", "e,"]),
    "a remark in the margin": with_column("", ["", "spilt", "", ""], "\t"),
}


@each_reader
@pytest.mark.parametrize("kind", UNUSED)
@pytest.mark.filterwarnings("ignore:.*each row counts as one run")
def test_a_column_that_nothing_uses_never_stops_a_reading(reader, kind, file):
    assert READERS[reader](file(UNUSED[kind])).tolist() == [1, 2, 3, 5]


def test_nor_does_a_nested_column_of_polars():
    table = pl.DataFrame({"x": [0.0, 1, 2], "place": [{"row": 1}] * 3, "spectrum": np.eye(3)})
    assert od.Problem(LINE, table).solve(n=2).design.runs()["x"].sum() == 2


STRAYS = {
    "mean and sd": ("run,x,y\n1,1,2\n2,3,4.5\n3,2,3\nMean,2,3.2\nSD,1,1.3", "summary"),
    "sd alone": ("run,x,y\n1,1,2\n2,3,4.5\n3,2,3\nStd. dev.,1,1.3", "summary"),
    "after named runs": (
        "id,x,y\na,1,2\nb,3,4.5\nc,2,3\nAverage (n = 3),2,3\nCV %,50,40",
        "summary",
    ),
    "subtotals": ("id,x,y\na,1,2\nb,3,4\nSum,4,6\nc,2,3\nd,5,6.5\nSum,7,9.5\ne,1,1", "summary"),
    "in the second column": ("run,id,x,y\n1,a,1,2\n2,b,3,4\n3,c,5,9\n4,mean,3,5", "summary"),
    "without a label": ("run,x,y\n1,1,2\n2,3,4\n3,5,9\n,3,5", "means or the sums"),
    "a longer row": ("x,y,z\n1,2.5,\n2,5,4.5,\n3,6.5,\n4,7,", "2,5, that the comma has split"),
    "a number among notes": (
        "y,x,notes\n2.5,1.5,\n4.5,2,5\n6.5,3,late\n7,4,",
        "2,5, that the comma",
    ),
}


@each_reader
@pytest.mark.parametrize("kind", STRAYS)
def test_what_is_no_run_is_refused(reader, kind, file):
    content, message = STRAYS[kind]
    with pytest.raises(InputError, match=message):
        READERS[reader](file(content))


@each_reader
def test_a_number_that_may_have_spilt_is_reported(reader, file):
    with pytest.warns(UserWarning, match="row 3, column 'x'.*2,5"):
        READERS[reader](file("y,x,tube\n2.5,1,\n4.5,2,5\n6.5,3,\n7,4,"))


def test_levels_may_be_called_like_summaries(file):
    table = read_table(file("rule,y\nmin,1\nmean,5\nmax,2\nmin,3\nmean,4"))
    assert table["rule"].tolist() == ["min", "mean", "max", "min", "mean"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("factors", [None, ["x"]])
@pytest.mark.parametrize(
    "heading",
    ["No. of patients", "n per arm", "Number of runs", "num_subjects", "# reps", "nRep", "Arm size",
     "Patients per dose", "repetitions", "N (planned)", "patient count"],
)  # fmt: skip
def test_counts_under_usual_headings(heading, factors, file):
    design = od.Design.read(file(f"x,{heading}\n0,2\n1,3\n0,4"), factors=factors)
    assert design == od.Design({"x": [0, 1]}, counts=[6, 3])


@pytest.mark.parametrize("reader", ["fit", "Units", "Bayes"])
def test_counts_that_a_reader_cannot_use_are_reported(reader, file):
    with pytest.warns(UserWarning, match="'Freq'.*is ignored"):
        READERS[reader](file(with_column("Freq", ["3", "1", "2", "2"])))


def test_a_design_loses_no_counts_when_a_problem_drops_a_column(file):
    problem = od.Problem(LINE, {"x": (0, 1)})
    with pytest.warns(UserWarning, match="'Tiere' of the design.*one run"):
        problem.loss(od.Design.read(file("x,Tiere\n0,30\n1,5")))
    with pytest.raises(InputError, match="'n per arm', which is not a factor"):
        problem.loss(od.Design({"x": [0, 1], "n per arm": [30, 5]}))


@pytest.mark.filterwarnings("error")
def test_a_screen_serves_a_model_that_drops_a_factor():
    corners = od.Design({"a": [-1, -1, 1, 1] * 2, "b": [-1, 1] * 4, "c": [1] * 4 + [-1] * 4})
    problem = od.Problem(od.Model.glm("a * b"), dict.fromkeys("ab", (-1, 1)), existing=corners)
    assert problem.existing.counts.tolist() == [2] * 4
    assert problem.loss(corners) == pytest.approx(0, abs=1e-12)  # a factorial has M = I


def test_a_misspelt_fixed_factor_is_not_dropped():
    problem = od.Problem(od.Model("a * dose * t", factors=["t", "dose"]), {"t": (0, 1), "dose": 5})
    with pytest.raises(InputError, match=r"'dos'.*Did you mean 'dose'"):
        problem.loss(od.Design({"t": [1], "dos": [2]}))


LOTS = "lot,y\nalpha,1\nalpha,1.2\nalpha,0.8\nbeta,4\nbeta,3.93\nBeta,4.07\n"


def test_a_level_in_another_case_is_never_a_new_level(file):
    with pytest.raises(InputError, match="another spelling of 'beta'"):
        od.fit(od.Model.glm("y ~ lot"), file(LOTS))
    problem = od.Problem(od.Model.glm("y ~ lot"), {"lot": ["alpha", "beta"]})
    for data in (file(LOTS), pd.read_csv(file(LOTS))):
        assert od.fit(problem.model, data).theta == pytest.approx(
            {"Intercept": 1, "lot[T.beta]": 3}
        )
    later = problem._replace(existing=od.Design({"lot": ["Beta", "alpha"]}))
    assert later.model.parameters == problem.model.parameters
    with pytest.warns(UserWarning, match="'betta' is none of the known levels.*'beta'"):
        read = od.fit(problem.model, file(LOTS.replace("Beta", "betta")))
    assert len(read.theta) == 3
    with pytest.warns(UserWarning, match="'m' looks like another spelling of 'M'"):
        read_table(file("sex\nM\nF\nm"))


@pytest.mark.parametrize("read", [str, lambda path: pd.read_csv(path, na_values=".")])
@pytest.mark.parametrize(
    ("heading", "dose", "sample"),
    [
        ("AMT,EVID,MDV", "100,1,1", "0,0,0"),
        ("amt", "100", "."),
        ("MDV", "1", "0"),
        ("event", "dose", "sample"),
    ],
)
@pytest.mark.parametrize("filler", ["0", "."])
def test_doses_are_no_observations(read, heading, dose, sample, filler, file):
    rows = [f"ID,TIME,DV,{heading}"]
    for subject, scale in enumerate((0.98, 1.02), 1):
        rows += [f"{subject},0,{filler},{dose}"]
        rows += [f"{subject},{t},{scale * 10 * np.exp(-0.2 * t)},{sample}" for t in (1, 2, 4, 8)]
    model = od.Model("DV ~ c0 * exp(-k * TIME)", factors=["TIME"])
    with pytest.warns(UserWarning, match="are doses.*2 of 10"):
        pilot = od.fit(model, read(file("\n".join(rows))), {"c0": 9, "k": 0.3})
    assert pilot.theta == pytest.approx({"c0": 10, "k": 0.2})


ASSAY = od.Model("conc ~ c0 * exp(-k * t)", factors=["t"], sd="s", quantification_limit=0.25)
START = {"c0": 9, "k": 0.4, "s": 0.2}


def assay(cell):
    return f"t,conc\n0,10.2\n1,6\n2,3.8\n4,1.3\n6,0.6\n9,{cell}\n12,{cell}\n"


@pytest.mark.parametrize("read", [str, pd.read_csv])
@pytest.mark.parametrize("cell", ["<0.25", "< 0.25", "<=0.1", "BLQ", "bql", "<LLOQ", "n.d."])
def test_words_for_values_below_the_limit(read, cell, file):
    expected = od.fit(ASSAY, file(assay("0.25"), "plain.csv"), START).theta
    assert od.fit(ASSAY, read(file(assay(cell))), START).theta == pytest.approx(expected)


@pytest.mark.parametrize("read", [str, pd.read_csv])
def test_such_words_need_a_limit_that_agrees(read, file):
    with pytest.raises(InputError, match=r"below 0\.5, but the model's limit.* is 0\.25"):
        od.fit(ASSAY, read(file(assay("<0.5"))), START)
    with pytest.raises(InputError, match=r"'BLQ' marks a value below a limit.*the model has none"):
        od.fit(od.Model.glm("conc ~ t"), read(file(assay("BLQ"))))


@pytest.mark.parametrize(("yes", "no"), [("yes", "no"), ("TRUE", "FALSE"), ("Yes", "NO")])
def test_truth_words_where_the_model_gives_them_a_meaning(yes, no, file):
    rows = [(no, no)] * 3 + [(no, yes), (yes, no), (yes, yes.lower())]
    path = file("fed,cured\n" + "\n".join(map(",".join, rows)))
    model = od.Model("cured ~ a + b * fed", factors=["fed"], family="binomial")
    assert od.fit(model, path, {"a": 0.4, "b": 0.1}).theta == pytest.approx({"a": 0.25, "b": 0.25})
    line = od.Model("a + b * fed", factors=["fed"])
    assert od.Problem(line, path).solve().loss == pytest.approx(np.log(4))
    design = od.Design.read(path, factors=["fed"])
    assert od.Problem(line, {"fed": [True, False]}).loss(design) == pytest.approx(np.log(9 / 2))
    named = od.Problem(od.Model.glm("fed"), path)  # to this model they are levels like any others
    assert named.model.parameters == ("Intercept", f"fed[T.{yes}]")


FAULTS = {
    "decimal": "x;y\n1,125;1\n2,250;3\n3,375;4",
    "encoding": "x,y\né,1\né,2\nb,3\nb,5".encode("cp1252"),
    "text": "x,y\n1,1\n2,3\n2b,4\n1,5",
    "text for NA": "x,y\na,1\nNA,3\na,4\nNA,5",
    "text for a spelling": "x,y\nlow,1\nLow,3\nlow,4\nLow,5",
    "text for a summary": "x,y\na,1\na,3\nb,4\nTotal,8",
    "factors": "x,y,weight\n1,1,0.2\n2,2,0.3\n3,4,0.1",
    "response": "x,z\n1,1\n2,3\n3,4",
    "sheet": None,
}
KEYWORDS = {"text", "encoding", "decimal", "sheet"}
OFFERS = {"Design.read": {"factors", "samples"}, "fit": {"response"}}


@pytest.fixture
def faulty(file, tmp_path):
    def make(kind):
        if FAULTS[kind] is not None:
            return file(FAULTS[kind])
        with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
            for name in ("one", "two"):
                pd.DataFrame({"x": [1, 2, 3], "y": [1, 3, 4]}).to_excel(
                    book, sheet_name=name, index=False
                )
        return path

    return make


def message_of(call):
    try:
        with warnings.catch_warnings(action="ignore"):
            call()
    except InputError as error:
        return str(error)
    return ""


@each_reader
@pytest.mark.parametrize("kind", FAULTS)
def test_advice_names_only_options_of_the_call_and_mends_the_fault(reader, kind, faulty):
    path, read = faulty(kind), READERS[reader]
    message = message_of(lambda: read(path))
    spelling = r", (\w+) = (.*?) \}" if "TOML" in reader else r"\b(\w+)=('.*?'|\[.*?\])"
    advised = re.findall(spelling, message)
    assert len(advised) == message.count("=") - 2 * len(advised) * ("TOML" in reader)
    assert advised or kind in ("factors", "response")
    for option, value in advised:
        assert option in KEYWORDS | OFFERS.get(reader, set())
        options = {option: ast.literal_eval(value)}
        options |= {"factors": ["x", *options["factors"]]} if option == "factors" else {}
        assert message_of(lambda options=options: read(path, **options)) != message


@pytest.mark.parametrize("kind", ["decimal", "encoding", "text", "sheet"])
def test_a_bare_path_is_advised_to_become_a_region(kind, faulty):
    assert f"od.Region(path, {kind}=" in message_of(lambda: od.Problem(LINE, faulty(kind)))


@pytest.mark.parametrize("command", ["fit", "verify", "power", "simulate", "compare"])
@pytest.mark.parametrize("kind", FAULTS)
def test_a_command_advises_only_its_own_flags(command, kind, faulty, file, capsys):
    line = [command, str(file(TOML, "p.toml")), str(faulty(kind))]
    line += ["--replicates", "2"] * (command == "simulate")
    main(line)
    message = capsys.readouterr().err
    advised = re.findall(r"(--\w+) ([,.]|\w+)", message)
    assert "=" not in message
    assert advised or kind not in ("decimal", "encoding", "sheet")
    for flag in advised:
        main([*line, *flag])
        again = capsys.readouterr().err
        assert again != message
        assert "unrecognized" not in again


def test_no_message_of_a_reader_spells_an_option_by_itself():
    """Only `Advice` may name one, so that each caller can spell it or leave it out."""
    package = Path(od.__file__).parent
    option = re.compile(r"\b(text|encoding|decimal|sheet|factors|samples|columns|response)=")
    for source in [*package.glob("tables/*.py"), *package.glob("analysis/[fo]*[gs].py")]:
        tree = ast.parse(source.read_text(encoding="utf-8"))
        docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        texts = (
            n for n in ast.walk(tree) if isinstance(n, ast.Constant) and id(n) not in docstrings
        )
        assert not [text.value for text in texts if option.search(str(text.value))], source


@pytest.mark.parametrize(
    "make", [od.Region, od.Units, od.Bayes, od.Regret, lambda t, **o: od.fit(LINE, t, **o)]
)
def test_an_option_is_never_ignored(make, file):
    with pytest.raises(InputError, match="for reading a file"):
        make(pd.DataFrame({"x": [1, 2]}), decimal=",")
    with pytest.raises(InputError, match="Did you mean 'decimal'"):
        make(file("x\n1"), decimals=",")


def test_a_lone_row_with_an_empty_first_cell_is_no_summary_of_nothing(tmp_path):
    (tmp_path / "design.csv").write_text("x,z,weight\n,2,1\n")
    with pytest.raises(od.OptDesignError, match="row 2"):
        od.Design.read(tmp_path / "design.csv")
