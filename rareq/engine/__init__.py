"""Compiled step loops and the tables they read: arrays in, sums out, no GIL."""
