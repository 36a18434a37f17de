"""A raw table to coded answers, weights, design and covariates."""
