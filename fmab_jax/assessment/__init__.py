"""Does the model fit, and which one should it be?"""
