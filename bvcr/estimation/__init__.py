"""Maximize the penalized likelihood, and choose the penalty. docs/method.md has the formulas."""
