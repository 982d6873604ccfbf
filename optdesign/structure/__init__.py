"""How the runs of an experiment hang together: blocks, time, and given units."""

from optdesign.structure.kinds import Blocks, Correlated, Units

__all__ = ["Blocks", "Correlated", "Units"]
