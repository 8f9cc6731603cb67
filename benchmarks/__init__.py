"""Benchmarks and studies. `make bench` runs `python -m benchmarks`."""
