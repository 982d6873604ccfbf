"""What one call of `solve` carries along: its random numbers, its clock and its progress line."""

from __future__ import annotations

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from optdesign._util import deadline
from optdesign._util.arrays import Array
from optdesign.swarm.options import Method

CERTIFIED = 0.9999
"""The efficiency bound at which a design counts as optimal, unless the user asks for another."""

_QUIET_SECONDS = 2.0
# After the time limit, verifying may take this many seconds, or this share of the limit if more.
_LEAST_GRACE, _GRACE_SHARE = 2.0, 0.25
_SHORT_GRACE = 0.4  # seconds, for a large exact design
_INTERRUPTED = "it was interrupted"


class Stopped(Exception):
    """The time limit has passed."""


class SearchContext:
    """The state of one search.

    Parameters
    ----------
    efficiency
        The bound at which a design counts as certified.
    """

    def __init__(
        self,
        seed: int | None = 0,
        efficiency: float = CERTIFIED,
        time_limit: float | None = None,
        n_jobs: int = 1,
        progress: bool | str = False,
    ) -> None:
        self.rng = np.random.default_rng(seed)
        self.gap = float(-np.log(efficiency))
        self.n_jobs = n_jobs
        self.swarm: Method | None = None
        """One that the user has chosen, for the parts of the search that are not convex."""
        self.stopped: str | None = None
        """Why the search ended early, if it did."""
        self.ticks = 0
        """The steps, each about as long as one of Newton's, that `tick` has counted."""
        self.history: list[tuple[str, float, int]] = []
        """The stage, the log loss and the support size after each round."""
        self.draft: tuple[Array, Array] | None = None
        """The points and weights of the last approximate design."""
        self.answer: tuple[Array, Array] | None = None
        """The points and the runs or weights of the best design that keeps every restriction."""
        self._began = self._shown = time.time()
        self._deadline = np.inf if time_limit is None else self._began + time_limit
        self._progress = _has_an_audience() if progress == "auto" else bool(progress)
        self._delay = _QUIET_SECONDS if progress == "auto" else 0.0
        self._status, self._width, self._guarded = "starting", 0, 0
        self._attended, self._prompt = False, False
        self._parent: SearchContext | None = None

    def branch(self, efficiency: float | None = None) -> SearchContext:
        """A quiet context for one of many jobs, with its own random numbers."""
        branch = SearchContext(
            int(self.rng.integers(2**62)), efficiency or float(np.exp(-self.gap))
        )
        branch._deadline, branch._parent = self._deadline, self
        return branch

    def tick(self) -> None:
        """Call often: raises `Stopped` inside `interruptible` once time is up."""
        now, self.ticks = time.time(), self.ticks + 1
        deadline.check()
        if self._parent is not None:
            self.stopped = self.stopped or self._parent.stopped
        if self._guarded and (self.stopped or now > self._deadline):
            raise Stopped
        if (
            self._progress
            and now - self._began >= self._delay
            and (now - self._shown > 0.2 or not self._width)
        ):
            line = f"optdesign: {self._status} ({now - self._began:.0f} s)"
            print(f"\r{line:<{self._width}}", end="", file=sys.stderr, flush=True)
            self._shown, self._width = now, max(self._width, len(line))

    def limit(self, seconds: float | None) -> None:
        """Set a time limit, counted from the beginning."""
        self._deadline = np.inf if seconds is None else self._began + seconds

    def expired(self) -> bool:
        """Whether the time limit or Ctrl-C has ended the work; progress is shown as by `tick`."""
        if self.stopped or time.time() > self._deadline:
            return True
        self._status = "proving the bound"
        self.ticks -= 1  # a proof's own steps do not count
        self.tick()
        return False

    @property
    def limited(self) -> bool:
        """Whether there is a time limit."""
        return self._deadline < np.inf

    @contextmanager
    def at_most(self, share: float) -> Iterator[None]:
        """Give up a block at this share of the time limit, to keep time for the rest."""
        end = self._began + max(share * (self._deadline - self._began), _SHORT_GRACE)
        with suppress(deadline.OutOfTime), deadline.until(min(end, deadline.current())):
            yield

    @contextmanager
    def coarser(self, times: float) -> Iterator[None]:
        """Within a block, settle for a gap that is so many times as wide."""
        gap, self.gap = self.gap, times * self.gap
        try:
            yield
        finally:
            self.gap = gap

    def end_promptly(self) -> None:
        """Allow only a moment after the time limit, where a verification could take long."""
        self._prompt = True
        if self._attended and deadline.current() < np.inf:
            deadline.move(self.last_moment)

    @property
    def last_moment(self) -> float:
        """When even the verification of a design is given up."""
        if self._prompt:
            return self._deadline + _SHORT_GRACE
        limit = self._deadline - self._began
        return self._deadline + max(_LEAST_GRACE, _GRACE_SHARE * limit)

    def keep(self, x: Array, amounts: Array) -> None:
        """Note a design that could be returned as it is; from now on the work may be given up."""
        self.answer = x, amounts
        if self._attended:
            deadline.move(self.last_moment)

    def overrun(self) -> str | None:
        """A warning, if the work went on beyond the time limit although nothing was cut short."""
        if (now := time.time()) <= self._deadline:
            return None
        return (
            f"The search is complete, but with its verification it took {now - self._began:.3g} s, "
            f"beyond the time limit of {self._deadline - self._began:.3g} s."
        )

    def record(self, stage: str, log_loss: float, support: int, gap: float | None = None) -> None:
        """Note the end of a round."""
        self.history.append((stage, log_loss, support))
        self._status = f"{stage} design, round {len(self.history)}, {support} points"
        if gap is not None:
            self._status += f", about {-np.expm1(-max(gap, 0)):.2%} left to gain"

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let the time limit or Ctrl-C end the block; the caller goes on with what it has."""
        self._guarded += 1
        try:
            yield
        except Stopped:
            self.stopped = self.stopped or "the time limit was reached"
        except KeyboardInterrupt:
            if not self._attended or self.stopped == _INTERRUPTED:
                raise
            self.stopped = _INTERRUPTED
        finally:
            self._guarded -= 1

    @contextmanager
    def attended(self) -> Iterator[None]:
        """A user is waiting: a first Ctrl-C stops at the next safe point, and a second aborts."""

        def stop(number: int, frame: object) -> None:
            if self.stopped == _INTERRUPTED:
                raise KeyboardInterrupt
            self.stopped = _INTERRUPTED

        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        ours = usual and threading.current_thread() is threading.main_thread()
        if ours:
            signal.signal(signal.SIGINT, stop)
        self._attended = True
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
            if self._width:
                print(f"\r{'':<{self._width}}\r", end="", file=sys.stderr, flush=True)


def _has_an_audience() -> bool:
    """Whether messages go to a terminal or a notebook, and not to a file or a pipe."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
