"""From data to a fit and the next problem, and from a design to what its experiment would show."""

from optdesign.analysis.conversion import from_fit
from optdesign.analysis.desirability import best_settings
from optdesign.analysis.fitting import fit
from optdesign.analysis.simulation import simulate

__all__ = ["best_settings", "fit", "from_fit", "simulate"]
