"""The `fmab` command."""
