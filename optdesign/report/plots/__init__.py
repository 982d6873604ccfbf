"""Plots. They evaluate the model, and load Matplotlib only when one is first asked for."""
