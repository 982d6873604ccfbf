"""The estimates for a model, some data and a structure."""
