"""The errors and the warnings that optdesign raises on purpose."""

from __future__ import annotations

import difflib
import inspect
import traceback
import warnings
from collections.abc import Iterable
from itertools import takewhile


class OptDesignError(Exception):
    """The base of every error that optdesign raises on purpose.

    Errors about input are also a `ValueError`.

    Examples
    --------
    >>> import optdesign as od
    >>> try:
    ...     od.Design({"x": [0, 1]}, [0.5, -0.5])
    ... except od.OptDesignError as error:
    ...     print(isinstance(error, ValueError))
    True
    """


class InputError(OptDesignError, ValueError):
    """Something that the user supplied cannot be used; the message says how to mend it."""


class UnknownName(InputError):
    """What the user supplied does not fit the names, or the number, that the model has."""


class NoGuess(InputError):
    """The best design depends on parameters that have no values. The first sentence names them."""


class NotEstimable(InputError):
    """No design on the region can estimate what the criterion asks for."""


class OutOfMemory(OptDesignError, MemoryError):
    """The work is too large for this machine; the message says which part to make smaller."""


class ConvergenceWarning(UserWarning):
    """A search ended before its design was certified."""


class ProofFailure(RuntimeWarning):
    """A proof ended in an unexpected error, so the bound is the search's estimate.

    It is not a `ConvergenceWarning`, so that whoever silences those still sees this fault.
    """


class FewBlocks(UserWarning):
    """A design leaves no degrees of freedom for the variance between its blocks."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    within = "optdesign.", "functools"  # a cached property is called through that module
    ours = takewhile(lambda f: f.f_globals.get("__name__", "").startswith(within), frames)
    warnings.warn(message, category, stacklevel=1 + len(list(ours)))


def nearest(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the known name closest to `name`, or nothing."""
    spelling = {str(option).casefold(): str(option) for option in known}
    close = difflib.get_close_matches(str(name).casefold(), spelling, n=1, cutoff=0.5)
    return f" Did you mean {spelling[close[0]]!r}?" if close else ""
