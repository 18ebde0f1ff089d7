"""Benchmarks and replications, run from the root of a clone with ``python -m``."""
