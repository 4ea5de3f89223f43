"""Measurements of speed, and simulations that check the statistics. Run `python -m benchmarks`."""
