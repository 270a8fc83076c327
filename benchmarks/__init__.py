"""Measurements of bvcr on simulated data. Start them with `python -m benchmarks.run`."""
