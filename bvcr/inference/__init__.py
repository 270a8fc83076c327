"""Intervals, bands and tests, from an estimate alone."""
