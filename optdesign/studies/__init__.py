"""Questions that take several solves: comparisons, numbers of runs, and many problems."""
