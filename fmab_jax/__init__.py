"""Factor mixture analysis for yes/no data, in JAX."""
