"""Worker processes that help the calling one, and end with the call.

A worker takes seconds to import the package, and `joblib.Parallel` would wait for that. Here the
caller goes on with the jobs meanwhile, so that a second core never makes a call much slower.
"""

from __future__ import annotations

import math
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, lru_cache
from importlib import import_module
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")
_WORTH_SENDING = 0.1  # seconds of remaining work, which cover the pickling of a job and its result
_LARGE_BLOCK = 31 * 2**20  # bytes; glibc's thresholds follow blocks of up to 32 MB


class Workers:
    """Processes of joblib's loky, which start when they are first worth a job."""

    def __init__(self) -> None:
        self._executor: Any = None
        self._started: Future[None] = Future()
        self._seconds: dict[str, float] = {}
        """What the last job of each kind has taken."""

    def run(self, jobs: Sequence[Callable[[], T]], kind: str, count: int) -> list[T]:
        """The caller takes jobs from the front, and `count` workers from the back."""
        own, away = list[T](), list[Future[T]]()
        while left := len(jobs) - len(own) - len(away):
            if self._seconds.get(kind, math.inf) * left >= _WORTH_SENDING and self.ready(count):
                # Each gets a job and one to follow it, but no more than its share of the rest.
                busy = sum(not future.done() for future in away)
                for _ in range(min(2 * count, (left + busy) * count // (count + 1)) - busy):
                    away.append(self._executor.submit(_unpickled, pickled(jobs[-1 - len(away)])))
            began = time.monotonic()
            own.append(jobs[len(own)]())
            self._seconds[kind] = time.monotonic() - began
        # Workers that are still starting would take longer than the caller.
        while away and not self._started.done():
            away.pop()
            own.append(jobs[len(own)]())
        return own + [future.result() for future in reversed(away)]

    def ready(self, count: int) -> bool:
        """Whether to send jobs: when the workers are first started, and again once they run."""
        if self._executor is not None:
            return self._started.done()
        from joblib.externals.loky import ProcessPoolExecutor

        self._executor = ProcessPoolExecutor(count, initializer=_prepare_worker)
        self._started = self._executor.submit(keep_freed_memory)
        return True

    def end(self) -> None:
        """Any job that they still hold is no longer wanted."""
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)


_OF_THE_CALL: ContextVar[Workers | None] = ContextVar("workers", default=None)


@contextmanager
def workers_of_the_call() -> Iterator[Workers]:
    """The outermost block ends them, and those within it share them."""
    if (workers := _OF_THE_CALL.get()) is not None:
        yield workers
        return
    token = _OF_THE_CALL.set(workers := Workers())
    try:
        yield workers
    finally:
        _OF_THE_CALL.reset(token)
        workers.end()


def _prepare_worker() -> None:
    """Import the searches now, so that a worker counts as started only once it can work."""
    import_module("optdesign.problem")
    keep_freed_memory()


def keep_freed_memory() -> None:
    """Free one large, untouched block, after which glibc reuses what smaller arrays leave.

    Otherwise it returns their pages to the system at each step, and fetches them again. This lasts
    for the process (see M_MMAP_THRESHOLD in mallopt(3)), so it is only for processes of our own.
    """
    np.empty(_LARGE_BLOCK, np.uint8)


class Resident(Generic[T]):
    """A function that changes nothing, so that a worker keeps its copy from one job to the next."""

    def __init__(self, function: Callable[..., T]) -> None:
        self.func = function

    def __call__(self, *arguments: Any) -> T:
        return self.func(*arguments)

    @cached_property
    def _pickled(self) -> bytes:
        return pickled(self.func)

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        return _kept, (self._pickled,)


def pickled(value: Any) -> bytes:
    """Pickle anything, closures included."""
    from joblib.externals.loky.backend.reduction import dumps

    return bytes(dumps(value))


def run_pickled(job: bytes) -> bytes:
    """Run a pickled job, and pickle what it returns."""
    return pickled(_unpickled(job))


@lru_cache(maxsize=1)
def _kept(function: bytes) -> Any:
    return pickle.loads(function)


def _unpickled(job: bytes) -> Any:
    return pickle.loads(job)()
