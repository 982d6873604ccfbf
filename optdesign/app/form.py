"""The fields of the form. They come in groups, each of which `Draft.changed` takes as a whole."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from htmltools import Tag, TagChild, tags

import optdesign as od
from optdesign._util.columns import is_number
from optdesign.app.draft import DETAILS, TERMS, Draft, hard_to_change

_FAMILIES = {
    "gaussian": "a measurement",
    "binomial": "yes or no",
    "poisson": "a count",
    "gamma": "a positive amount whose error grows with it",
}
_TERMS = ("main effects", "main effects and interactions of two", "a full quadratic")
_STANCES = {
    "regret": "as efficient as possible in the worst case (regret)",
    "minimax": "as precise as possible in the worst case (minimax)",
    "bayes": "best on average over the ranges (Bayes)",
}
_AIMS = {
    "D": "estimate all the parameters together (D)",
    "A": "make their average variance small (A)",
    "C": "estimate one parameter, or one function of them (c)",
    "I": "predict the response well on average (I)",
    "G": "predict the response well everywhere (G)",
    "ED": "find the dose that gives a share of the largest effect (ED)",
    "TD": "find the dose that gives an effect of a certain size (TD)",
}
_DETAILS = {"C": "What to estimate", "ED": "That share, such as 0.9", "TD": "That effect"}
_IN_THE_FILE = "as the problem file says"


def id_of(group: str, name: str = "") -> str:
    """That of a group's element. A user's name is written in digits, so that any is safe."""
    return f"{group}-{name.encode(errors='replace').hex()}".rstrip("-")


def described(draft: Draft) -> Iterator[Tag]:
    """The form of the first step."""
    yield from _model(draft)
    yield _heading("factors", "What you can set")
    for name in draft.factors:
        yield _factor(draft, name)
    if isinstance(draft.data.get("region", {}), dict):
        rules = draft.table("region").get("constraints", [])
        text = "\n".join(map(str, rules)) if isinstance(rules, list) else str(rules)
        label = "Rules that every run must keep, one in each line, such as x1 + x2 <= 1"
        yield _group("constraints", tags.label(label, tags.textarea(text, name="text", rows=1)))
    if draft.has_plain_blocks and (draft.kind == "formula" or "structure" in draft.data):
        given = draft.table("structure")
        sizes = _text("sizes", "Sizes of any blocks, such as 6, 6", _listed(given.get("blocks")))
        label = "Variance ratio of random blocks"
        yield _group("blocks", sizes, _text("ratio", label, given.get("variance_ratio")))
    yield from _values(draft)
    aim, detail = draft.aim
    yield _heading("purpose", "What it is for")
    yield _group("aim", _select("aim", "The experiment should", _AIMS, aim))
    if aim in DETAILS:
        yield _group("detail", _text("value", _DETAILS[aim], detail))


def searched(draft: Draft, sigma: Any) -> Iterator[Tag]:
    """The form of the second step."""
    given, swarms = draft.table("solve"), {name: f"swarm {name}" for name in od.swarm.METHODS}
    method = _select("method", "Search", {"auto": "default"} | swarms, given.get("method", "auto"))
    has_size = draft.table("structure").keys() & {"blocks", "units"} and "n" not in given
    n = None if has_size else _text("n", "Number of runs", given.get("n"))
    yield _group("solve", n, method)
    if draft.has_sigma:
        yield _group("sigma", _text("value", "Standard deviation of a run, σ", sigma))


def place_of(message: str, draft: Draft) -> str | None:
    """The unfinished row of a factor or a parameter that a message is about, if there is one."""
    region, theta = draft.table("region"), draft.theta[1]
    rows = [("region", name, _extent(region.get(name))) for name in draft.factors]
    rows += [("theta", name, _range(theta.get(name))) for name in draft.parameters]
    for group, name, cells in rows:
        ends = [cells[key] for key in ("low", "high") if key in cells] if cells else []
        pattern = rf"(?<!\w){re.escape(name)}(?!\w)|\[{group}\] with"
        if re.search(pattern, message) and not all(map(is_number, ends)):
            return id_of(group, name)
    return "blocks" if message.startswith("Blocks ") else None


def _model(draft: Draft) -> Iterator[Tag]:
    model, kind = draft.model, draft.kind
    yield _heading("model", "The model")
    if not kind:
        yield tags.p(f"It is {_IN_THE_FILE}.", id="no-formula")
        return
    if kind == "formula" and draft.factors and draft.has_plain_blocks:
        options = dict(zip(TERMS, _TERMS, strict=True)) | {"": "those of the formula below"}
        label = "Factors, with commas between" if draft.terms else "Factors of the formula"
        names = _text("names", label, ", ".join(draft.factors), readonly=not draft.terms)
        yield _group("table", names, _select("terms", "Terms", options, draft.terms))
    label = "Formula of the mean" if kind == "mean" else "Formula, as in R"
    yield _group("formula", _text("text", label, model[kind]))
    family = _select("family", "The response is", _FAMILIES, model.get("family", "gaussian"))
    yield _group("family", family)
    if kind == "mean" and draft.names:
        chosen = factors if isinstance(factors := model.get("factors"), list) else [factors]
        boxes = (_box(f"name {name}", name, name in chosen) for name in draft.names)
        yield _group("roles", *boxes, legend="Tick what you set. The others are parameters.")


def _factor(draft: Draft, name: str) -> Tag:
    if (cells := _extent(draft.table("region").get(name))) is None:
        return _group("region", _IN_THE_FILE, name=name)
    kinds = {"interval": "a range", "levels": "levels"}
    fields = [
        _select("kind", "takes", kinds, "levels" if "levels" in cells else "interval"),
        _text("low", "from", cells.get("low")),
        _text("high", "to", cells.get("high")),
        _text("step", "in steps of", cells.get("step"), placeholder="any"),
        _text("levels", "with commas between", _listed(cells.get("levels"))),
    ]
    if draft.kind == "formula" and draft.has_plain_blocks:
        fields.append(_box("hard", "hard to change", name in hard_to_change(draft)))
    return _group("region", *fields, name=name)


def _extent(given: Any) -> dict[str, Any] | None:
    """The cells of a factor's row; None if they cannot hold it."""
    given = {"interval": ["", ""]} if given is None else given
    match given if isinstance(given, dict) else {"levels": given}:
        case {"interval": [low, high], **rest} if rest.keys() <= {"step"}:
            return {"low": low, "high": high, "step": rest.get("step")}
        case {"levels": list(levels), **rest} if not (rest or ";" in "".join(map(str, levels))):
            return {"levels": levels}
    return None


