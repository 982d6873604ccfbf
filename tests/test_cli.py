import io
import os
import shutil
import sys
from pathlib import Path

import pytest

import optdesign as od
from optdesign.cli import main
from optdesign.files.problem_files import read_problem_file

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def _folder_with_a_problem(tmp_path, monkeypatch):
    shutil.copy(EXAMPLES / "michaelis_menten.toml", tmp_path / "p.toml")
    shutil.copy(EXAMPLES / "dilution_series.csv", tmp_path / "ours.csv")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_solve_writes_every_file_and_the_others_read_them(run):
    status, out, _ = run(
        "solve p.toml --n 6 --save r.json --runs r.xlsx --plot r.png --report r.md"
    )
    assert status == 0
    assert "55.5556" in out
    assert od.load("r.json").design.counts.tolist() == [3, 3]
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    assert "vmax" in Path("r.md").read_text(encoding="utf-8")
    assert "Exact design of 6 runs" in run("verify p.toml r.xlsx")[1]
    status, out, _ = run("compare p.toml r.json ours.csv")
    assert status == 0
    assert [line.split()[:2] for line in out.splitlines()[1:3]] == [["r", "6"], ["ours", "12"]]


def test_the_command_line_overrides_the_file(run):
    with open("p.toml", "a") as file:
        file.write("[solve]\nn = 4\nseed = 5\n")
    assert run("solve p.toml --seed 7 --save r.json")[0] == 0
    assert od.load("r.json")._options == {"n": 4, "seed": 7}


def test_a_design_takes_the_options_of_the_table_reader(run):
    Path("d.csv").write_text("s;weight\n55,556;1\n200;1\n")
    assert "--decimal" in run("verify p.toml d.csv")[2]
    assert "55.556" in run("verify p.toml d.csv --decimal ,")[1]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("s\n10\n20\n30\n4o\n", "Correct it."),
        ("s,weight\n10,1\nNA,1\n", "or delete the row."),
        ("s,weight\n10,0.5\n20,0.5\nTotal,1\n", "Delete the row."),
        ("s\nlow\nLow\n", "Spell them alike."),
        ("s,weight\n10,0.2\n20,0.3\n", "give it another name."),
        ("s,count\n10,1.5\n20,2\n", "if it holds proportions."),
        ("s,reps,runs\n10,1,1\n20,2,2\n", "Delete one."),
        ("run,s,n\n1,10,3\n2,20,2\n", "give it another name."),
        ("s,weight,count\n10,0.5,1\n20,0.5,9\n", "that is not meant."),
    ],
)
def test_a_faulty_design_gets_no_advice_that_needs_python(run, table, cause):
    Path("d.csv").write_text(table)
    status, _, error = run("verify p.toml d.csv")
    assert status == 2
    assert error.strip().endswith(cause)


def test_the_problem_says_which_columns_of_a_design_are_text(run):
    Path("q.toml").write_text('[model]\nformula = "lot"\n[region]\nlot = ["01", "NA", "Total"]\n')
    Path("d.csv").write_text("lot,count\n01,1\nNA,1\nTotal,1\n")
    assert "Exact design of 3 runs" in run("verify q.toml d.csv")[1]


def test_models_and_version(run):
    assert "rate ~ vmax * s / (km + s)" in run("models")[1]
    assert run("--version") == (0, f"optdesign {od.__version__}\n", "")


def test_the_next_runs_may_spend_a_budget(run):
    with open("p.toml", "a", encoding="utf-8") as file:
        file.write('\n[[allocation]]\ncost = "2"\ntotal = 8\n')
    Path("data.csv").write_text("s,rate\n50,21\n50,22\n200,46\n200,47\n")
    status, out, _ = run("next p.toml data.csv --n auto")
    assert status == 0
    assert "Exact design of 4 runs" in out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("solve", "problem"),
        ("solve q.toml", "Did you mean 'p.toml'"),
        ("solve .", "folder"),
        ("solve ours.csv", "not valid TOML"),
        ("solve p.toml --n two", "--n"),
        ("solve p.toml --runs r.csv", "--n"),
        ("solve p.toml --save no/r.json", "does not exist"),
        ("solve p.toml --plot r.txt", ".png"),
        ("solve p.toml --plot r.png --kind residuals", "--kind"),
        ("fit p.toml ours.csv --plot r.png --kind fds", "--kind"),
        ("solve p.toml --save p.toml", "an input"),
        ("verify p.toml ours.csv --save ./ours.csv", "an input"),
        ("verify p.toml none.csv", "none.csv"),
        ("models emx", "Did you mean 'emax'"),
    ],
)
def test_bad_input_gets_one_message_before_any_search(run, monkeypatch, line, cause):
    monkeypatch.delattr(od.Problem, "solve")
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert err.startswith("optdesign: error: ")
    assert cause in err
    assert sorted(os.listdir()) == ["ours.csv", "p.toml"]


