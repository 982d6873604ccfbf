"""Models given by differential equations, and their sensitivities to the parameters."""
