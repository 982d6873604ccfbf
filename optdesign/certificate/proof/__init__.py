"""The proof of a bound, by enclosures and branch and bound; see docs/reference/mathematics.md."""
