"""Services that every layer may use: compilation, threads and progress. Nothing statistical."""