def _values(draft: Draft) -> Iterator[Tag]:
    stance, entries = draft.theta
    if parameters := draft.parameters:
        yield _heading("values", "What you expect of the parameters")
    for name in parameters:
        if (cells := _range(entries.get(name))) is None:
            yield _group("theta", _IN_THE_FILE, name=name)
        else:
            low = _text("low", "guess, or lower end", cells["low"])
            yield _group("theta", low, _text("high", "upper end", cells.get("high")), name=name)
    if stance and parameters:
        yield _group("stance", _select("stance", "Over the ranges, be", _STANCES, stance))


def _range(given: Any) -> dict[str, Any] | None:
    """The cells of a parameter's row; None if they cannot hold it."""
    match given:
        case [low, high] | {"interval": [low, high]}:
            return {"low": low, "high": high}
    return None if isinstance(given, list | dict) else {"low": given}


def _heading(key: str, text: str) -> Tag:
    return tags.h2(text, id=f"heading-{key}")


def _group(group: str, *fields: TagChild, name: str = "", legend: str = "") -> Tag:
    """The last element is the place of a message."""
    key = id_of(group, name)
    return tags.fieldset(
        tags.legend(name or legend) if name or legend else None,
        *fields,
        tags.p(id=f"{key}-fault", class_="fault", role="alert"),
        id=key,
        data_group=group,
        data_name=name,
        aria_describedby=f"{key}-fault",
    )


def _listed(values: Any) -> Any:
    if not isinstance(values, list):
        return values
    texts = list(map(str, values))
    return ("; " if "," in "".join(texts) else ", ").join(texts)


def _text(key: str, label: str, value: Any, **more: str | bool) -> Tag:
    value = "" if value is None else str(value)
    field = tags.input(type="text", name=key, value=value, spellcheck="false", autocomplete="off")
    field.attrs.update(more)
    return tags.label(label, field, data_key=key)


def _box(key: str, label: str, ticked: bool) -> Tag:
    return tags.label(tags.input(type="checkbox", name=key, checked=ticked), label, class_="box")


def _select(key: str, label: str, options: Mapping[str, str], chosen: Any) -> Tag:
    """A value that the options lack is shown as the file's, and cannot be chosen again."""
    known = isinstance(chosen, str) and chosen in options
    listed = [tags.option(text, value=v, selected=v == chosen) for v, text in options.items()]
    own = None if known else tags.option(_IN_THE_FILE, value="", selected=True, disabled=True)
    return tags.label(label, tags.select(own, *listed, name=key), data_key=key)
