"""When the search loop stops, judged from the gap between its best design and its best dual."""

from __future__ import annotations

import numpy as np

_PATIENCE = 12  # rounds without progress before giving up
_EXTRA_ROUNDS = 4  # spent on further digits once the wanted gap is reached
_FEWER_IF_SLOW = 2  # of those, for a design that is slow to polish
_PROGRESS = 0.9  # a round makes progress if it leaves less than this share of the best gap
_GROWTH = 1.5  # a gap that the thorough examination widens by less has held
_NEGLIGIBLE = 0.1  # and so has one below this share of the wanted gap


class StoppingRule:
    """Counts rounds.

    Parameters
    ----------
    wanted
        The gap at which a design is certified.
    precision
        A smaller gap, below which there is nothing more to gain.
    """

    def __init__(self, wanted: float, precision: float) -> None:
        self._wanted, self._precision = wanted, precision
        self._certified, self._best = 0, np.inf
        self.stalled = 0
        """The rounds since the last progress."""

    @property
    def hopeless(self) -> bool:
        """Whether progress has ceased."""
        return self.stalled >= _PATIENCE

    def out_of_rounds(self, slow: bool) -> bool:
        """Whether the search should end as soon as it has a certified design, or has no hope."""
        return self.hopeless or self._certified >= _EXTRA_ROUNDS - _FEWER_IF_SLOW * slow

    def seems_done(self, gap: float, out_of_rounds: bool) -> bool:
        """Whether a gap from quick searches is worth a thorough examination."""
        return gap < self._precision or self.hopeless or (out_of_rounds and gap < self._wanted)

    def is_done(self, before: float, after: float, out_of_rounds: bool) -> bool:
        """Whether to stop, given the gaps before and after that examination."""
        held = after <= max(_GROWTH * before, self._precision, _NEGLIGIBLE * self._wanted)
        return (held and self.hopeless) or (after < self._wanted and (held or out_of_rounds))

    def resume(self) -> None:
        """The examination found something new, which earns the search more rounds."""
        self._certified = min(self._certified, _EXTRA_ROUNDS - 1)
        self.stalled, self._best = 0, np.inf

    def count(self, gap: float) -> None:
        """Note the gap at the end of a round."""
        self._certified += gap < self._wanted
        self.stalled = 0 if gap < _PROGRESS * self._best else self.stalled + 1
        self._best = min(self._best, gap)
        if self.stalled and gap < _NEGLIGIBLE * self._wanted:  # no more digits are coming
            self._certified = _EXTRA_ROUNDS
