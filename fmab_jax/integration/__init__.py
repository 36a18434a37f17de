"""Rules, their accuracy, the likelihood and people's posteriors."""
