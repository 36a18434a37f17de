"""Devices, threads, precision and compiling. Nothing here knows any statistics."""

from fmab_jax.runtime import forks as forks  # it must be watching before a fork happens
