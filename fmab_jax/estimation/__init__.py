"""From data to a fitted model: GEM, the finish, starts, devices and the result."""