def test_a_table_that_the_problem_names_is_never_replaced(run):
    Path("p.toml").write_text('existing = "ours.csv"\n' + Path("p.toml").read_text())
    assert "--n" in run("solve p.toml")[2]
    assert "an input" in run("solve p.toml --n 2 --runs ours.csv")[2]


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(run):
    with open("p.toml", "a") as file:
        file.write("[solve]\ntime_limit = 0\n")
    status, _, err = run("solve p.toml")
    assert status == 0
    assert err.startswith("optdesign: warning: The search did not converge")
    assert err.count("\n") == 1


def test_a_console_without_unicode(monkeypatch):
    Path("p.toml").write_text(Path("p.toml").read_text().replace("rate", "ρ"), encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["solve", "p.toml"]) == 0
    assert rb"\u03c1 ~ vmax" in console.buffer.getvalue()


def test_files_are_written_when_nobody_reads_the_output(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert main(["solve", "p.toml", "--save", "r.json"]) == 0
    assert od.load("r.json").converged


@pytest.mark.filterwarnings("default")
def test_an_ignored_column_of_numbers_gives_one_line_of_warning(run):
    (factor,) = read_problem_file("p.toml").problem.model.factors
    Path("d.csv").write_text(f"{factor},tubes\n50,30\n200,5\n")
    status, _, err = run("verify p.toml d.csv")
    assert (status, err.count("\n")) == (0, 1)
    assert err.startswith("optdesign: warning: d.csv")
    assert "'tubes'" in err


def test_a_dotted_name_needs_no_quotes(run):
    Path("dots.toml").write_text(
        '[model]\nmean = "exp(-k.el.1 * log.dose) * c.0"\nfactors = ["log.dose"]\n'
        "constants = { c.0 = 2 }\n[region]\nlog.dose.interval = [0, 9]\n[theta]\nk.el.1 = 0.25\n"
    )
    design = read_problem_file("dots.toml").problem.solve().design
    assert design.points["log.dose"].tolist() == pytest.approx([1 / 0.25], rel=1e-3)


def test_power_size_and_simulation_of_a_design(run):
    Path("line.toml").write_text(
        '[model]\nformula = "x"\n[region]\nx = { levels = [0, 1] }\n[theta]\nIntercept = 0\nx = 1\n'
    )
    # Two groups of 17 have a power of 0.807 for one standard deviation (Cohen, 1988, table 2.4.1).
    assert run("size line.toml x --save r.json")[1].startswith("34 runs")
    assert run("power line.toml r.json x")[1].split() == ["power", "x", "0.8070"]
    assert "0.8070" in run("power line.toml r.json --sigma 0.5 --null 0.5")[1]
    assert run("size line.toml x --standard-error 0.5 --sigma 2 --design r.json")[1].startswith(
        "64 runs"
    )
    assert (
        "20 simulated experiments of 34 runs" in run("simulate line.toml r.json --replicates 20")[1]
    )


def test_a_fit_keeps_its_bounds_and_writes_a_prior(run):
    shutil.copy(EXAMPLES / "pilot.csv", "pilot.csv")
    status, out, _ = run("fit p.toml pilot.csv --bound km=0:126 --bound vmax=:80 --prior draws.csv")
    assert status == 0
    assert "Fit to 8 runs" in out
    assert (
        max(float(line.split(",")[1]) for line in Path("draws.csv").read_text().split()[1:]) <= 126
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve p.toml --kind fds", "--kind goes with --plot"),
        ("solve p.toml --windows 1", "od.Samples"),
        ("solve p.toml --sigma 0", "sigma must be"),
        ("size p.toml", "Name the parameter"),
        ("fit p.toml ours.csv --bound km", "not like km=0:"),
        ("fit p.toml ours.csv --prior ours.csv", "is an input"),
    ],
)
def test_an_option_that_cannot_serve_is_refused(run, line, cause):
    status, _, error = run(line)
    assert status == 2
    assert cause in error
