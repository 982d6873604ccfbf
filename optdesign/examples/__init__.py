"""Makes the checkout's top-level ``examples/`` folder the package from which the page offers them.

An installed package has the files of ``examples/`` here instead (see ``setup.cfg``).
"""

from pathlib import Path

__path__ = [str(Path(__file__).resolve().parents[2] / "examples")]
