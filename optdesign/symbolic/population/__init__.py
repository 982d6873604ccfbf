"""Runs with several samples: the subjects of a mixed-effects model, and plain batches."""
