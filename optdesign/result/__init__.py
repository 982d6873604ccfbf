"""A design with the evidence on it, and its summary."""

from optdesign.result.result import Result

__all__ = ["Result"]
