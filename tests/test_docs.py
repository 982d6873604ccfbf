"""The examples of the README and the manual run, and their links lead somewhere.

The blocks of a page run in order, in one namespace and one temporary folder that holds a copy of
``examples/``. A TOML or CSV block whose fence names a file, as in ``toml title="enzyme.toml"``, is
written there for the blocks that follow.
"""

import doctest
import re
import shlex
import shutil
import sys
import textwrap
import tomllib
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote, urlsplit

import matplotlib.pyplot as plt
import pytest

from optdesign.cli import main

ROOT = Path(__file__).parents[1]
MANUAL = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [*MANUAL, *sorted(ROOT.glob("vignettes/**/*.md"))]
FENCE = re.compile(r"^ *```(?P<language>\w*)(?P<info>[^\n]*)\n(?P<body>.*?)^ *```$", re.M | re.S)
SHELLS = {"sh", "bash", "shell", "console"}


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def commands(script):
    """Yield the arguments of each call of optdesign in a shell block, and skip other programs."""
    call = r"(?:^|&&|;)[ $]*(?:\S*python3? -m |\S*/)?optdesign +([^\n&;|>]+)"
    for arguments in re.findall(call, script.replace("\\\n", " "), re.M):
        yield shlex.split(arguments, comments=True)


def run_python(code, namespace, page, offset):
    if not code.startswith(">>>"):
        exec(compile("\n" * offset + code, page, "exec"), namespace)
        return
    test = doctest.DocTestParser().get_doctest(code, namespace, page.name, str(page), offset)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)
    namespace.update(test.globs)


def run_page(page, namespace):
    text = page.read_text(encoding="utf-8")
    for block in FENCE.finditer(text):
        language, body = block["language"], textwrap.dedent(block["body"])
        if title := re.search(r'title="([\w.-]+)"', block["info"]):
            Path(title[1]).write_text(body, encoding="utf-8")
        if language in {"python", "pycon"}:
            run_python(body, namespace, page, text.count("\n", 0, block.start("body")))
        elif language == "toml":
            tomllib.loads(body)
        elif language in SHELLS:
            for arguments in commands(body):
                assert main(arguments) == 0, f"optdesign {shlex.join(arguments)}"
        plt.close("all")


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The names that GitHub gives the headings of a page."""
    headings = re.findall(r"^#+ +(.+)$", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    for link in re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page))):
        url = urlsplit(link)
        if url.scheme:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        to_heading = url.fragment and target.suffix == ".md"
        if not target.exists() or (to_heading and unquote(url.fragment) not in anchors(target)):
            yield link


@pytest.fixture
def namespace(tmp_path, monkeypatch):
    """A reader's session. It is a module, so that dataclasses and pickle can find its classes."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    module = ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    return vars(module)


@pytest.mark.parametrize("page", MANUAL, ids=name_of)
@pytest.mark.slow
def test_examples_run(page, namespace):
    run_page(page, namespace)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_relative_links_resolve(page):
    assert list(broken_links(page)) == []


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("python\n1 / 0", ZeroDivisionError),
        ("python\n>>> 1 + 1\n3", AssertionError),
        ("sh\ncd . && optdesign solve missing.toml", AssertionError),
        ("console\n$ python -m optdesign solve \\\n  missing.toml  # why", AssertionError),
        ("toml\nkey =", tomllib.TOMLDecodeError),
    ],
)
def test_a_broken_example_is_caught(block, error, namespace, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"```{block}\n```\n")
    with pytest.raises(error):
        run_page(page, namespace)


def test_blocks_share_their_names_and_files(namespace, tmp_path):
    page = tmp_path / "page.md"
    blocks = ['csv title="a.csv"\nx', "python\n>>> n = 2", "python\nn *= 3"]
    page.write_text("".join(f"```{block}\n```\n" for block in blocks))
    run_page(page, namespace)
    assert (namespace["n"], Path("a.csv").read_text()) == (6, "x\n")


def test_a_broken_link_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`, c\n[1](#a-b-c) [2](page.md#d) [3](gone.md) `x[4](y)`\n")
    assert list(broken_links(page)) == ["page.md#d", "gone.md"]
