"""`Fit.placebo`: how often the tests find an effect of an exposure that has been shuffled."""
