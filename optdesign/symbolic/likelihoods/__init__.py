"""The distributions of a response, and the links from a predictor to its mean."""
