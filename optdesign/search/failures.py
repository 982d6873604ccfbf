"""Keeping a design when its proof fails in a way that nobody foresaw."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from optdesign._util.clock import OutOfTime
from optdesign.errors import OptDesignError, ProofFailure
from optdesign.notes import OnProof


@contextmanager
def surviving_failure() -> Iterator[None]:
    """Turn an unexpected error in the block into a warning; the code after the block goes on.

    The project's tests and benchmarks turn that warning back into an error.
    """
    try:
        yield
    except Exception as error:
        foreseen = isinstance(error, OptDesignError | OutOfTime | Warning)
        if foreseen and not isinstance(error, MemoryError):
            raise
        cause = f"{type(error).__name__}: {error!s:.200}"
        message = f"{OnProof.FAILED()} This is a fault in optdesign ({cause})."
        warnings.warn(message, ProofFailure, 3)
