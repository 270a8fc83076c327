"""Compiled loops over arrays. They allocate nothing and know no splines; docs/sweeps.md explains them."""
