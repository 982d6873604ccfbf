"""The content of reports, as lists of blocks."""
