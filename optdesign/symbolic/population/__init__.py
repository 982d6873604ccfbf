"""Nonlinear mixed-effects models, in which one run is a subject with all its samples."""
