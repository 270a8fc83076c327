"""Where the rows are held while the likelihood is summed over them."""
