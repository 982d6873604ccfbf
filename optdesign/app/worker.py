"""A second process for long work, so that the page stays alive.

To the library it is a terminal: progress is written to standard error, and Ctrl-C ends a search
with its best design so far.
"""

from __future__ import annotations

import _thread
import asyncio
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from types import SimpleNamespace
from typing import Any

from optdesign.app.jobs import Answer, answer

_SPAWN = multiprocessing.get_context("spawn")  # a fork would copy the server's threads and sockets
_LINE = 200  # bytes, which hold any line of progress
_POLL = 0.1  # seconds; a stop that comes so late still feels prompt
_own = SimpleNamespace(heeded=None)
"""In the worker: how many stops have been obeyed, or None between jobs."""


class Worker:
    """It does one job at a time, and ends with the server."""

    def __init__(self) -> None:
        self._stops, self._line = _SPAWN.RawValue("i", 0), _SPAWN.RawArray("c", _LINE)
        self._pool: ProcessPoolExecutor | None = None

    @property
    def stops(self) -> int:
        """How often it has been told to stop."""
        return int(self._stops.value)

    @property
    def progress(self) -> str:
        """What the library has last said of its work."""
        return bytes(self._line[:]).partition(b"\0")[0].decode(errors="replace")

    async def run(self, job: Callable[..., Any], *arguments: Any) -> Answer:
        """Wait for a job."""
        shared, self._line[0] = (self._stops, self._line), b"\0"
        self._pool = self._pool or ProcessPoolExecutor(1, _SPAWN, _begin, shared)
        try:
            return await asyncio.wrap_future(self._pool.submit(_run, self.stops, job, *arguments))
        except BrokenExecutor:
            self._pool = None
            return Answer(error="The work broke off, perhaps for lack of memory. Make it smaller.")

    def stop(self) -> None:
        """Press Ctrl-C. A second time gives up the best design too."""
        self._stops.value += 1

    def close(self) -> None:
        """End the process, whatever it is doing."""
        self._stops.value = -1
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


def _begin(stops: Any, line: Any) -> None:
    """Set the process up: lines of progress go to the shared `line`, and `stops` is watched."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    write = sys.stderr.write

    def shown(text: str) -> int:
        if not text.startswith("\r"):
            return write(text)
        line.value = text.strip().removeprefix("optdesign: ").encode()[: _LINE - 1]
        return len(text)

    sys.stderr = SimpleNamespace(write=shown, flush=sys.stderr.flush, isatty=bool)
    threading.Thread(target=_listen, args=(stops,), daemon=True).start()


def _listen(stops: Any) -> None:
    """Turn each new stop into a Ctrl-C, and end the process once the server has gone."""
    server = multiprocessing.parent_process()
    while server is not None and server.is_alive() and stops.value >= 0:
        if _own.heeded is not None and stops.value > _own.heeded:
            _own.heeded += 1
            _thread.interrupt_main()
        time.sleep(_POLL)
    os._exit(0)


def _run(earlier_stops: int, job: Callable[..., Any], *arguments: Any) -> Answer:
    def interruptible() -> Any:
        try:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            _own.heeded = earlier_stops
            return job(*arguments)
        finally:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            _own.heeded = None

    return answer(interruptible)
