"""Enclosures of formulas over boxes, and branch and bound on them. Nothing here is statistical.

Every function expects to run under ``np.errstate(all="ignore")``: an overflow or an undefined value
only widens an enclosure.
"""
