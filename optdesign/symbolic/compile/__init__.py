"""From SymPy expressions to derivatives, and to numerical code that avoids overflow."""
