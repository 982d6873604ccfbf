"""The files that a command is asked to write: checked before the work, and written after it."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from optdesign.errors import InputError
from optdesign.tables.atomic import as_path, write_atomically

_ENDINGS = {
    "save": (".json",),
    "runs": (".csv", ".tsv", ".xlsx"),
    "prior": (".csv", ".tsv", ".xlsx"),
    "plot": (".png", ".svg", ".pdf"),
    "report": (".html", ".md"),
}
KINDS = tuple(_ENDINGS)


def check_outputs(outputs: Mapping[str, str], inputs: Sequence[Path]) -> None:
    """Refuse a file that cannot be written, or that would replace an input."""
    for kind, name in outputs.items():
        target = Path(os.path.realpath(as_path(name)))
        if fault := _fault(target, inputs):
            raise InputError(f"Cannot write --{kind} {name}: {fault}.")
        if Path(name).suffix.lower() not in _ENDINGS[kind]:
            raise InputError(
                f"The name in --{kind} {name} must end in {' or '.join(_ENDINGS[kind])}."
            )


def _fault(target: Path, inputs: Sequence[Path]) -> str | None:
    if not target.parent.is_dir():
        return f"the folder {target.parent} does not exist. Create it first"
    exists = target.exists()
    if exists and not target.is_file():
        return "that is not a file. Give the name of one"
    if exists and any(map(target.samefile, inputs)):
        return "that file is an input of this command. Choose another name"
    if not os.access(target.parent, os.W_OK) or (exists and not os.access(target, os.W_OK)):
        return "it or its folder is read-only. Choose another place"
    return None


def write_figure(figure: Any, name: str) -> None:
    """Write a figure in the format that the name ends in, and close it."""
    from matplotlib import pyplot

    picture = io.BytesIO()
    figure.savefig(picture, format=Path(name).suffix[1:].lower(), dpi=150, bbox_inches="tight")
    pyplot.close(figure)
    write_atomically(name, picture.getvalue())
