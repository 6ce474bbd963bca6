"""Standard errors, intervals and replicates."""
