"""Sequences and choice sets in tables, problem files and saved results."""

import pytest

import optdesign as od
from optdesign.cli import main
from tests.groups.test_choice_sets import GUESS, survey
from tests.groups.test_sequences import crossover, wedge

PROBLEMS = {
    "wedge": lambda: wedge(3, size=10, decay=0.9),
    "crossover": lambda: crossover(["01", "=B"], 3),
    "choices": lambda: survey(2, theta=GUESS | {"Intercept": 2}, opt_out=True, versions=2),
}


@pytest.fixture(scope="module", params=PROBLEMS)
def result(request):
    return PROBLEMS[request.param]().solve(n=6)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_design_and_its_run_sheet_are_read_back(result, suffix, tmp_path):
    result.design.write(path := tmp_path / f"design.{suffix}")
    assert od.Design.read(path) == result.design
    result.design.write_runs(path, seed=5)
    assert result.problem.verify(od.Design.read(path)).loss == pytest.approx(result.loss)


def test_a_saved_result_opens_whole(result, tmp_path):
    result.save(tmp_path / "result.json")
    again = od.load(tmp_path / "result.json")
    assert again.problem.structure == result.problem.structure
    assert again.design.runs().equals(result.design.runs())
    assert again.summary() == result.summary()


def test_the_script_of_a_report_finds_the_design_again(result, tmp_path):
    following = result.problem._replace(existing=result.design).solve(n=4)
    following.report(tmp_path / "report.md")
    blocks = (tmp_path / "report.md").read_text("utf-8").split("```python\n")
    exec(blocks[-1].split("```")[0], names := {})
    assert names["result"].design == following.design


def test_tuples_keep_their_order_unless_they_are_times():
    design = od.Design({"t": [(2, 1), (1, 2)]})
    assert design.points["t"].tolist() == [(2, 1), (1, 2)]
    with pytest.warns(UserWarning, match="put in order"):
        design.runs()
    line = od.Problem(od.Model.glm("t"), {"t": od.Samples(2, [1, 2, 3])})
    assert line.verify(design).design == od.Design({"t": [(1, 2)]}, counts=[2])


def test_a_plain_table_with_such_headings_stays_plain(tmp_path):
    (tmp_path / "plain.csv").write_text("set,alternative,x,count\n1,1,0,2\n1,2,1,3\n")
    assert od.Design.read(tmp_path / "plain.csv").counts.tolist() == [2, 3]


FILES = {
    "crossover": """
existing = "pilot.csv"
[model]
formula = "C(period) + arm + previous(arm)"
[region]
arm = ["A", "B"]
[theta.minimax]
Intercept = 0
"C(period)[T.2]" = 0
"C(period)[T.3]" = 0
"arm[T.B]" = [0, 1]
"previous(arm)[T.B]" = 0
[structure]
sequences = "period"
periods = [1, 2, 3]
varying = ["arm"]
""",
    "choices": """
[model]
formula = "brand + price"
family = "choice"
[region]
brand = ["a", "b", "c"]
price = [1, 2, 3]
[theta.bayes]
Intercept = 2
"brand[T.b]" = 0.5
"brand[T.c]" = 1
price = -0.9
[structure]
choice_sets = 2
opt_out = true
""",
}


@pytest.mark.parametrize("name", FILES)
def test_a_problem_file_gives_the_same_design(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pilot.csv").write_text("period,Subject,arm\n2,x,B\n1,x,A\n3,x,A\n")
    (tmp_path / "study.toml").write_text(FILES[name])
    pilot = od.Design({"arm": [("A", "B", "A")]})
    same = crossover("AB", 3, existing=pilot) if name == "crossover" else PROBLEMS[name]()
    assert main(["solve", "study.toml", "--n", "6", "--runs", "runs.csv", "--save", "r.json"]) == 0
    assert od.load("r.json").loss == pytest.approx(same.solve(n=6).loss)
    assert main(["verify", "study.toml", "runs.csv"]) == 0
