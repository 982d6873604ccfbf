"""optdesign beside other tools, on the same problems: ``python -m benchmarks.peers``."""
