"""The command line: read a problem file, call the library, print the result and write files."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from optdesign._util.advice import advising
from optdesign._util.workers import keep_freed_memory
from optdesign.cli.arguments import as_flag, parser, run
from optdesign.cli.console import say
from optdesign.errors import OptDesignError

_BAD_INPUT, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command ``optdesign``.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments; by default, those of the process.

    Returns
    -------
    int
        The exit status: 0, or 2 for bad input.

    Examples
    --------
    >>> main(["models", "michaelis_menten"])  # doctest: +ELLIPSIS
    michaelis_menten (enzyme kinetics)
    ...
    0
    """
    keep_freed_memory()
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            arguments = parser().parse_args(argv)
            with advising(partial(as_flag, arguments)):
                run(arguments)
        except SystemExit as stop:  # --help and --version
            return int(stop.code or 0)
        except (OptDesignError, OSError) as error:
            say(f"optdesign: error: {error}", sys.stderr)
            return _BAD_INPUT
        except KeyboardInterrupt:
            say("optdesign: interrupted", sys.stderr)
            return _INTERRUPTED
    return 0


def _show_warning(message: Warning | str, *_where: Any, **_more: Any) -> None:
    say(f"optdesign: warning: {' '.join(str(message).split())}", sys.stderr)
