"""Exact values from the first-step equations, with no stepping code shared with the engine."""

from rareq.reference.probability import log_probability, misfit

__all__ = ["log_probability", "misfit"]
