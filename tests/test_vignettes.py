"""Every vignette runs without a warning, and its rendered page is current."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

FOLDER = Path(__file__).parents[1] / "vignettes"
build = SimpleNamespace(**runpy.run_path(str(FOLDER / "build.py")))


def without_output(page):
    """Printed digits may differ between platforms, so only their place is kept."""
    return re.sub(r"^```text\n.*?^```$", "(output)", page, flags=re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("name", build.SCRIPTS)
def test_vignette_runs_and_its_page_is_current(name):
    files = build.render(build.SCRIPTS[name])
    mend = f"Run: python vignettes/build.py {name}"
    kept = {path.name for path in build.RENDERED.glob(f"{name}[-.]*")}
    assert kept == set(files), mend
    page = (build.RENDERED / f"{name}.md").read_text(encoding="utf-8")
    assert without_output(page) == without_output(files[f"{name}.md"].decode()), mend


def test_pages_and_index_match_the_scripts():
    index = (FOLDER / "README.md").read_text(encoding="utf-8")
    pages = {path.stem for path in build.RENDERED.glob("*.md")}
    assert pages == set(build.SCRIPTS) == set(re.findall(r"\(rendered/(\w+)\.md\)", index))
    assert pages


def test_a_page_holds_prose_code_output_and_figures_in_order(tmp_path):
    script = tmp_path / "tiny.py"
    script.write_text(
        "# %% [markdown]\n# # Title\n#\n# Prose.\n\n"
        "# %%\nimport matplotlib.pyplot as plt\nx = 6\n\n"
        "# %%\nprint(7 * x)\nplt.plot([0, x])\n"
    )
    files = build.render(script)
    assert files["tiny.md"].decode().split("\n\n")[:6] == [
        "# Title",
        "Prose.",
        "```python\nimport matplotlib.pyplot as plt\nx = 6\n```",
        "```python\nprint(7 * x)\nplt.plot([0, x])\n```",
        "```text\n42\n```",
        "![Figure 1, drawn by the code above](tiny-1.png)",
    ]
    assert files["tiny-1.png"].startswith(b"\x89PNG")
    assert build.render(script) == files


def test_a_warning_stops_the_build_at_its_line(tmp_path):
    script = tmp_path / "noisy.py"
    script.write_text("# %%\nimport warnings\n\n# %%\nwarnings.warn('unsure')\n")
    with pytest.raises(UserWarning, match="unsure") as caught:
        build.render(script)
    assert str(caught.traceback[-1].statement) == "warnings.warn('unsure')"
