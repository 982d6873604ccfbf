"""A problem file as the form reads and changes it.

Whatever is typed goes into the file, even a word where a number belongs. So the library is the only
judge, and the form can always be drawn again from the file alone.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeAlias

from optdesign._util.columns import is_number
from optdesign.app.rewriting import rewritten
from optdesign.errors import InputError
from optdesign.files.problem_files import Parts, plain_data
from optdesign.files.problem_parts import Folder
from optdesign.symbolic import to_spec
from optdesign.symbolic.declaration import likely_factors
from optdesign.symbolic.model import has_scale
from optdesign.symbolic.parse.parser import parse
from optdesign.symbolic.parse.tokens import quote

Table: TypeAlias = dict[str, Any]
Typed: TypeAlias = Mapping[str, str]

TERMS = ("main", "pairs", "quadratic")
DETAILS = {"C": "target", "ED": "share", "TD": "effect"}
"""The criteria that need one more value, and its key."""
_NO_FACTORS, _NO_PARAMETERS = ("constraints", "candidates"), ("optimism",)
_WHOLE_PRIORS = {"scenarios", "draws", "multivariate_normal"}


def as_value(text: str) -> Any:
    """A number if the text is one, and otherwise the text. 0,5 is one, but 1,500 could be two."""
    text = text.strip()
    is_decimal = re.fullmatch(r"-?(?![1-9]\d{0,2},\d{3}$)\d+,\d+", text)
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text.replace(",", ".") if is_decimal else text)
    return text


def as_values(text: str) -> list[Any]:
    """All numbers, or else all text. In 6,5; 7,0 and in 6,5, 7,0 there are two."""
    mark = ";" if ";" in text else r",(?!\d)|(?<!\d)," if ", " in text else ","
    texts = [part.strip() for part in re.split(mark, text) if part.strip()]
    values = list(map(as_value, texts))
    return values if all(map(is_number, values)) else texts


class Draft:
    """`shelf` keeps the entries of names that have left the formula, as they may come back."""

    def __init__(self, text: str, folder: Folder, shelf: dict[tuple[str, str], Any]) -> None:
        self.data, self._text, self._folder, self._shelf = plain_data(text), text, folder, shelf

    def table(self, key: str) -> Table:
        """One of the file's tables; an empty one if it has something else there."""
        return dict(found) if isinstance(found := self.data.get(key), dict) else {}

    @property
    def _parts(self) -> Parts:
        """Without any blocks, which bring no names and may be unfinished."""
        left_out = "structure" if self.has_plain_blocks else ""
        return Parts({key: v for key, v in self.data.items() if key != left_out}, self._folder)

    @property
    def model(self) -> Table:
        """A model of the catalogue is spelt out, so that its formula can be changed."""
        name = self.data.get("model")
        given = {"name": name} if isinstance(name, str) else self.table("model")
        return ("name" in given and self._spelt_out) or given

    @cached_property
    def _spelt_out(self) -> Table:
        """The keys of the model that the file names; none if the catalogue refuses it."""
        try:
            spec = to_spec(self._parts.individual)
        except InputError:
            return {}
        if len(means := spec.get("mean", [])) == 1:
            spec["mean"] = means[0]
        return {k: v for k, v in spec.items() if v and k not in ("kind", "catalogue")}

    @property
    def kind(self) -> str:
        """The key of its one formula, "mean" or "formula"; empty if it has no such thing."""
        return next((k for k in ("mean", "formula") if isinstance(self.model.get(k), str)), "")

    @property
    def names(self) -> list[str]:
        """Those in a mean that are factors or parameters."""
        with suppress(InputError):
            names = parse(self.model["mean"], response=True).names
            known = self.model.get("constants")
            return [name for name in names if not (isinstance(known, dict) and name in known)]
        return []

    @property
    def factors(self) -> list[str]:
        """Those that the region must give."""
        region = self.data.get("region", {})
        if not isinstance(region, dict) or "candidates" in region:
            return []
        with suppress(InputError):
            return self._parts.factors
        return [name for name in region if name not in _NO_FACTORS]

    @property
    def theta(self) -> tuple[str, Table]:
        """The kind of uncertainty, which is empty for guesses, and the entry of each parameter."""
        given = self.table("theta")
        if len(given) == 1 and isinstance(inner := next(iter(given.values())), dict):
            return next(iter(given)), dict(inner)
        return "", given

    @property
    def parameters(self) -> list[str]:
        """Those that take a value each. A linear model of a measurement needs none."""
        entries, is_normal = self.theta[1], self.model.get("family", "gaussian") == "gaussian"
        if entries.keys() & _WHOLE_PRIORS or (self.kind == "formula" and is_normal and not entries):
            return []
        with suppress(InputError):
            return list(self._parts.parameters())
        return [name for name in entries if name not in _NO_PARAMETERS]

    @property
    def aim(self) -> tuple[str, Any]:
        """The criterion's name and any value that it needs; no name if there is more to it."""
        given = self.table("criterion") or {"name": self.data.get("criterion", "D")}
        name = str(given.pop("name", "")).upper()
        detail = given.pop(DETAILS.get(name, ""), "")
        return ("", "") if given or isinstance(detail, list | dict) else (name, detail)

    @property
    def terms(self) -> str:
        """Which of `TERMS` a linear formula has; empty if it is the user's own."""
        right, factors = "".join(self.model["formula"].rpartition("~")[2].split()), self.factors
        return next(
            (t for t in TERMS if right in ("", "".join(self._right(factors, t).split()))), ""
        )

    @property
    def has_sigma(self) -> bool:
        """Whether the errors have a size that the model leaves open."""
        with suppress(InputError):
            model = self._parts.individual
            return has_scale(model) and "population" not in self.data
        return True

    @property
    def has_plain_blocks(self) -> bool:
        """Whether its structure is none, or one kind of blocks."""
        return "structure" not in self.data or "blocks" in self.table("structure")

    def _right(self, factors: list[str], terms: str) -> str:
        """A factor has a square if it has numbers between its ends."""
        region, names = self.table("region"), list(map(quote, factors))
        if terms == "main" or not names:
            return " + ".join(names)
        curved = [quote(name) for name in factors if _can_curve(region.get(name, {}))]
        if terms == "quadratic" and curved == names:
            return f"quad({', '.join(names)})"
        squares = [f" + I({name}^2)" for name in curved if terms == "quadratic"]
        return f"({' + '.join(names)})^2{''.join(squares)}"

    def changed(self, group: str, name: str, typed: Typed) -> str:
        """The file after a change in one group of fields. Its comments stay."""
        terms = self.terms if self.kind == "formula" else ""
        match group:
            case "formula":
                self._set_formula(typed["text"])
            case "family":
                rest = {k: v for k, v in self.model.items() if k not in ("link", "dispersion")}
                self._put("model", rest | {"family": typed["family"]})
            case "roles":
                roles = {each: bool(typed.get(f"name {each}")) for each in self.names}
                self._shelf.update({("role", each): role for each, role in roles.items()})
                self._set_model({"factors": [each for each in roles if roles[each]]})
            case "table":
                names, terms = map(str.strip, re.split("[,;]", typed["names"])), typed["terms"]
                self._set_terms(list(dict.fromkeys(filter(None, names))), terms)
            case "region":
                self._set_extent(name, typed)
            case "constraints":
                lines = [line.strip() for line in typed["text"].splitlines() if line.strip()]
                self._put("region", self.table("region") | {"constraints": lines})
            case "theta":
                low, high = as_value(typed["low"]), as_value(typed["high"])
                stance, entries = self.theta
                self._set_theta(stance, entries | {name: low if high == "" else [low, high]})
            case "stance":
                entries = {k: v for k, v in self.theta[1].items() if k not in _NO_PARAMETERS}
                self._set_theta(typed["stance"], entries)
            case "aim" | "detail" if aim := typed.get("aim", self.aim[0]):
                key = DETAILS.get(aim, "")
                value = self._shelf.setdefault(("aim", key), "")
                value = self._shelf["aim", key] = as_value(typed.get("value", str(value)))
                self.data["criterion"] = {"name": aim, key: value} if key else aim
            case "blocks":
                sizes, ratio = as_values(typed["sizes"]), as_value(typed["ratio"])
                self._set_blocks({"blocks": sizes, "variance_ratio": ratio})
            case "solve":
                chosen = {"method": typed["method"].replace("auto", "")} if typed["method"] else {}
                n = as_value(typed.get("n", ""))
                self._put("solve", self.table("solve") | chosen | {"n": n})
        if group in ("formula", "family", "roles", "table", "region"):
            self._follow_with_region()
            if group in ("table", "region") and terms == "quadratic":
                self._set_terms(self.factors, terms)
            if parameters := self.parameters:
                stance, entries = self.theta
                self._set_theta(stance, self._kept("theta", entries, parameters, ""))
        return rewritten(self._text, self.data)

    def _put(self, key: str, table: Table) -> None:
        """Set a table, without its empty values. The file does without an empty table."""
        self.data[key] = {name: value for name, value in table.items() if value not in ("", [])}
        if not self.data[key] and key != "region":
            del self.data[key]

    def _set_formula(self, text: str) -> None:
        """A name keeps its role once it has been ticked, or been given a range or a guess."""
        for name in self.table("region"):
            self._shelf.setdefault(("role", name), True)
        for name in self.theta[1]:
            self._shelf.setdefault(("role", name), False)
        self._set_model({self.kind: text})
        if self.kind == "mean" and (names := self.names):
            free = [name for name in names if self._shelf.get(("role", name), True)]
            known = [name for name in free if ("role", name) in self._shelf]
            self._set_model({"factors": known or likely_factors(free)})

    def _set_model(self, changes: Table) -> None:
        """Any list of its parameters would be out of date."""
        self.data["model"] = {k: v for k, v in self.model.items() if k != "parameters"} | changes

    def _set_terms(self, factors: list[str], terms: str) -> None:
        if terms:
            left, tilde, _ = self.model["formula"].rpartition("~")
            self._set_formula(f"{left}{tilde} {self._right(factors, terms)}".strip())

    def _set_extent(self, name: str, typed: Typed) -> None:
        low, high, step = (as_value(typed[key]) for key in ("low", "high", "step"))
        extent: Table = {"interval": [low, high]} | ({} if step == "" else {"step": step})
        extent = {"levels": as_values(typed["levels"])} if typed["kind"] == "levels" else extent
        self._put("region", self.table("region") | {name: extent})
        if "hard" in typed and bool(typed["hard"]) != (name in hard_to_change(self)):
            others = [each for each in hard_to_change(self) if each != name]
            self._set_blocks({"hard_to_change": others + [name] * bool(typed["hard"])})

    def _set_blocks(self, changes: Table) -> None:
        """Blocks displace `n`, and a split plot gets a variance ratio, until they are removed."""
        old, ratio = self.table("structure"), ("structure", "variance_ratio")
        new = {key: value for key, value in (old | changes).items() if value not in ("", [])}
        if "hard_to_change" in new and "variance_ratio" not in new:
            new["variance_ratio"] = self._shelf[ratio] = 1
        elif "hard_to_change" not in new and self._shelf.pop(ratio, 0) == new.get("variance_ratio"):
            del new["variance_ratio"]
        if not new or (old.get("blocks") and not new.keys() & {"blocks", "hard_to_change"}):
            self._put("structure", {})
            self._put("solve", {"n": self._shelf.pop(("solve", "n"), "")} | self.table("solve"))
            return
        self.data["structure"], solve = {"blocks": []} | new, self.table("solve")
        if "n" in solve:
            self._shelf["solve", "n"] = solve.pop("n")
            self._put("solve", solve)

    def _set_theta(self, stance: str, entries: Table) -> None:
        entries = {name: value for name, value in entries.items() if value != ""}
        stance = self._shelf["stance", ""] = stance or self._shelf.get(("stance", ""), "regret")
        if any(isinstance(value, list | dict) for value in entries.values()):
            self._put("theta", {stance: entries})
        else:
            self._put("theta", {k: v for k, v in entries.items() if k not in _NO_PARAMETERS})

    def _follow_with_region(self) -> None:
        """Give it the factors that the formula now has."""
        if not (factors := self.factors):
            return
        region = self.table("region")
        usual = {"interval": [-1, 1]} if self.kind == "formula" else ""
        if hard := hard_to_change(self):
            renamed = _renamed(region, factors)
            hard = [renamed.get(str(name), name) for name in hard]
            self._set_blocks({"hard_to_change": [name for name in hard if name in factors]})
        self._put("region", self._kept("region", region, factors, usual))

    def _kept(self, key: str, entries: Table, names: list[str], usual: Any) -> Table:
        """The entries of these names. One that takes the place of another inherits its entry."""
        for old, new in _renamed(entries, names).items():
            self._shelf.setdefault((key, new), entries[old])
        rest = {n: entries.pop(n) for n in (*_NO_FACTORS, *_NO_PARAMETERS) if n in entries}
        self._shelf.update({(key, n): value for n, value in entries.items() if n not in names})
        return {n: entries.get(n, self._shelf.pop((key, n), usual)) for n in names} | rest


def _renamed(entries: Table, names: list[str]) -> dict[str, str]:
    """The old and the new name, if just one has gone and one has come."""
    gone = [name for name in entries if name not in (*names, *_NO_FACTORS, *_NO_PARAMETERS)]
    come = [name for name in names if name not in entries]
    return {gone[0]: come[0]} if len(gone) == len(come) == 1 else {}


def hard_to_change(draft: Draft) -> list[Any]:
    """The factors that stay the same within a block."""
    names = draft.table("structure").get("hard_to_change", [])
    return list(names) if isinstance(names, list) else [names]


def _can_curve(extent: Any) -> bool:
    levels = extent.get("levels") if isinstance(extent, dict) else extent
    is_list = isinstance(levels, list)
    return levels is None or (is_list and len(levels) > 2 and all(map(is_number, levels)))
