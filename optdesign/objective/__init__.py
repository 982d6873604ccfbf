"""The function of a design that the search minimises, with its sensitivity and curvature."""
