"""Arrays with more digits, or a wider range, than a double has; the same on every platform."""

from optdesign._util.precision.double_double import DoubleDouble
from optdesign._util.precision.wide import Wide

__all__ = ["DoubleDouble", "Wide"]
