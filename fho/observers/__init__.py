"""The explicit recursions, one file each, and the interface that every estimator has."""
