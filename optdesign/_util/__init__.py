"""Helpers that know nothing of designs: arrays, columns, deadlines, workers and precision."""
