"""Swarms in which each particle is a whole design."""
