"""Regions: as users declare them, and as the search explores them."""

from optdesign.region.declare import Region
from optdesign.region.extents import Levels
from optdesign.region.samples import Samples

__all__ = ["Levels", "Region", "Samples"]
