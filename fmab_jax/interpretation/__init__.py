"""Rotation, IRT scales and the three-step methods."""
