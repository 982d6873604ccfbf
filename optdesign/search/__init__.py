"""The searches for approximate and exact designs."""
