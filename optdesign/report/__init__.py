"""Plots and reports. Nothing here loads until a plot or a report is asked for."""
