"""Simulation studies of accuracy, coverage, size and power. All their data are simulated."""
