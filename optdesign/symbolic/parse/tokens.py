"""Cut the text of a formula into tokens."""

from __future__ import annotations

import re
from itertools import pairwise
from typing import NamedTuple

from optdesign.errors import InputError

MAX_LENGTH = 20_000

#: R's names: letters of any script, digits, dots and underscores, with no digit in front.
NAME = r"(?:[^\W\d]|\.(?!\d))[\w.\u0300-\u036f]*"

_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<lag>previous\s*\(\s*(?P<lagged>{NAME}|`[^`]+`)\s*\))
    |(?P<name>{NAME})
    |(?P<quoted>`[^`]+`)
    |(?P<string>"[^"]*"|'[^']*')
    |(?P<operator>\*\*|<=|>=|==|!=|&&|\|\||%%|%/%|%in%|[-+*/^(),<>=!&|~:\[\]])""",
    re.VERBOSE,
)
BRACKETS = "Group with round brackets, and put a name that holds other brackets in `backticks`."
_CALL = re.compile(r"\s*\(")
_SUPERSCRIPT = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹]")
_ARROW = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|(?P<arrow><<?-)""")
_SYNONYMS = {"**": "^", "&&": "&", "||": "|"}
_MENDS = {
    "−–—‐‑": "Write a plain hyphen, -, for a minus.",
    "×·⋅∗": "Write * for a product.",
    "÷∕": "Write / for a quotient.",
    "≤": "Write <=.",
    "≥": "Write >=.",
    "≠": "Write !=.",
    "√": "Write sqrt(...).",
    "{}": f"{BRACKETS} List values as in x %in% c(1, 2).",
    "“”‘’": 'Write plain quotes, as in "a".',
    "\"'`": "Close the quotes.",
    "%": "Write %% for a remainder, %in% for membership, and 0.05 for 5%.",
}


class Token(NamedTuple):
    """A number, name, string, operator or the end, with its place in the text."""

    kind: str
    text: str
    start: int


def located(text: str, position: int, problem: str, mend: str = "") -> InputError:
    """Return an error that shows the text around `position`, with a caret beneath."""
    first = max(0, position - 50)
    lead = "..." if first else ""
    excerpt = "".join(c if c.isprintable() else " " for c in text[first : position + 30])
    rest = "..." if len(text) > position + 30 else ""
    caret = " " * (len(lead) + position - first) + "^"
    lines = [f"{problem} at position {position + 1}:", f"    {lead}{excerpt}{rest}", f"    {caret}"]
    return InputError("\n".join([*lines, mend]).rstrip())


def check_text(text: object) -> str:
    """Return `text` if it can be a formula at all."""
    if not isinstance(text, str):
        raise InputError(f"A formula must be text, not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The formula is too long: {len(text):,} characters, and the limit is {MAX_LENGTH:,}."
        )
    if not text.strip():
        raise InputError("The formula is empty. Write an expression such as 'a * x / (b + x)'.")
    return text


def refuse_assignment(text: str) -> None:
    """Refuse R's arrow outside quotes, which would otherwise read as "less than minus"."""
    for match in _ARROW.finditer(text):
        if match["arrow"]:
            mend = "Write y ~ ... to name the response, or x < -1, with a space, to compare."
            raise located(text, match.start(), "Syntax error: an assignment", mend)


def tokenize(text: str) -> list[Token]:
    """Return the tokens of `text`, the last of which is its end."""
    refuse_assignment(check_text(text))
    tokens = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            character = text[position]
            mend = next((mend for keys, mend in _MENDS.items() if character in keys), "Remove it.")
            raise located(text, position, f"Syntax error: unexpected {character!r}", mend)
        kind, word = str(match.lastgroup), match.group()
        if kind == "name" and (raised := _SUPERSCRIPT.search(word)):
            problem = "Syntax error: a superscript"
            raise located(text, position + raised.start(), problem, "Write a power as x^2.")
        if text.startswith("//", position):
            raise located(text, position, "Syntax error: unexpected '//'", "Write %/% for it.")
        if kind == "lag":  # one name, which `symbolic/lags.py` gives its meaning
            tokens.append(Token("quoted", f"previous({match['lagged'].strip('`')})", position))
        elif kind == "name" and word == "previous" and _CALL.match(text, match.end()):
            mend = "Put any function around it, as in C(previous(arm)) or I(previous(dose)^2)."
            raise located(text, position, "previous() takes only the name of a factor", mend)
        elif kind in ("quoted", "string"):
            tokens.append(Token(kind, word[1:-1], position))
        elif kind != "space":
            tokens.append(Token(kind, _SYNONYMS.get(word, word), position))
        position = match.end()
    return [*tokens, Token("end", "", len(text))]


def arguments(call: str) -> tuple[list[str], dict[str, str]]:
    """Return the text of each argument of a call, by position and by keyword."""
    positional, keywords, depth, start = [], {}, 0, 2
    found = tokenize(call)
    for index, token in enumerate(found):
        symbol = token.text if token.kind == "operator" else ""
        if depth == 1 and symbol in (",", ")"):
            named = index > start + 1 and found[start + 1][:2] == ("operator", "=")
            text = call[found[start + 2 * named].start : token.start].strip()
            if named and (key := found[start]).text in keywords:
                problem = f"The argument {key.text!r} is given twice"
                raise located(call, key.start, problem, "Keep one.")
            if named:
                keywords[found[start].text] = text
            elif text:
                positional.append(text)
            start = index + 1
        depth += (symbol in ("(", "[")) - (symbol in (")", "]"))
    return positional, keywords


def split_at(text: str, name: str) -> list[str]:
    """Return the parts of `text` between the places where it uses a name."""
    parts, start = [], 0
    for token, following in pairwise(tokenize(text)):
        if token.kind in ("name", "quoted") and token.text == name:
            parts.append(text[start : token.start])
            start = len(text[: following.start].rstrip())
    return [*parts, text[start:]]


def quote(name: str) -> str:
    """Return `name` as a formula spells it: in backticks unless it is a plain name."""
    return name if re.fullmatch(NAME, name) and not _SUPERSCRIPT.search(name) else f"`{name}`"
