"""From a fit to the best settings, and to the next problem."""
