"""Optimal design of experiments."""
