"""The form's changes to a problem file, without a browser."""

import tomllib

import numpy as np
import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.app import form, jobs, starts
from optdesign.app.draft import Draft, as_values
from optdesign.app.jobs import Source
from optdesign.errors import InputError

STARTS = [key for group in starts.choices().values() for key in group]
RANGE = {"kind": "interval", "low": "0", "high": "1", "step": "", "levels": ""}


class Form:
    def __init__(self, key):
        self.source, self.shelf = starts.start(key), {}

    @property
    def draft(self):
        return Draft(self.source.text, self.source.folder, self.shelf)

    def type(self, group, name="", **typed):
        self.source = self.source._replace(text=self.draft.changed(group, name, typed))
        return tomllib.loads(self.source.text)


@pytest.mark.parametrize("key", STARTS)
def test_every_start_is_a_problem_that_the_form_can_show(key):
    page = Form(key)
    problem = page.source.read().problem
    assert {*page.draft.factors} <= {*problem.model.factors}
    ids = [tag.attrs["id"] for tag in (*form.described(page.draft), *form.searched(page.draft, 1))]
    assert len(ids) == len({*ids})


@pytest.mark.parametrize("name", ["emax", "probit", "poisson", "one_compartment_oral"])
def test_a_model_of_the_catalogue_stays_the_same_when_its_formula_is_typed_again(name):
    page = Form(f"model {name}")
    before = page.source.read().problem
    assert "name" not in page.type("formula", text=page.draft.model["mean"])["model"]
    after = page.source.read().problem
    points = od.Design(
        {name: np.linspace(*ends, 9) for name, ends in before.region.factors.items()}
    )
    assert after.model.mean == before.model.mean
    assert after.loss(points) == pytest.approx(before.loss(points))


def test_values_follow_the_formula_and_come_back_with_their_names():
    page = Form(starts.FIRST)
    assert page.type("formula", text="y ~ vmax * s")["theta"] == {"vmax": 75}
    page.type("formula", text="y ~ vmax")
    page.type("formula", text="y ~ vmax * (")
    data = page.type("formula", text="y ~ base + vmax * s / (km + s)")
    assert data["model"]["factors"] == ["s"]
    assert (data["region"], data["theta"]) == (
        {"s": {"interval": [0, 200]}},
        {"vmax": 75, "km": 125},
    )
    assert page.source.text.startswith("# Which substrate")
    page.type("theta", "base", low="1,500", high="")
    with pytest.raises(InputError, match="'1,500'") as caught:
        page.source.read()
    assert form.place_of(str(caught.value), page.draft) == form.id_of("theta", "base")


def test_a_name_keeps_the_role_that_it_was_given():
    page = Form(starts.FIRST)
    page.type("roles", **{"name km": "on"})
    assert page.type("formula", text="vmax * s / (km + s) + 0")["model"]["factors"] == ["km"]


def test_a_range_brings_a_kind_of_uncertainty_and_takes_it_away_again():
    page = Form(starts.FIRST)
    box = {"vmax": 75, "km": [100, 150]}
    assert page.type("theta", "km", low="100", high="150")["theta"] == {"regret": box}
    assert page.type("stance", stance="bayes")["theta"] == {"bayes": box}
    assert page.type("theta", "km", low="100", high="")["theta"] == {"vmax": 75, "km": 100}


def test_a_table_of_factors_makes_a_split_plot():
    page = Form("blank table")
    page.type("table", names="oven temp, time, flour", terms="quadratic")
    page.type("region", "flour", **RANGE | {"kind": "levels", "levels": "rye, wheat"})
    page.type("region", "oven temp", **RANGE, hard="on")
    data = page.type("blocks", sizes="4, 4, 4, 4", ratio="2")
    assert (
        data["model"]["formula"] == "(`oven temp` + time + flour)^2 + I(`oven temp`^2) + I(time^2)"
    )
    structure = {"blocks": [4] * 4, "variance_ratio": 2, "hard_to_change": ["oven temp"]}
    assert (data["structure"], data.get("solve")) == (structure, None)
    assert len(page.source.read().problem.model.parameters) == 9


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1,2,3", [1, 2, 3]),
        ("6,5, 7,0", [6.5, 7]),
        ("0,125; 2", [0.125, 2]),
        ("a,b, c", ["a", "b", "c"]),
        ("007, b", ["007", "b"]),
        ("1,500; 2,500", ["1,500", "2,500"]),
    ],
)
def test_lists_are_read_with_either_decimal_mark(text, values):
    assert as_values(text) == values


