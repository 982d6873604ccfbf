"""Spreading independent jobs over workers, so that the result never depends on their number."""

from __future__ import annotations

import numbers
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np

from optdesign._util import deadline
from optdesign.errors import InputError

T = TypeVar("T")
_WORTH_A_POOL = 3.0  # seconds of remaining work; starting workers takes about one


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _SharedLimit:
    """The number of BLAS threads belongs to the process, so the last to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


_ONE_THREAD = _SharedLimit()


@contextmanager
def numerics() -> Iterator[None]:
    """Use one BLAS thread, and keep NumPy quiet about values that the search handles itself.

    The matrices are small, so more threads would only contend, and would change the last digits.
    """
    # Finding the BLAS libraries takes longer than a small search, so skip it where it is needless.
    single = os.environ.get("OPENBLAS_NUM_THREADS") == os.environ.get("OMP_NUM_THREADS") == "1"
    with nullcontext() if single else _ONE_THREAD.held(), np.errstate(all="ignore"):
        yield


def check_jobs(n_jobs: object) -> int:
    """Check a user's `n_jobs`."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores; got {n_jobs!r}."
        )
    return int(n_jobs)


def spread(job: Callable[..., T], arguments: Sequence[tuple[Any, ...]], n_jobs: int) -> list[T]:
    """Return ``[job(*a) for a in arguments]``, through joblib once that looks worth its start.

    The jobs go to joblib's active back end. One that the user has chosen, such as a Dask cluster,
    is already running and gets every job.
    """
    results: list[T] = []
    eager = n_jobs != 1 and len(arguments) > 1 and _workers_are_waiting()
    began, end = time.monotonic(), deadline.current()
    while len(results) < len(arguments) and not eager:
        results.append(_contained(job, arguments[len(results)], end))
        left = len(arguments) - len(results)
        remaining = (time.monotonic() - began) / len(results) * left
        eager = n_jobs != 1 and left > 1 and remaining > _WORTH_A_POOL
    if len(results) < len(arguments):
        from joblib import Parallel, delayed

        rest = arguments[len(results) :]
        results += Parallel(n_jobs, max_nbytes=None)(delayed(_contained)(job, a, end) for a in rest)
    return results


def _workers_are_waiting() -> bool:
    from joblib.parallel import get_active_backend

    return type(get_active_backend()[0]).__name__ == "DaskDistributedBackend"


def _contained(job: Callable[..., T], arguments: tuple[Any, ...], end: float) -> T:
    with numerics(), deadline.until(end):
        return job(*arguments)
