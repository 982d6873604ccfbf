"""From the text of a formula to SymPy and back, without evaluating any of it."""
