"""What a fit says about rows: risks, residuals, facility profiles and scores."""
