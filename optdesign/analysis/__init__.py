"""From data to a fit and the next problem, and from a design to what its experiment would show."""

from optdesign.analysis.contrasts.contrast_test import ContrastTest
from optdesign.analysis.converting.conversion import from_fit
from optdesign.analysis.fitting import fit
from optdesign.analysis.planning.best import best_settings
from optdesign.analysis.simulation import simulate

__all__ = ["ContrastTest", "best_settings", "fit", "from_fit", "simulate"]
