"""Splitting for the probability of an overflow within a time."""
