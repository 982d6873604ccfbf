"""The command line: read a problem file, call the library, print the result and write files."""

from __future__ import annotations

import gc
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any

from optdesign._util.advice import advising
from optdesign.cli.arguments import action_of, as_flag, parser
from optdesign.cli.console import say
from optdesign.errors import OptDesignError

_BAD_INPUT, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command ``optdesign``.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments; by default, those of the process, whose memory is then managed for speed.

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
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            arguments = parser().parse_args(argv)
            name = action_of(arguments)
            action = _imported_quickly(name) if argv is None else _imported(name)
            with advising(partial(as_flag, arguments)):
                action(arguments)
        except SystemExit as stop:  # --help and --version
            return int(stop.code or 0)
        except (OptDesignError, OSError) as error:
            say(f"optdesign: error: {error}", sys.stderr)
            return _BAD_INPUT
        except KeyboardInterrupt:
            say("optdesign: interrupted", sys.stderr)
            return _INTERRUPTED
        finally:
            if argv is None:
                gc.freeze()  # or Python would search all its objects for garbage as it exits
    return 0


def _imported(name: str) -> Callable[..., None]:
    module, _, function = name.partition(".")
    return getattr(import_module(f"optdesign.cli.{module}"), function)


def _imported_quickly(name: str) -> Callable[..., None]:
    """Imports make many objects and hardly any garbage, so the collector is kept from them."""
    gc.disable()
    try:
        from optdesign._util.workers import keep_freed_memory

        keep_freed_memory()
        return _imported(name)
    finally:
        gc.freeze()
        gc.enable()


def _show_warning(message: Warning | str, *_where: Any, **_more: Any) -> None:
    say(f"optdesign: warning: {' '.join(str(message).split())}", sys.stderr)
