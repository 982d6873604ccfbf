"""How the runs of an experiment hang together: blocks, time, and given units."""

from optdesign.structure.kinds import Blocks, Correlated, Crossed, Units

__all__ = ["Blocks", "Correlated", "Crossed", "Units"]
