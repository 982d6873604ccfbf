"""Spreading independent jobs over workers, so that the result never depends on their number."""

from __future__ import annotations

import numbers
import os
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from optdesign._util import clock
from optdesign._util.memory import within_memory
from optdesign._util.workers import pickled, run_pickled, workers_of_the_call
from optdesign.errors import InputError

T = TypeVar("T")
_WARNING_FILTERS = threading.RLock()  # two threads that restore them out of turn would leak one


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
def ignoring(category: type[Warning] = Warning) -> Iterator[None]:
    """Silence a library's warnings within a block, where the caller judges the outcome itself."""
    with _WARNING_FILTERS, warnings.catch_warnings(action="ignore", category=category):
        yield


@contextmanager
def numerics() -> Iterator[None]:
    """Use one BLAS thread, and keep NumPy quiet about values that the search handles itself.

    The matrices are small, so more threads would only contend, and would change the last digits.
    """
    # Finding the BLAS libraries takes longer than a small search, so skip it where it is needless.
    single = os.environ.get("OPENBLAS_NUM_THREADS") == os.environ.get("OMP_NUM_THREADS") == "1"
    with (
        nullcontext() if single else _ONE_THREAD.held(),
        np.errstate(all="ignore"),
        workers_of_the_call(),
        within_memory("This problem", "Give it fewer candidates, scenarios, draws or runs."),
    ):
        yield


def check_jobs(n_jobs: object) -> int:
    """Check a user's `n_jobs`."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores; got {n_jobs!r}."
        )
    return int(n_jobs)


def effective_jobs(n_jobs: int) -> int:
    """How many workers that stands for."""
    from joblib import effective_n_jobs

    return int(effective_n_jobs(n_jobs))


def spread(job: Callable[..., T], arguments: Sequence[tuple[Any, ...]], n_jobs: int) -> list[T]:
    """Return ``[job(*a) for a in arguments]``, with the help of workers where that pays.

    A back end of joblib that the user has chosen, such as a Dask cluster, gets every job.
    """
    jobs: list[Callable[[], T]] = [partial(_contained, job, a, clock.current()) for a in arguments]
    if n_jobs == 1 or len(jobs) < 2:
        return [each() for each in jobs]
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    backend = type(get_active_backend()[0]).__name__
    if backend == "MultiprocessingBackend":  # whose standard pickle cannot send closures
        sent = (delayed(run_pickled)(pickled(each)) for each in jobs)
        return list(map(pickle.loads, Parallel(n_jobs, max_nbytes=None)(sent)))
    if backend != "LokyBackend":
        return list(Parallel(n_jobs, max_nbytes=None)(delayed(each)() for each in jobs))
    if (count := effective_jobs(n_jobs) - 1) < 1:
        return [each() for each in jobs]
    with workers_of_the_call() as workers:
        return workers.run(
            jobs, getattr(getattr(job, "func", job), "__qualname__", type(job).__name__), count
        )


def _contained(job: Callable[..., T], arguments: tuple[Any, ...], by: clock.Clock) -> T:
    with numerics(), clock.running(by):
        return job(*arguments)
