"""Standard errors, survey designs, the bootstrap and alignment."""
