"""A result in a notebook. Nothing is computed or drawn, so it shows at once."""

from __future__ import annotations

from typing import TYPE_CHECKING

from optdesign.certificate.certificate import stated_exactly
from optdesign.report.document import Heading, Table, Text, tabulate
from optdesign.report.page import as_html
from optdesign.result.summary import bound_of, title

if TYPE_CHECKING:
    from optdesign.result import Result


def key_figures(result: Result) -> list[tuple[str, str]]:
    """The loss and the bound, and the worst efficiency where there is one."""
    certificate = result.certificate
    figures = [
        ("Loss", f"{result.loss:.8g}"),
        ("Efficiency bound", bound_of(result)),
    ]
    if exactly := stated_exactly(certificate):
        figures.append(("Among its size", exactly))
    if certificate.worst_efficiency is not None:
        figures.append(("Worst efficiency", f"{certificate.worst_efficiency:.4f}"))
    return figures


def result_html(result: Result) -> str:
    """The title, the design and its key figures, in the notebook's own style."""
    names, values = zip(*key_figures(result), strict=True)
    blocks = [
        Heading(title(result), 4),
        Text(result.design._title()),
        *tabulate(result.design.to_frame(), 60, "result.design.to_frame()"),
        Table(names, [values], [True] * len(names)),
    ]
    # These classes keep Jupyter's MathJax from reading a level such as "$5" as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{as_html(blocks)}\n</div>'
