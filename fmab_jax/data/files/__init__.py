"""Bytes and objects in memory to a raw table, and safe output."""
