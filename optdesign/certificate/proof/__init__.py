"""The proof of a bound, by enclosures and branch and bound; see docs/mathematics.md."""
