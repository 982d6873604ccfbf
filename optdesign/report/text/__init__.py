"""Summaries, and the sentences that they share with reports."""
