"""From pilot data to a problem, and from a design to what its experiment would show."""

from optdesign.analysis.conversion import from_fit
from optdesign.analysis.fitting import fit
from optdesign.analysis.simulation import simulate

__all__ = ["fit", "from_fit", "simulate"]
