"""The model itself: parameters, quadrature, likelihood, prior and simulation. No I/O."""
