"""Worker processes that help the calling one, which goes on working while they start."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from functools import cache, cached_property, lru_cache
from importlib import import_module
from typing import Any, Generic, TypeVar

T = TypeVar("T")
_IDLE_SECONDS = 300  # after which a worker ends


class Workers:
    """Processes of joblib's loky, each of which has begun to import this package."""

    def __init__(self, count: int) -> None:
        from joblib.externals.loky import ProcessPoolExecutor

        self.count = count
        self._executor = ProcessPoolExecutor(count, timeout=_IDLE_SECONDS)
        self._started = self._executor.submit(_import_the_package)
        self.used = False

    @staticmethod
    @cache
    def of(count: int) -> Workers:
        """Those that earlier calls have started, if any have."""
        return Workers(count)

    @property
    def ready(self) -> bool:
        """Whether a job would begin at once."""
        return bool(self._started.done())

    def submit(self, job: Callable[[], T]) -> Future[T]:
        """Pickle it here and now, before the caller changes anything that it holds."""
        future: Future[T] = self._executor.submit(_unpickled, pickled(job))
        self.used = True
        return future


class Handout(Generic[T]):
    """Jobs that the caller takes from the front, and the workers from the back."""

    def __init__(self, jobs: list[Callable[[], T]]) -> None:
        self._jobs, self._own = jobs, list[T]()
        self._away: list[Future[T]] = []
        self._workers: Workers | None = None

    @property
    def left(self) -> int:
        """The number that nobody has taken."""
        return len(self._jobs) - len(self._own) - len(self._away)

    def run_one(self) -> None:
        """In the calling process."""
        self._own.append(self._jobs[len(self._own)]())

    def share_with(self, workers: Workers) -> None:
        """Give each worker a job and one to follow it, but no more than its share of the rest."""
        if workers.used and not workers.ready:
            return
        self._workers, busy = workers, sum(not future.done() for future in self._away)
        fair = (self.left + busy) * workers.count // (workers.count + 1)
        for _ in range(min(2 * workers.count, fair) - busy):
            self._away.append(workers.submit(self._jobs[-1 - len(self._away)]))

    def results(self) -> list[T]:
        """In the order of the jobs. The caller does not wait for workers that are starting."""
        while self._away and self._workers and not self._workers.ready:
            self._away.pop().cancel()
            self.run_one()
        return self._own + [future.result() for future in reversed(self._away)]

    def __enter__(self) -> Handout[T]:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        for future in self._away if error else ():
            future.cancel()
        if isinstance(error, BrokenExecutor):  # a worker was killed, so the next call starts anew
            Workers.of.cache_clear()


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


def _import_the_package() -> None:
    import_module(__name__.partition(".")[0])


def _unpickled(job: bytes) -> Any:
    return pickle.loads(job)()
