"""Uncertainty and interpretation: standard errors, bootstrap, MCMC, rotation, three-step."""
