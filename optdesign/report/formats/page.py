"""A document as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from html import escape
from importlib import resources

from optdesign.report.formats import blocks as doc

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
<main>
{body}
</main>
</body>
</html>
"""
_UNBROKEN = "σ&nbsp;=&nbsp;"


def as_page(blocks: Sequence[doc.Block]) -> str:
    """Write a whole page, named after its first heading."""
    title = next(block.text for block in blocks if isinstance(block, doc.Heading))
    style = resources.files("optdesign.report.formats").joinpath("page.css").read_text("utf-8")
    return _PAGE.format(title=escape(title), style=style, body=as_html(blocks))


def as_html(blocks: Sequence[doc.Block]) -> str:
    """Write the blocks alone."""
    return "\n".join(map(_element, blocks))


def _element(block: doc.Block) -> str:
    match block:
        case doc.Heading(text, level):
            return f"<h{level}>{escape(text)}</h{level}>"
        case doc.Text(text):
            return f"<p>{escape(text).replace('σ = ', _UNBROKEN)}</p>"
        case doc.Notice(text):
            return f'<p class="notice">{escape(text)}</p>'
        case doc.Fold(title, blocks, _):
            return f"<details><summary>{escape(title)}</summary>\n{as_html(blocks)}\n</details>"
        case doc.Fields(pairs):
            items = (f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>" for name, value in pairs)
            return f"<dl>{''.join(items)}</dl>"
        case doc.Table(header, rows, numeric):
            body = "\n".join(_row("td", cells, numeric) for cells in rows)
            table = f"<thead>{_row('th', header, numeric)}</thead>\n<tbody>{body}</tbody>"
            return f'<div class="wide"><table>{table}</table></div>'
        case doc.Equation(pieces):
            parts = (f'<math displaystyle="true">{piece.mathml}</math>' for piece in pieces)
            return f'<div class="equation">{" ".join(parts)}</div>'
        case doc.Picture(_, description, png):
            return f'<img alt="{escape(description)}" src="{_inlined("image/png", png)}">'
        case doc.Code(text, language):
            return f'<pre><code class="language-{language}">{escape(text, False)}</code></pre>'
        case doc.Attachment(filename, data):
            link = f'download="{escape(filename)}" href="{_inlined("application/json", data)}"'
            return f"<p>The code reads <a {link}>{escape(filename)}</a>; save it first.</p>"


def _row(tag: str, cells: Sequence[str], numeric: Sequence[bool]) -> str:
    kinds = ["" if right else ' class="text"' for right in numeric]
    parts = (f"<{tag}{k}>{escape(text)}</{tag}>" for k, text in zip(kinds, cells, strict=True))
    return f"<tr>{''.join(parts)}</tr>"


def _inlined(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
