"""How the runs of an experiment hang together: blocks, time, given units, and groups."""

from optdesign.structure.groups import ChoiceSets, Sequences
from optdesign.structure.kinds import Blocks, Correlated, Crossed, Units

__all__ = ["Blocks", "ChoiceSets", "Correlated", "Crossed", "Sequences", "Units"]
