"""The record of a problem, the choice of a search for it, and the certificate of its answer."""
