"""Exact designs whose runs lie in blocks, in time or on given units."""
