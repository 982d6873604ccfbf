"""Seeded random problems, each solved with default settings and checked independently."""
