"""Sizes past which work is refused, before anything large is allocated."""

MAX_ROWS = 20_000_000
MAX_ITEMS = 1_000
MAX_ANSWERS = 1_000_000_000  # rows × items
MAX_FACTORS = 8
MAX_COMPONENTS = 20
MAX_POINTS = 5_000  # Gauss-Hermite points per factor
MAX_NODES = 1_000_000  # nodes per component
MAX_STARTS = 100_000
MAX_RESAMPLES = 100_000
