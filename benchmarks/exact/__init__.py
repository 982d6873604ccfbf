"""Exact designs against the textbook, over seeds, and at scale."""
