"""Quadrature: over a prediction region, and over a prior."""
