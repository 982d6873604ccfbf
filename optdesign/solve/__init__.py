"""A problem in numbers, the options of `solve`, and the choice of a search."""
