"""Models in numbers: the information of a run, at many points and parameter values at once."""
