"""Several models, target doses and rivals in problem files, saved results and reports."""

import re

import pytest

import optdesign as od
from optdesign.criteria import ED, TD, T
from optdesign.files.problem_files import read_problem_file

REGION = {"dose": od.Levels([0, 10, 25, 50, 150])}
EMAX, LINE = {"e0": 0, "emax": 1, "ed50": 25}, {"e0": 0, "slope": 0.005}
BOX = {"e0": (-5, 5), "slope": (-1, 1)}

IN_REGION = "[region]\ndose = [0, 10, 25, 50, 150]\n"
ONE = IN_REGION + '[model]\nname = "emax"\n[theta]\ne0 = 0\nemax = 1\ned50 = 25\n'
TWO = IN_REGION + (
    '[[models]]\nname = "curve"\nmodel = "emax"\ntheta = { e0 = 0, emax = 1, ed50 = 25 }\n'
    'criterion = { name = "TD", effect = 0.3 }\n'
    '[[models]]\nname = "line"\nmodel = "linear"\ntheta = { e0 = 0, slope = 0.005 }\n'
)


def curve(criterion):
    return od.Problem(od.models.emax(), REGION, EMAX, criterion=criterion)


def both():
    return {"curve": curve(TD(0.3)), "line": od.Problem(od.models.linear(), REGION, LINE)}


CASES = {
    "ED": ('criterion = { name = "ED", share = 0.9 }\n' + ONE, lambda: curve(ED(0.9))),
    "T": (
        'criterion = { name = "T", rival = { name = "linear" }, '
        "box = { e0 = [-5, 5], slope = [-1, 1] } }\n" + ONE,
        lambda: curve(T(od.models.linear(), BOX)),
    ),
    "average": (TWO, lambda: od.Problem.average({k: (1, p) for k, p in both().items()})),
    "maximin": ('combine = "maximin"\n' + TWO, lambda: od.Problem.maximin(both())),
    "survival": (
        IN_REGION + '[model]\nformula = "dose"\nfamily = "exponential"\ncensor = [1, 3]\n'
        "[theta]\nIntercept = 0\ndose = -0.03\n",
        lambda: od.Problem(
            od.Model.glm("dose", "exponential", censor=(1, 3)),
            REGION,
            {"Intercept": 0, "dose": -0.03},
        ),
    ),
}


@pytest.mark.parametrize(("text", "make"), CASES.values(), ids=CASES)
@pytest.mark.slow
def test_a_problem_is_the_same_from_a_file_a_saved_result_and_a_report(text, make, tmp_path):
    result = make().solve(n=12)
    (tmp_path / "p.toml").write_text(text)
    result.save(tmp_path / "r.json")
    result.report(tmp_path / "r.md")
    script, names = (
        re.findall(r"```python\n(.*?)```", (tmp_path / "r.md").read_text("utf-8"), re.S),
        {},
    )
    exec(script[-1], names)
    loaded = od.load(tmp_path / "r.json")
    assert str(loaded.summary()) == str(result.summary())
    for problem in (
        read_problem_file(tmp_path / "p.toml").problem,
        loaded.problem,
        names["problem"],
    ):
        assert problem.loss(result.design) == pytest.approx(result.loss, abs=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('combine = "best"\n' + TWO, "average.*maximin"),
        (TWO + "weight = 2\n", "weight"),
        (TWO.replace('"line"', '"curve"'), "own name"),
        (TWO.replace("ed50 = 25", "ed5 = 25"), "curve: .*ed5"),
        ('models = "emax"\n' + IN_REGION, "models"),
        ('criterion = { name = "T", rival = "linear" }\n' + ONE, "box"),
    ],
)
def test_a_faulty_file_is_explained(text, message, tmp_path):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(od.OptDesignError, match=message):
        read_problem_file(tmp_path / "p.toml")


def test_the_plot_of_a_rival_shows_both_curves():
    figure = curve(T(od.models.linear(), BOX)).solve().plot().figure
    labels = " ".join(text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text")))
    assert "rival" in labels.lower()
