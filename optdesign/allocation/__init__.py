"""Rules on how the runs are shared out: shares, caps and budgets."""

from optdesign.allocation.rules import Budget, Cap, Share

__all__ = ["Budget", "Cap", "Share"]
