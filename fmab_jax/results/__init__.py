"""`Fit`, its summary and its file."""
