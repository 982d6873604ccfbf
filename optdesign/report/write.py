"""Writing a report in the format that its file's extension names."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from optdesign.errors import InputError
from optdesign.report.benefits import n_for
from optdesign.report.document import Block
from optdesign.report.markdown import as_markdown
from optdesign.report.on_comparison import comparison_document
from optdesign.report.on_result import result_document
from optdesign.report.page import as_page
from optdesign.result import Result
from optdesign.result.power import check_sigma, number_of_runs
from optdesign.result.precision import usual_size
from optdesign.solve.compiled import compiled_of
from optdesign.studies.comparison import Comparison
from optdesign.tables.atomic import FilePath, as_path, check_target, write_atomically

_HTML, _MARKDOWN = (".html", ".htm"), (".md", ".markdown")


def write_result(
    result: Result, path: FilePath, sigma: float, n: int | None, title: str | None, targets: Any
) -> None:
    """See `Result.report`."""
    runs = _sizes({"": result}, sigma, n)[""]
    if not isinstance(title, str | None):
        raise InputError(f"The title of a report is text; got {title!r:.60}.")
    if not isinstance(targets, Mapping):
        listed = targets if isinstance(targets, list | tuple) else [targets]
        targets = {str(target): target for target in listed}
    size = n_for(result, runs)
    powers = {name: result.power(text, sigma=sigma, n=size) for name, text in targets.items()}
    _write(partial(result_document, result, sigma, runs, title, powers), path)


def write_comparison(comparison: Comparison, path: FilePath, sigma: float, n: int | None) -> None:
    """See `Comparison.report`."""
    sizes = _sizes(comparison.results, sigma, n)
    _write(partial(comparison_document, comparison, sigma, n, sizes), path)


def _sizes(results: Mapping[str, Result], sigma: float, n: int | None) -> dict[str, float]:
    """The runs of each design. One that has only shares gets as many as the largest other."""
    first = next(iter(results.values()))
    check_sigma(compiled := compiled_of(first.problem), sigma)
    usual = max((r.n for r in results.values() if r.n), default=usual_size(first.design))
    return {name: number_of_runs(compiled, r.n or usual, n) for name, r in results.items()}


def _write(compose: Callable[[str], Iterable[Block]], path: FilePath) -> None:
    """Refuse a bad path at once, and write nothing until everything has been drawn."""
    target = as_path(path)
    suffix = target.suffix.lower()
    if suffix not in _HTML + _MARKDOWN:
        raise InputError(
            f"A report is written as .html or .md, but {target.name!r} ends otherwise. "
            "For a PDF, print the HTML page from a browser."
        )
    check_target(target.resolve(), path)
    blocks = list(compose(target.stem))
    text, files = (as_page(blocks), {}) if suffix in _HTML else as_markdown(blocks, target.stem)
    for name, data in files.items():
        write_atomically(target.with_name(name), data)
    write_atomically(target, text.encode("utf-8", "replace"))
