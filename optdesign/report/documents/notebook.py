"""A result in a notebook. Nothing is computed or drawn, so it shows at once."""

from __future__ import annotations

from optdesign.report.facts import Facts
from optdesign.report.formats.blocks import Heading, Table, Text, tabulate
from optdesign.report.formats.page import as_html
from optdesign.report.text.verdict import key_figures, title


def result_html(facts: Facts) -> str:
    """The title, the design and its key figures, in the notebook's own style."""
    names, values, _ = zip(*key_figures(facts), strict=True)
    blocks = [
        Heading(title(facts), 4),
        Text(facts.design._title()),
        *tabulate(facts.design._shown(), 60, "result.design.to_frame()"),
        Table(names, [values], [True] * len(names)),
    ]
    # These classes keep Jupyter's MathJax from reading a level such as "$5" as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{as_html(blocks)}\n</div>'
