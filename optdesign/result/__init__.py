"""A design with the evidence on it, and its summary."""

from optdesign.result.result import UNVERIFIED, Result

__all__ = ["UNVERIFIED", "Result"]
