"""MkDocs hooks that gather the README, the manual, the vignettes and the docstrings into one site.

The pages keep their places in the repository, so that their links work there and here alike.
"""

from __future__ import annotations

import inspect
import re
from importlib import import_module
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_SOURCES = (
    "README.md",
    "docs/**/*.md",
    "docs/*.png",
    "docs/*.css",
    "vignettes/*.*",
    "vignettes/rendered/*",
    "examples/*",
)
_MODULES = ("", ".criteria", ".models", ".swarm", ".extend", ".files.tables")
_EVERY_METHOD = '\n    options:\n      filters: ["!^_"]'
#: What public calls return, beside the classes that are public themselves.
_RETURNED = (
    "optdesign.studies.sizing.SampleSize",
    "optdesign.studies.sizing.EfficiencyCurve",
    "optdesign.analysis.pilot.Fit",
    "optdesign.analysis.planning.best.BestSettings",
    "optdesign.analysis.simulation.Simulation",
    "optdesign.analysis.contrasts.planning.TrialSize",
    "optdesign.analysis.contrasts.analysis.Analysis",
)


def on_config(config: Any) -> None:
    """Add the vignettes and the API reference to the navigation."""
    listed = re.findall(
        r"\((rendered/\w+\.md)\)", (ROOT / "vignettes/README.md").read_text("utf-8")
    )
    vignettes = [f"vignettes/{page}" for page in ["README.md", *listed]]
    config.nav.insert(3, {"Vignettes": vignettes})
    config.nav.append({"API reference": [f"api/optdesign{name}.md" for name in _MODULES]})


def on_files(files: Files, config: Any) -> Files:
    """Keep the theme's files, and take the pages from the whole repository."""
    found = [file for file in files if file.src_dir != config.docs_dir]
    for path in (path for pattern in _SOURCES for path in sorted(ROOT.glob(pattern))):
        name = path.relative_to(ROOT).as_posix()
        found.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    for name in _MODULES:
        text = _reference(f"optdesign{name}", _RETURNED * (not name))
        found.append(File.generated(config, f"api/optdesign{name}.md", content=text))
    return Files(found)


def _reference(name: str, further: tuple[str, ...]) -> str:
    """A page with the docstring of each public class and function of a module."""
    module = import_module(name)
    members = [getattr(module, each) for each in module.__all__]
    paths = [
        f"{each.__module__}.{each.__name__}".replace("optdesign.models.", "models.")
        for each in members
        if inspect.isclass(each) or inspect.isfunction(each)
    ]
    options = _EVERY_METHOD * name.endswith(".extend")
    return "\n\n".join([f"# {name}", *(f"::: {path}{options}" for path in [*paths, *further])])