def test_a_factor_that_is_renamed_keeps_its_range_and_its_role():
    page = Form(starts.FIRST)
    data = page.type("formula", text="rate ~ conc * vmax / (conc + km)")
    assert (data["model"]["factors"], data["region"]) == (
        ["conc"],
        {"conc": {"interval": [0, 200]}},
    )
    page = Form("blank table")
    page.type("region", "x1", **RANGE, hard="on")
    data = page.type("table", names="oven, x2", terms="main")
    assert data["region"]["oven"] == {"interval": [0, 1]}
    assert data["structure"]["hard_to_change"] == ["oven"]


def test_a_change_of_mind_about_blocks_leaves_no_trace():
    page = Form("blank table")
    plain = page.type("region", "x1", **RANGE, hard="")
    page.type("region", "x1", **RANGE, hard="on")
    assert page.type("region", "x1", **RANGE, hard="") == plain
    fixed = page.type("blocks", sizes="6, 6", ratio="")
    page.type("region", "x1", **RANGE, hard="on")
    assert page.type("region", "x1", **RANGE, hard="") == fixed
    assert page.type("blocks", sizes="", ratio="") == plain


def test_what_the_form_cannot_show_is_left_as_it_is():
    page = Form("example logistic")
    before = tomllib.loads(page.source.text)
    after = page.type("theta", "Intercept", low="-2", high="")
    before["theta"]["bayes"]["Intercept"] = -2
    assert after == before


@pytest.mark.parametrize("name", ["{folder}/points.csv", "points.csv", "../points.csv"])
def test_a_problem_reads_only_tables_that_were_uploaded(name, tmp_path, monkeypatch):
    (tmp_path / "points.csv").write_text("x\n0\n1\n")
    monkeypatch.chdir(tmp_path)
    text = f"region = '{name.format(folder=tmp_path)}'\n[model]\nformula = 'x'"
    assert "has not been uploaded" in jobs.answer(Source(text, {}).read).error
    assert (
        len(Source(text, {"points.csv": tmp_path / "points.csv"}).read().problem.region.factors)
        == 2
    )


WORDS = st.sampled_from(
    ["", "1", "-2.5", "x", "a, b", "1, 2, 3", "k.el * t", "`", '"\n', "y ~ x1 + z"]
)
CHOICES = {
    "kind": ["interval", "levels"],
    "terms": ["", "main", "pairs", "quadratic"],
    "stance": ["regret", "bayes"],
    "aim": ["D", "C", "ED"],
    "family": ["gaussian", "binomial"],
    "method": ["", "auto", "cso"],
}


def _fields(tag):
    for child in getattr(tag, "children", ()):
        if "name" in getattr(child, "attrs", ()):
            yield child.attrs["name"]
        yield from _fields(child)


def _type_at_random(page, data):
    """Fill one group of fields. The file must then hold what the form meant."""
    draft = page.draft
    groups = [g for g in (*form.described(draft), *form.searched(draft, 1)) if any(_fields(g))]
    group = data.draw(st.sampled_from(groups))
    typed = {
        name: data.draw(st.sampled_from(CHOICES[name]) if name in CHOICES else WORDS)
        for name in _fields(group)
    }
    text = draft.changed(group.attrs["data-group"], group.attrs["data-name"], typed)
    page.source = page.source._replace(text=text)
    assert page.draft.data == draft.data


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.sampled_from(STARTS[:30]), st.data())
def test_no_typing_breaks_the_file(key, data):
    page = Form(key)
    for _ in range(5):
        _type_at_random(page, data)


def _places(data):
    for key, value in list(data.items()):
        yield data, key
        yield from _places(value) if isinstance(value, dict) else ()


JUNK = [5, -1.5, True, "", "x", [], [1], ["a", 2], [[1, 2]], [{"a": 1}], {}, {"a": {"b": 1}}]


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.sampled_from(STARTS[:30]), st.sampled_from(JUNK), st.data())
def test_no_mistake_in_the_file_breaks_the_form(key, junk, data):
    page = Form(key)
    tables = tomllib.loads(page.source.text)
    table, name = data.draw(st.sampled_from(list(_places(tables))))
    table[name] = junk
    page.source = page.source._replace(text=tomlkit.dumps(tables))
    form.place_of("x", page.draft)
    _type_at_random(page, data)
