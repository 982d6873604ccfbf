"""R model formulas: their variables, terms and contrasts."""
