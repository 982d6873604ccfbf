"""Regions: as users declare them, and as the search explores them."""

from optdesign.region.declare import Levels, Region

__all__ = ["Levels", "Region"]
