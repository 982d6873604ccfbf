"""Questions that take several solves: comparisons, numbers of runs and local efficiency."""
