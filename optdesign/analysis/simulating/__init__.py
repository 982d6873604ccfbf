"""Drawing and fitting the replicates of an experiment."""
