"""What one search carries along: its random numbers, its history and its progress line."""

from __future__ import annotations

import copy
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array
from optdesign._util.progress import ProgressLine
from optdesign.notes import Note, Why
from optdesign.swarm.options import Method

if TYPE_CHECKING:
    from optdesign.search.solver import Solver

CERTIFIED = 0.9999
"""The efficiency bound at which a design counts as optimal, unless the user asks for another."""
ROUGHLY = 0.999
"""That of a relaxation, whose optimum only gives a loose bound or the cost of a rule."""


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
        n_jobs: int = 1,
        progress: bool | str = False,
    ) -> None:
        self.rng = np.random.default_rng(seed)
        self.gap = float(-np.log(efficiency))
        self.n_jobs = n_jobs
        self.swarm: Method | None = None
        """One that the user has chosen, for the parts of the search that are not convex."""
        self.stopped: Note | None = None
        """Why the search ended early, if it did."""
        self.hurried = False
        """Whether a step was shortened, so that it would end within the time limit."""
        self.ticks = 0
        """The steps, each about as long as one of Newton's, that `tick` has counted."""
        self.history: list[tuple[str, float, int]] = []
        """The stage, the log loss and the support size after each round."""
        self.draft: tuple[Array, Array] | None = None
        """The points and weights of the last approximate design."""
        self.answer: tuple[Array, Array] | None = None
        """The points and the runs or weights of the best design that keeps every restriction."""
        self.solver: Solver | None = None
        """The first that has worked in this context, which is that of the user's problem."""
        self._seed, self._progress = seed, ProgressLine(progress)
        self._guarded, self._attended = 0, False
        self._parent: SearchContext | None = None

    def branch(self, efficiency: float | None = None) -> SearchContext:
        """A quiet context for one of many jobs, with its own random numbers."""
        seed = int(self.rng.integers(2**62))
        branch = SearchContext(seed, efficiency or float(np.exp(-self.gap)))
        branch._parent = self
        return branch

    def restarted(self) -> SearchContext:
        """A context in which a search runs as if it were the call's first."""
        other = copy.copy(self)
        other.rng, other.ticks, other.history = np.random.default_rng(self._seed), 0, []
        other._attended, other._parent = False, self
        return other

    def tick(self) -> None:
        """Call often: raises `OutOfTime` inside `interruptible` once the search should stop."""
        self.ticks += 1
        clock.check()
        if self._parent is not None:
            self.stopped = self.stopped or self._parent.stopped
        if self._guarded and (self.stopped or clock.is_past_limit()):
            raise clock.OutOfTime
        self._progress.show()

    def is_over(self) -> bool:
        """Whether the next `tick` would stop a search; for a step that must first save its work."""
        self._progress.show()
        stopped = self.stopped or (self._parent is not None and self._parent.stopped)
        return bool(stopped or clock.is_past_limit())

    def expired(self) -> bool:
        """Whether the time limit or Ctrl-C has ended the work; progress is shown as by `tick`."""
        if self.stopped or clock.is_past_limit():
            return True
        self._progress.status = "proving the bound"
        self.ticks -= 1  # a proof's own steps do not count
        self.tick()
        return False

    @contextmanager
    def coarser(self, times: float) -> Iterator[None]:
        """Within a block, settle for a gap that is so many times as wide."""
        gap, self.gap = self.gap, times * self.gap
        try:
            yield
        finally:
            self.gap = gap

    def keep(self, x: Array, amounts: Array) -> None:
        """Note a design that could be returned as it is, if the work is cut off."""
        self.answer = x, amounts

    def record(self, stage: str, log_loss: float, support: int, gap: float | None = None) -> None:
        """Note the end of a round."""
        self.history.append((stage, log_loss, support))
        self._progress.status = f"{stage} design, round {len(self.history)}, {support} points"
        if gap is not None:
            self._progress.status += f", about {-np.expm1(-max(gap, 0)):.2%} left to gain"

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let the time limit or Ctrl-C end the block; the caller goes on with what it has."""
        self._guarded += 1
        try:
            yield
        except clock.OutOfTime:
            clock.check()
            self.stopped = self.stopped or Why.TIME_LIMIT()
        except KeyboardInterrupt:
            if not self._attended:
                raise
            self._interrupt()
        finally:
            self._guarded -= 1

    @contextmanager
    def attended(self) -> Iterator[None]:
        """A user is waiting: a first Ctrl-C stops at the next safe point, and a second aborts."""
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        ours = usual and threading.current_thread() is threading.main_thread()
        if ours:
            signal.signal(signal.SIGINT, self._interrupt)
        self._attended = True
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
            self._progress.erase()

    def _interrupt(self, *_signal: object) -> None:
        if self.stopped == Why.INTERRUPTED():
            raise KeyboardInterrupt
        self.stopped = Why.INTERRUPTED()
