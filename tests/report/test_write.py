import html
import re
from html.parser import HTMLParser
from urllib.parse import unquote

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot

import optdesign as od

LINE = od.Problem(od.Model("a + b*x", factors=["x"]), {"x": (-1, 1)})


class Page(HTMLParser):
    """The tags, addresses, table rows and text of a page."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.addresses, self.source = set(), [], source
        self.feed(source)
        self.rows = [
            [html.unescape(cell) for cell in re.findall("<t[dh][^>]*>(.*?)</t[dh]>", row)]
            for row in re.findall("<tr>(.*?)</tr>", source)
        ]

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for key, value in attrs if key in ("src", "href")]

    def run(self):
        names = {}
        exec(html.unescape(re.search('python">(.*?)</code>', self.source, re.DOTALL)[1]), names)
        return names


@pytest.fixture
def page(tmp_path):
    def write(subject):
        subject.report(tmp_path / "report.html")
        return Page((tmp_path / "report.html").read_text("utf-8"))

    return write


def test_a_page_is_whole_and_offline_and_leaves_no_trace(enzyme, page, tmp_path):
    settings, result = dict(matplotlib.rcParams), enzyme().solve(n=5, seed=3)
    report = page(result)
    assert re.findall("<h2>(.*)</h2>", report.source) == [
        "What to do",
        "What it buys",
        "How good it is",
        "If the guess is wrong",
        "The question",
        "Appendix",
    ]
    assert {"math", "mfrac"} <= report.tags
    assert not report.tags & {"script", "link"}
    assert [address[:14] for address in report.addresses] == ["data:image/png"] * 3
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
    assert not pyplot.get_fignums()
    assert dict(matplotlib.rcParams) == settings
    assert "seed=3" in report.source
    assert report.run()["result"].design == result.design


def test_roundings_have_their_true_efficiency(page):
    assert ["rounded to 3 runs", "2", "0.117783", "0.942809"] in page(LINE.solve()).rows  # det 8/9


def test_an_exact_design_has_its_run_sheet_and_the_optimum_beside_it(page):
    design = od.Design({"x": [-0.5, 0.5]}, counts=[2, 2])
    report = page(LINE.verify(design))
    start = report.rows.index(["run", "x"]) + 1
    assert [float(x) for _, x in report.rows[start : start + 4]] == design.runs()["x"].tolist()
    assert ["this design", "2", "1.38629", "0.5"] in report.rows  # det 1/4
    assert report.run()["result"].design == design


def test_users_text_stays_text_in_a_page_and_a_notebook(marked_up, page):
    comparison = marked_up.problem.compare({"<img src=x>": marked_up})
    for report in (page(marked_up), page(comparison), Page(marked_up._repr_html_())):
        assert "script" not in report.tags
        assert "x" not in report.addresses
        assert any("<script>alert(1)</script>" in row for row in report.rows)


def test_markdown_has_its_figures_beside_it_and_keeps_text_as_text(marked_up, tmp_path):
    marked_up.report(tmp_path / "my (first) design.MD")
    text = (tmp_path / "my (first) design.MD").read_text("utf-8")
    figures = re.findall(r"^!\[.*\]\((.*)\)$", text, re.MULTILINE)
    assert {(tmp_path / unquote(each)).read_bytes()[:4] for each in figures} == {b"\x89PNG"}
    [sheet] = re.findall(r"^\[Run sheet\]\((.*)\)$", text, re.MULTILINE)
    assert len(od.Design.read(tmp_path / unquote(sheet)).weights) == 6
    prose = re.sub("```.*?```", "", text, flags=re.DOTALL)
    assert "<" not in prose
    assert r"| a\|\*b\* |" in prose
    assert r"| \$\\frac\_\$ |" in prose


def test_a_comparison_is_reproduced(page):
    designs = {
        "best": LINE.solve(),
        "ours": od.Design({"x": [-0.5, 0.5]}),
        "one": od.Design({"x": [1]}),
    }
    comparison = LINE.compare(designs)
    report = page(comparison)
    assert ["efficiency", "1", "0.5", "0"] in report.rows
    assert report.run()["comparison"].table.equals(comparison.table)


def test_a_column_of_caps_is_reproduced(page):
    rows = {"x": [-1, 0, 0.5, 1], "room": [0.5, 0.3, 0.3, 0.2], "z": 0}
    result = od.Problem(od.Model.glm("x"), pd.DataFrame(rows), allocation=od.Cap("room")).solve()
    again = page(result).run()["result"]
    assert again.design == result.design
    assert list(again.problem.region.factors) == ["x", "room"]


def _ode(_):
    model = od.Model.ode({"c": "-k * c"}, {"c": "c0"}, "c")
    return od.Problem(model, {"t": (0, 10)}, {"k": 1, "c0": 2}).solve()


AWKWARD = {
    "inestimable": (lambda p: p().verify(od.Design({"s": [50]})), "cannot estimate the target"),
    "singular": (
        lambda p: p(criterion=od.criteria.C("vmax * 100 / (km + 100)")).solve(),
        "An infinite one marks",
    ),
    "existing": (lambda p: p(existing=od.Design({"s": [9, 20]})).solve(n=2), "for 4 runs in all"),
    "compound": (
        lambda p: p(criterion=od.criteria.Compound([(1, "D"), (1, "A")])).solve(),
        "balance several aims",
    ),
    "hurwicz": (
        lambda p: p(od.Hurwicz({"vmax": 75, "km": (100, 150)}, 0.5)).solve(),
        "The loss is smallest at vmax = 75, km = 100",
    ),
    "differential equation": (_ode, "integrated with the states"),
}


@pytest.mark.parametrize(("make", "words"), AWKWARD.values(), ids=AWKWARD)
def test_awkward_results_are_reported(enzyme, page, make, words):
    source = page(make(enzyme)).source
    assert words in source
    assert "could not be drawn" not in source


@pytest.mark.parametrize(("name", "message"), [("a.pdf", r"\.html or \.md"), ("no/a.md", "folder")])
def test_a_bad_path_is_refused_and_nothing_is_written(tmp_path, name, message):
    with pytest.raises(od.OptDesignError, match=message):
        LINE.solve().report(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_failure_leaves_the_old_report(tmp_path, monkeypatch):
    (tmp_path / "old.html").write_text("old")
    monkeypatch.setattr("optdesign.result.reporting.plot", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        LINE.solve().report(tmp_path / "old.html")
    assert (tmp_path / "old.html").read_text() == "old"


def test_a_regret_report_and_summary_lead_with_the_worst_efficiency(page):
    problem = od.Problem(od.models.logistic(), {"x": (-1, 4)}, od.Regret({"a": (0, 2.5), "b": 2}))
    result = problem.solve()
    worst = problem.efficiency_across(result, {"a": [0, 1.25, 2.5]}).min()
    opening = page(result).source.split("<h2>")[0]
    first = float(re.search(r"efficiency is ([\d.]+)% at worst", opening)[1])
    assert 100 * worst - 0.2 < first <= 100 * worst < 70
    for text in (result.summary(), repr(result)):
        assert text.index("Worst efficiency") < text.index("Efficiency bound")


def test_a_page_shows_rounded_settings_without_weights_and_folds_its_run_sheet(enzyme, page):
    report = page(enzyme().solve(n=12))
    assert report.rows[:3] == [["s", "count"], ["56", "6"], ["200", "6"]]
    assert re.search(
        "<details><summary>Run sheet</summary>.*?<th>run</th>", report.source, re.DOTALL
    )
    assert ["10", "10", "0"] in report.rows
    assert "cannot detect lack of fit" in report.source
    assert not re.search("Basis|Highest sensitivity", report.source)


def test_a_report_takes_sigma_and_n(tmp_path):
    LINE.solve().report(tmp_path / "a.html", sigma=3, n=36)
    assert ["b", "0.5"] in Page((tmp_path / "a.html").read_text("utf-8")).rows
    with pytest.raises(od.OptDesignError, match="sigma must be"):
        LINE.solve().report(tmp_path / "b.html", sigma=-1)
