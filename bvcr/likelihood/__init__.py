"""Parameters in; log partial likelihood, score and information out. All of it adds over strata."""
