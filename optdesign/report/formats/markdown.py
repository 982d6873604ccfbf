"""A document as Markdown, with its figures and tables of data in files beside it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from urllib.parse import quote

from optdesign.report.formats import blocks as doc

_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_LONGEST_LINE = 240  # characters of LaTeX that fit across a page


def as_markdown(blocks: Sequence[doc.Block], stem: str) -> tuple[str, dict[str, bytes]]:
    """Return the text and the files to which it refers; the figures' names start with `stem`."""
    blocks = list(_unfolded(blocks))
    files = {_filename(b, stem): b.png for b in blocks if isinstance(b, doc.Picture)}
    files |= {b.filename: b.data for b in blocks if isinstance(b, doc.Attachment)}
    folded = [b.file for b in blocks if isinstance(b, doc.Fold) and b.file]
    files |= {_filename(file, stem): file.data for file in folded}
    return "\n\n".join(_paragraph(block, stem) for block in blocks) + "\n", files


def _unfolded(blocks: Sequence[doc.Block]) -> Iterator[doc.Block]:
    for block in blocks:
        if isinstance(block, doc.Fold) and block.file is None:
            yield doc.Heading(block.title, 3)
            yield from _unfolded(block.blocks)
        else:
            yield block


def _filename(block: doc.Picture | doc.Attachment, stem: str) -> str:
    name = f"{block.name}.png" if isinstance(block, doc.Picture) else block.filename
    return f"{stem}-{name}"


def _paragraph(block: doc.Block, stem: str) -> str:
    match block:
        case doc.Heading(text, level):
            return f"{'#' * level} {_escaped(text)}"
        case doc.Text(text):
            return _escaped(text)
        case doc.Notice(text):
            return f"**Note.** {_escaped(text)}"
        case doc.Fold(title, _, file):
            assert file is not None
            return f"[{_escaped(title)}]({quote(_filename(file, stem))})"
        case doc.Fields(pairs):
            return "\n".join(f"- **{_escaped(name)}:** {_escaped(text)}" for name, text in pairs)
        case doc.Table(header, rows, numeric):
            lines = [[_escaped(text) for text in cells] for cells in (header, *rows)]
            lines.insert(1, ["---:" if right else ":---" for right in numeric])
            return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
        case doc.Equation(pieces):
            return f"$$\n{_broken([piece.latex for piece in pieces])}\n$$"
        case doc.Picture(_, description, _):
            return f"![{_escaped(description)}]({quote(_filename(block, stem))})"
        case doc.Code(text, language):
            fence = "`" * max([3, *(len(ticks) + 1 for ticks in re.findall("`+", text))])
            return f"{fence}{language}\n{text}\n{fence}"
        case doc.Attachment(filename, _):
            return f"The code reads [{_escaped(filename)}]({quote(filename)})."


def _escaped(text: str) -> str:
    """Keep text on one line, and keep it from being read as markup, a link or mathematics."""
    line = " ".join(text.replace("\n", "; ").split()).translate(_ENTITIES)
    return re.sub(r"[\\`*\[\]|$~#^@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)", r"\\\g<0>", line)


def _broken(pieces: Sequence[str]) -> str:
    lines = [""]
    for piece in pieces:
        if len(lines[-1]) > 40 and len(lines[-1] + piece) > _LONGEST_LINE:
            lines.append(r"\quad")
        lines[-1] = " ".join([*lines[-1].split(), *piece.split()])
    if len(lines) == 1:
        return lines[0]
    return "\\begin{aligned}\n&" + " \\\\\n&".join(lines) + "\n\\end{aligned}"
