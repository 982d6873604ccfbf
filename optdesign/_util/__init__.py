"""Helpers that know nothing of designs: arrays, columns, the clock, workers and precision."""
