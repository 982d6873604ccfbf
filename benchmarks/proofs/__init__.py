"""Proofs: their time beside that of the search, and problems whose peaks are hidden on purpose."""
