"""Run the vignettes and write their pages: ``python vignettes/build.py [NAME ...]``.

A vignette is a script in the percent format. Its page holds the prose, the code, what each cell
printed and the figures that it drew. The name README stands for the README's figures.
"""

import argparse
import io
import re
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import pandas as pd

FOLDER = Path(__file__).resolve().parent
RENDERED = FOLDER / "rendered"
SCRIPTS = {path.stem: path for path in sorted(FOLDER.glob("*.py")) if path.stem != "build"}


class Cell(NamedTuple):
    """A passage of Markdown or of code, and the number of lines above it in its script."""

    is_code: bool
    text: str
    offset: int

    def markdown(self) -> str:
        """The cell as it stands on the page."""
        return f"```python\n{self.text}\n```" if self.is_code else self.text


def cells(script: Path) -> list[Cell]:
    """Split a script at its ``# %%`` lines."""
    source = script.read_text(encoding="utf-8")
    found = []
    for match in re.finditer(r"^# %%([^\n]*)\n(.*?)(?=^# %%|\Z)", source, re.M | re.S):
        is_code = "[markdown]" not in match[1]
        text = match[2] if is_code else re.sub(r"^# ?", "", match[2], flags=re.M)
        found.append(Cell(is_code, text.rstrip(), source.count("\n", 0, match.start(2))))
    return found


def render(script: Path) -> dict[str, bytes]:
    """Run a script in a temporary folder, and return its page and figures by file name.

    A warning is an error, so that no page shows an uncertified design unawares.
    """
    namespace: dict[str, Any] = {"__name__": "__main__"}
    parts = []
    figures: dict[str, bytes] = {}
    with (
        tempfile.TemporaryDirectory() as folder,
        chdir(folder),
        warnings.catch_warnings(action="error"),
        pd.option_context("display.width", 100, "display.max_columns", None),
    ):
        plt.close("all")
        for cell in cells(script):
            parts.append(cell.markdown())
            if not cell.is_code:
                continue
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile("\n" * cell.offset + cell.text, script, "exec"), namespace)
            if lines := [line.rstrip() for line in printed.getvalue().rstrip().splitlines()]:
                parts.append("\n".join(["```text", *lines, "```"]))
            for image in _take_figures():
                number = len(figures) + 1
                name = f"{script.stem}-{number}.png"
                figures[name] = image
                parts.append(f"![Figure {number}, drawn by the code above]({name})")
    parts.append(
        f"---\n\nBuilt from [{script.name}](../{script.name}). [All vignettes](../README.md)."
    )
    return {f"{script.stem}.md": "\n\n".join(parts).encode() + b"\n", **figures}


def draw_readme() -> None:
    """Run the README's example, and keep its figures beside the manual."""
    text = (FOLDER.parent / "README.md").read_text(encoding="utf-8")
    with redirect_stdout(io.StringIO()):
        exec(text.split("```python\n")[1].split("```")[0], {})
    for number, image in enumerate(_take_figures(), 1):
        (FOLDER.parent / "docs" / f"readme-{number}.png").write_bytes(image)


def _take_figures() -> list[bytes]:
    """Close the open figures, and return them as PNG."""
    images = []
    for number in plt.get_fignums():
        image = io.BytesIO()
        plt.figure(number).savefig(image, format="png", dpi=90, metadata={"Software": None})
        images.append(image.getvalue())
    plt.close("all")
    return images


def main() -> None:
    """Rebuild the named pages, or all of them."""
    parser = argparse.ArgumentParser(description="Rebuild the pages in vignettes/rendered.")
    parser.add_argument("names", nargs="*", metavar="NAME", help="a vignette; by default all")
    known = [*SCRIPTS, "README"]
    names = [Path(name).stem for name in parser.parse_args().names] or known
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no vignette is called {unknown[0]}; choose from {', '.join(known)}")
    plt.switch_backend("agg")
    RENDERED.mkdir(exist_ok=True)
    for name in names:
        if name == "README":
            draw_readme()
            continue
        files = render(SCRIPTS[name])
        for old in RENDERED.glob(f"{name}-*.png"):
            old.unlink()
        for file, content in files.items():
            (RENDERED / file).write_bytes(content)
        print(f"Wrote {RENDERED.name}/{name}.md")


if __name__ == "__main__":
    main()
