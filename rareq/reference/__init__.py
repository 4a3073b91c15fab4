"""Exact values from the first-step equations, with no stepping code shared with the engine."""
