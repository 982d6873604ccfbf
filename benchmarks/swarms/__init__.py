"""The swarm optimizers against their papers and their peers: ``python -m benchmarks.swarms``."""
