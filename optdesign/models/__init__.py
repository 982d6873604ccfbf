"""Makes the checkout's top-level ``models/`` folder importable as `optdesign.models`.

An installed package has the files of ``models/`` here instead (see ``setup.cfg``). This file
serves an editable install, and a Python started in the checkout's root, where the checkout hides
the installed package.
"""

import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from models import *  # noqa: F403
else:
    _folder = Path(__file__).resolve().parents[2] / "models"
    __path__ = [str(_folder)]
    SourceFileLoader(__name__, str(_folder / "__init__.py")).exec_module(sys.modules[__name__])
