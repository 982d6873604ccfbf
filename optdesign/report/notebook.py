"""A result in a notebook. Nothing is computed or drawn, so it shows at once."""

from __future__ import annotations

from typing import TYPE_CHECKING

from optdesign.report.document import Heading, Table, Text, tabulate
from optdesign.report.page import as_html
from optdesign.result.summary import title
from optdesign.result.verdict import key_figures

if TYPE_CHECKING:
    from optdesign.result import Result


def result_html(result: Result) -> str:
    """The title, the design and its key figures, in the notebook's own style."""
    names, values, _ = zip(*key_figures(result), strict=True)
    blocks = [
        Heading(title(result), 4),
        Text(result.design._title()),
        *tabulate(result.design._shown(), 60, "result.design.to_frame()"),
        Table(names, [values], [True] * len(names)),
    ]
    # These classes keep Jupyter's MathJax from reading a level such as "$5" as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{as_html(blocks)}\n</div>'
