"""What a model is: its description, parameters, identification, prior and simulation."""
