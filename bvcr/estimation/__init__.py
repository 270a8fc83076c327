"""Maximize the penalized likelihood, and choose the penalty. Equation numbers refer to docs/method.md."""
